//! Puts this node's purges on the cluster's stream.
//!
//! The worker that accepted a purge sends all that the outbox holds, so the stream gets them in
//! order. What Redis did not take stays there, and the first worker tries again at intervals.

use std::cell::{Cell, RefCell};

use super::zone::Zone;
use crate::http::redis::{Commands, Error, Reply, Server};
use crate::nginx::Log;
use crate::policy::ledger::entry::encode_purge;
use crate::policy::ledger::purge::Purge;
use crate::policy::ledger::stream::PUBLISH;

/// The most purges in one command.
const MAX_SENT: usize = 256;

/// Gets the revision that the stream gave the purge, or 0 if this worker was not told; or the cause.
type Done = Box<dyn FnOnce(Result<u64, String>)>;

/// A zone's stream in Redis.
pub struct Link {
    zone: &'static Zone,
    pub server: &'static Server,
    pub key: String,
    /// About how many purges the stream keeps.
    backlog: u64,
    is_sending: Cell<bool>,
    waiting: RefCell<Vec<(u64, Done)>>,
    /// What Redis last refused with, so that it is logged once.
    refusal: RefCell<Option<String>>,
}

impl Link {
    pub fn new(zone: &'static Zone, server: &'static Server, backlog: u64) -> Self {
        let key = format!("cache-director:purges:{}", zone.name);
        let (is_sending, waiting, refusal) = Default::default();
        Self { zone, server, key, backlog, is_sending, waiting, refusal }
    }

    /// Calls `done` once Redis has the purge with this cut, or has failed to take it.
    pub fn publish(&'static self, cut: u64, done: impl FnOnce(Result<u64, String>) + 'static) {
        self.waiting.borrow_mut().push((cut, Box::new(done)));
        self.flush();
    }

    pub fn flush(&'static self) {
        if self.is_sending.get() {
            return;
        }
        let outbox = self.zone.ledger().outbox;
        let purges = outbox.next(MAX_SENT);
        if purges.is_empty() {
            return self.waiting.take().into_iter().for_each(|(_, done)| done(Ok(0)));
        }
        self.is_sending.set(true);
        self.server.send(&self.command(&purges), move |replies| {
            self.is_sending.set(false);
            let reply = match self.answer(replies) {
                Ok(reply) => reply,
                Err(cause) => {
                    let outcome =
                        |cut| if outbox.is_published(cut) { Ok(0) } else { Err(cause.clone()) };
                    return self
                        .waiting
                        .take()
                        .into_iter()
                        .for_each(|(cut, done)| done(outcome(cut)));
                }
            };
            self.refusal.take();
            outbox.confirm(purges[purges.len() - 1].0);
            let revision = |cut| {
                let index = purges.binary_search_by_key(&cut, |sent| sent.0).ok()?;
                u64::try_from(reply.array()?.get(index + 1)?.integer()?).ok()
            };
            let (published, rest): (Vec<_>, _) =
                self.waiting.take().into_iter().partition(|it| outbox.is_published(it.0));
            self.waiting.replace(rest);
            published.into_iter().for_each(|(cut, done)| done(Ok(revision(cut).unwrap_or(0))));
            // Other workers' purges are theirs to send, unless a backlog is being worked off.
            if purges.len() >= MAX_SENT || !self.waiting.borrow().is_empty() {
                self.flush();
            }
        });
    }

    /// The command that adds purges to the stream. With none, it only makes sure that there is one.
    pub fn command(&self, purges: &[(u64, Purge)]) -> Commands {
        let sender = self.zone.ledger().identity().to_string();
        let (sent_key, backlog) = (format!("{}:{sender}", self.key), self.backlog.to_string());
        let fixed = ["EVAL", PUBLISH, "2", &self.key, &sent_key, &backlog, &sender];
        let each = purges.iter().flat_map(|(cut, purge)| {
            [cut.to_string().into(), purge.revision.to_string().into(), encode_purge(purge)]
        });
        let each: Vec<Vec<u8>> = each.collect();
        let words = fixed.map(str::as_bytes).into_iter().chain(each.iter().map(Vec::as_slice));
        Commands::one(&words.collect::<Vec<_>>())
    }

    /// The reply to one command, or why there is none. The client logs its own failures.
    pub fn answer(&self, replies: Result<Vec<Reply>, Error>) -> Result<Reply, String> {
        let reply = replies.map_err(|error| error.to_string())?.pop().ok_or("no reply")?;
        let Some(refusal) = reply.error() else { return Ok(reply) };
        if self.refusal.replace(Some(refusal.into())).as_deref() != Some(refusal) {
            Log::main().error(format_args!(
                "Redis \"{}\" refuses the purge stream of revision zone \"{}\": {refusal}",
                self.server.name(),
                self.zone.name
            ));
        }
        Err(refusal.into())
    }
}
