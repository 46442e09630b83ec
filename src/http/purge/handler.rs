//! Answers PURGE, once the purge is on the disk and has been sent to Redis and to a fan-out's
//! peers.

use std::cell::Cell;
use std::rc::Rc;

use super::config::variables;
use super::counters::Count;
use super::journal_writer::{Job, JobResult};
use super::reply::{PurgeReply, Receipt};
use super::zone::RevisionZone;
use crate::http::fanout::{self, PeerResult};
use crate::nginx::http::handler::Handler;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::http::writer::Suspended;
use crate::nginx::{Log, Request, Result, Status, Text, debug};
use crate::policy::purge::model::{Purge, Subject};
use crate::policy::purge::request;

/// The precontent handler, which takes a purge away from the location's own content handler.
pub struct MethodCheck;

impl Handler for MethodCheck {
    #[inline]
    fn handle(request: &Request) -> Result<Status> {
        let settings = request.location::<super::PurgeModule>();
        if settings.is_purge(request.method())
            && request.is_main()
            && (settings.checker().is_some() || fanout::is_in_location(request))
        {
            request.divert::<PendingPurge>();
        }
        Ok(Status::NGX_DECLINED)
    }
}

/// A purge that waits for the peers, and then for the ledger.
#[derive(Default)]
struct PendingPurge {
    request: Cell<Option<Suspended>>,
    peers: Cell<Option<Vec<PeerResult>>>,
}

impl Handler for PendingPurge {
    fn handle(request: &Request) -> Result<Status> {
        let settings = request.location::<super::PurgeModule>();
        let zone = settings.checker().map(|checker| checker.zone);
        let refuse = |count, reply: PurgeReply| {
            zone.inspect(|zone| zone.count(count, 1));
            reply.send(request)
        };
        if !settings.allows(request)? {
            request.log().error(format_args!("purge forbidden by \"cache_purge_allow\""));
            return refuse(Count::Forbidden, PurgeReply::refusal(403, "this client may not purge"));
        }
        let purge = match read(request, settings.checker().map(|checker| checker.key))? {
            Ok(purge) => purge,
            Err(cause) => {
                request.log().info(format_args!("malformed purge: {cause}"));
                return refuse(Count::Malformed, PurgeReply::refusal(400, cause));
            }
        };
        debug!(request.log(), "purge of \"{}\" requested", Text(&purge.describe()));
        let discarded = request.discard_body();
        if discarded != Status::NGX_OK {
            return Ok(discarded);
        }

        let pending = Rc::new(Self::default());
        if fanout::is_configured(request) {
            Rc::clone(&pending).fan_out(request, zone, purge)?;
        } else if let Some(reply) = Rc::clone(&pending).record(zone, purge) {
            return reply.send(request);
        }
        pending.request.set(Some(request.suspend()?));
        Ok(Status::NGX_DONE)
    }
}

/// The purge that a request asks for, or what is wrong with it.
fn read(
    request: &Request,
    key: Option<ComplexValue>,
) -> Result<std::result::Result<Purge, String>> {
    let target = request.unparsed_uri();
    let text = key.map_or(Ok(target), |key| key.evaluate(request))?;
    let source = key.map_or(&[][..], ComplexValue::source);
    Ok(match request::parse(target, text, request.headers_in().iter()) {
        Ok(Purge { host: None, subject: Subject::Url(path) | Subject::Prefix(path), .. })
            if !path.is_empty() && host_follows_path(source) =>
        {
            let key = Text(source);
            Err(format!(
                "\"Purge-Scope: zone\" needs the host before the path in the key \"{key}\""
            ))
        }
        parsed => parsed.map_err(|malformed| malformed.to_string()),
    })
}

fn host_follows_path(template: &[u8]) -> bool {
    let mut rest = variables(template).skip_while(|name| !name.ends_with(b"uri"));
    rest.any(|name| matches!(name, b"host" | b"http_host" | b"server_name"))
}

impl PendingPurge {
    /// The peers may be what this cache fetches from, so the purge that counts is recorded after
    /// they have answered. An instant one is recorded at once as well, since a peer may be slow.
    fn fan_out(
        self: Rc<Self>,
        request: &Request,
        zone: Option<&'static RevisionZone>,
        purge: Purge,
    ) -> Result {
        if let Some(zone) = zone.filter(|_| !purge.schedule.is_gradual()) {
            _ = commit(zone, purge.clone(), drop);
        }
        fanout::send(request, move |peers| {
            self.peers.set(Some(peers));
            if let Some(reply) = Rc::clone(&self).record(zone, purge) {
                self.finish(reply);
            }
        })
    }

    /// Returns the reply if there is nothing to wait for.
    fn record(
        self: Rc<Self>,
        zone: Option<&'static RevisionZone>,
        purge: Purge,
    ) -> Option<PurgeReply> {
        let Some(zone) = zone else { return Some(PurgeReply::success(None)) };
        let counted = |reply: PurgeReply| {
            zone.count(if reply.status == 200 { Count::Accepted } else { Count::Refused }, 1);
            reply
        };
        let submitted = commit(zone, purge, move |reply| self.finish(counted(reply)));
        submitted.err().map(|cause| counted(PurgeReply::refusal(503, cause)))
    }

    fn finish(&self, reply: PurgeReply) {
        if let Some(request) = self.request.take() {
            let reply = reply.with_peers(self.peers.take());
            request.resume(move |request| reply.send(request));
        }
    }
}

/// Makes a purge durable and publishes it, and then calls `done`; or returns why it cannot begin.
fn commit(
    zone: &'static RevisionZone,
    purge: Purge,
    done: impl FnOnce(PurgeReply) + 'static,
) -> std::result::Result<(), String> {
    let journal = zone.journal.get().ok_or("this worker cannot record purges")?;
    journal.submit(Job::Accept { purge, publish: zone.publisher.get().is_some() }, move |outcome| {
        match outcome {
            JobResult::Accepted { seq, purge } => {
                debug!(Log::main(), "purge of \"{}\" recorded as {seq}", Text(&purge.describe()));
                let receipt = Receipt::new(zone, &purge);
                match zone.publisher.get() {
                    Some(publisher) => publisher
                        .publish(seq, |published| done(PurgeReply::spread(receipt, published))),
                    None => done(PurgeReply::success(Some(receipt))),
                }
            }
            JobResult::Failed(cause) => done(PurgeReply::refusal(503, cause)),
            JobResult::Applied(_) => unreachable!("a purge is not a reading"),
        }
    })
}
