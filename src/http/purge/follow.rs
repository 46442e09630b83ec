//! Follows the cluster's stream, in the first worker, and applies other nodes' purges.

use std::cell::OnceCell;
use std::time::Duration;

use super::keeper::{Job, Outcome};
use super::publish::Link;
use super::zone::{Count, Zone};
use crate::http::redis::{Commands, Connection, Reply};
use crate::nginx::Log;
use crate::nginx::core::process;
use crate::nginx::event::timer::{self, Timer};
use crate::policy::ledger::stream::{Item, Position, Reading};

/// The most items read at once.
const MAX_READ: usize = 512;
/// How long a read waits for news, before the stream is checked for having been reset.
const BLOCK: Duration = Duration::from_secs(1);
/// The wait after a failure, and between tries to publish what is left in the outbox.
const PAUSE: Duration = Duration::from_millis(250);

struct Follower {
    zone: &'static Zone,
    link: &'static Link,
    connection: Connection,
    retry: OnceCell<Timer>,
}

pub fn start(zone: &'static Zone, link: &'static Link) {
    let connection = link.server.blocking_connection(BLOCK);
    let follower =
        &*Box::leak(Box::new(Follower { zone, link, connection, retry: OnceCell::new() }));
    follower
        .retry
        .get_or_init(|| Timer::new(|| follower.look()).cancelable())
        .start(Duration::ZERO);
    timer::every(PAUSE, || link.flush());
}

impl Follower {
    /// Sends a command, and starts again after a pause if it fails or `then` cannot use its reply.
    fn ask(&'static self, commands: &Commands, then: impl FnOnce(Reply) -> Option<()> + 'static) {
        if process::is_exiting() {
            return;
        }
        self.connection.send(commands, move |replies| {
            if !process::is_exiting() && self.link.answer(replies).ok().and_then(then).is_none() {
                self.zone.ledger().outbox.set_lag(None);
                self.pause();
            }
        });
    }

    fn pause(&self) {
        self.retry.get().inspect(|retry| retry.start(PAUSE));
    }

    /// Compares the end of the stream with the ledger's position.
    fn look(&'static self) {
        let (ledger, key) = (self.zone.ledger(), self.link.key.as_bytes());
        let from = ledger.position();
        self.ask(&Commands::one(&[b"XREVRANGE", key, b"+", b"-", b"COUNT", b"1"]), move |reply| {
            let items = items(&reply)?;
            match items.first().map(|last| last.id) {
                None => self.ask(&self.link.command(&[]), |_| {
                    self.look();
                    Some(())
                }),
                // It has gone back, and a read would wait for ever.
                Some(last) if last < from => self.apply(Reading { from, items }),
                Some(last) => {
                    let lag = if from == Position::default() { 0 } else { last.0 - from.0 };
                    ledger.outbox.set_lag(Some(lag));
                    self.read();
                }
            }
            Some(())
        });
    }

    fn read(&'static self) {
        let from = self.zone.ledger().position();
        let (count, block) = (MAX_READ.to_string(), BLOCK.as_millis().to_string());
        let words = [
            "XREAD",
            "COUNT",
            &count,
            "BLOCK",
            &block,
            "STREAMS",
            &self.link.key,
            &from.to_string(),
        ];
        self.ask(&Commands::one(&words.map(str::as_bytes)), move |reply| {
            match reply.array().and_then(<[Reply]>::first) {
                Some(stream) => {
                    self.apply(Reading { from, items: items(stream.array()?.get(1)?)? })
                }
                None => self.look(),
            }
            Some(())
        });
    }

    fn apply(&'static self, reading: Reading) {
        let (zone, is_all) = (self.zone, reading.items.len() < MAX_READ);
        let done = move |outcome| {
            let Outcome::Followed(followed) = outcome else { return self.pause() };
            zone.count(Count::Received, followed.received);
            if followed.gap {
                zone.count(Count::Gaps, 1);
                Log::main().error(format_args!(
                    "the purge stream of revision zone \"{}\" was trimmed or reset past this \
                     node's position, so everything in the zone has been purged",
                    zone.name
                ));
            }
            if is_all {
                zone.ledger().outbox.set_lag(Some(0));
                self.read();
            } else {
                self.look();
            }
        };
        if zone.desk.get().is_none_or(|desk| desk.submit(Job::Follow(reading), done).is_err()) {
            self.pause();
        }
    }
}

fn items(reply: &Reply) -> Option<Vec<Item>> {
    let item = |reply: &Reply| {
        let [id, fields] = reply.array()? else { return None };
        let fields: Vec<_> = fields.array()?.iter().map(Reply::text).collect::<Option<_>>()?;
        Item::parse(id.text()?, &fields)
    };
    reply.array()?.iter().map(item).collect()
}
