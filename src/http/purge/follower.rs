//! Reads the cluster's stream in Redis and applies other nodes' purges, in the first worker.
//!
//! The loop is: compare the stream's last id with the ledger's position, wait in XREAD, hand the
//! items to the journal thread, and read again. Reaching the end for the first time ends the
//! catching up that follows a start.

use std::cell::OnceCell;
use std::time::Duration;

use super::counters::{Count, PurgeCounters};
use super::journal_client::JournalClient;
use super::journal_writer::{Job, JobResult};
use super::publisher::Publisher;
use crate::http::redis::{Commands, Connection, Reply};
use crate::nginx::Log;
use crate::nginx::core::{clock, process};
use crate::nginx::event::timer::{self, Timer};
use crate::policy::purge::model::StreamId;
use crate::policy::purge::stream::{StreamItem, StreamRead};

/// The most items read at once.
const MAX_READ: usize = 512;
/// How long XREAD blocks before the stream is checked again for having been reset.
const BLOCK: Duration = Duration::from_secs(1);
/// The wait after a failure, and between tries to publish what is left in the outbox.
const PAUSE: Duration = Duration::from_millis(250);

struct Follower {
    publisher: &'static Publisher,
    /// `None` if this worker could not start its writer thread.
    journal: Option<&'static JournalClient>,
    counters: PurgeCounters,
    connection: Connection,
    retry: OnceCell<Timer>,
}

/// Follows the stream, and republishes what is left in the outbox, for the life of the worker.
pub fn start(
    publisher: &'static Publisher,
    journal: Option<&'static JournalClient>,
    counters: PurgeCounters,
) {
    let connection = publisher.conf.server.blocking_connection(BLOCK);
    let follower = Follower { publisher, journal, counters, connection, retry: OnceCell::new() };
    let follower = &*Box::leak(Box::new(follower));
    let retry = follower.retry.get_or_init(|| Timer::new(|| follower.check_end()).cancelable());
    retry.start(Duration::ZERO);
    let (ledger, limit) = (publisher.ledger, publisher.conf.catch_up);
    let deadline = clock::monotonic_millis() + limit.as_millis() as u64;
    timer::every(PAUSE, move || {
        publisher.flush();
        if clock::monotonic_millis() >= deadline && ledger.end_catch_up() {
            Log::main().warn(format_args!(
                "revision zone \"{}\" has not caught up with its cluster in {} s, \
                 and now serves entries that may have been purged in its absence",
                publisher.zone_name,
                limit.as_secs_f64()
            ));
        }
    });
}

impl Follower {
    /// Sends a command, and starts again after a pause if it fails or `then` cannot use its reply.
    fn send(&'static self, commands: &Commands, then: impl FnOnce(Reply) -> Option<()> + 'static) {
        if process::is_exiting() {
            return;
        }
        self.connection.send(commands, move |replies| {
            if !process::is_exiting()
                && self.publisher.answer(replies).ok().and_then(then).is_none()
            {
                self.publisher.ledger.outbox.set_lag(None);
                self.pause();
            }
        });
    }

    fn caught_up(&self) {
        let Publisher { ledger, zone_name, .. } = self.publisher;
        ledger.outbox.set_lag(Some(0));
        if ledger.end_catch_up() {
            Log::main().notice(format_args!(
                "revision zone \"{zone_name}\" has caught up with its cluster"
            ));
        }
    }

    fn pause(&self) {
        self.retry.get().inspect(|retry| retry.start(PAUSE));
    }

    /// Compares the end of the stream with the ledger's position.
    fn check_end(&'static self) {
        let (ledger, key) = (self.publisher.ledger, self.publisher.key.as_bytes());
        let from = ledger.position();
        self.send(&Commands::one(&[b"XREVRANGE", key, b"+", b"-", b"COUNT", b"1"]), move |reply| {
            let items = items(&reply)?;
            match items.first().map(|last| last.id) {
                None => self.send(&self.publisher.command(&[]), |_| {
                    self.check_end();
                    Some(())
                }),
                // The stream is older than the ledger's position, so XREAD would never return.
                Some(last) if last < from => self.apply(StreamRead { from, items }),
                Some(last) => {
                    let lag = if from == StreamId::default() { 0 } else { last.0 - from.0 };
                    ledger.outbox.set_lag(Some(lag));
                    if last == from {
                        self.caught_up();
                    }
                    self.read();
                }
            }
            Some(())
        });
    }

    fn read(&'static self) {
        let from = self.publisher.ledger.position();
        let (count, block) = (MAX_READ.to_string(), BLOCK.as_millis().to_string());
        let words = [
            "XREAD",
            "COUNT",
            &count,
            "BLOCK",
            &block,
            "STREAMS",
            &self.publisher.key,
            &from.to_string(),
        ];
        self.send(&Commands::one(&words.map(str::as_bytes)), move |reply| {
            match reply.array().and_then(<[Reply]>::first) {
                Some(stream) => {
                    self.apply(StreamRead { from, items: items(stream.array()?.get(1)?)? })
                }
                None => self.check_end(),
            }
            Some(())
        });
    }

    fn apply(&'static self, reading: StreamRead) {
        let is_at_end = reading.items.len() < MAX_READ;
        let done = move |outcome| {
            let JobResult::Applied(applied) = outcome else { return self.pause() };
            self.counters.add(Count::Received, applied.received);
            if applied.gap {
                self.counters.add(Count::Gaps, 1);
                Log::main().error(format_args!(
                    "the purge stream of revision zone \"{}\" was trimmed or reset past this \
                     node's position, so everything in the zone has been purged",
                    self.publisher.zone_name
                ));
            }
            if is_at_end {
                self.caught_up();
                self.read();
            } else {
                self.check_end();
            }
        };
        if self.journal.is_none_or(|journal| journal.submit(Job::Follow(reading), done).is_err()) {
            self.pause();
        }
    }
}

fn items(reply: &Reply) -> Option<Vec<StreamItem>> {
    let item = |reply: &Reply| {
        let [id, fields] = reply.array()? else { return None };
        let fields: Vec<_> = fields.array()?.iter().map(Reply::text).collect::<Option<_>>()?;
        StreamItem::parse(id.text()?, &fields)
    };
    reply.array()?.iter().map(item).collect()
}
