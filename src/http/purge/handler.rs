//! Answers PURGE: once the purge is durable, and has gone to Redis and to peers where it must.

use std::cell::Cell;
use std::rc::Rc;

use super::keeper::{Job, Outcome};
use super::reply::{Receipt, Reply};
use super::settings::variables;
use super::zone::{Count, Zone};
use crate::http::fanout::{self, PeerResult};
use crate::nginx::http::handler::{Handler, Suspended};
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Request, Result, Status, Text};
use crate::policy::ledger::purge::{Purge, Target};
use crate::policy::ledger::request;

/// Takes purges away from the location's own handler.
pub struct Gate;

impl Handler for Gate {
    #[inline]
    fn handle(request: &Request) -> Result<Status> {
        let settings = request.location::<super::Purge>();
        if settings.is_purge(request.method())
            && request.is_main()
            && (settings.checker().is_some() || fanout::is_in_location(request))
        {
            request.divert::<Purging>();
        }
        Ok(Status::NGX_DECLINED)
    }
}

/// A purge that waits for the peers, and then for the ledger.
#[derive(Default)]
struct Purging {
    request: Cell<Option<Suspended>>,
    peers: Cell<Option<Vec<PeerResult>>>,
}

impl Handler for Purging {
    fn handle(request: &Request) -> Result<Status> {
        let settings = request.location::<super::Purge>();
        let zone = settings.checker().map(|checker| checker.zone);
        let refuse = |count, reply: Reply| {
            zone.inspect(|zone| zone.count(count, 1));
            reply.send(request)
        };
        if !settings.allows(request)? {
            request.log().error(format_args!("purge forbidden by \"cache_purge_allow\""));
            return refuse(Count::Forbidden, Reply::refusal(403, "this client may not purge"));
        }
        let purge = match read(request, settings.checker().map(|checker| checker.key))? {
            Ok(purge) => purge,
            Err(cause) => {
                request.log().info(format_args!("malformed purge: {cause}"));
                return refuse(Count::Malformed, Reply::refusal(400, cause));
            }
        };
        let discarded = request.discard_body();
        if discarded != Status::NGX_OK {
            return Ok(discarded);
        }

        let purging = Rc::new(Self::default());
        if fanout::is_configured(request) {
            Rc::clone(&purging).fan_out(request, zone, purge)?;
        } else if let Some(reply) = Rc::clone(&purging).record(zone, purge) {
            return reply.send(request);
        }
        purging.request.set(Some(request.suspend()?));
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
        Ok(Purge { site: None, target: Target::Url(path) | Target::Prefix(path), .. })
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

impl Purging {
    /// The peers may be what this cache fetches from, so the purge that counts is recorded after
    /// they have answered. An instant one is recorded at once as well, since a peer may be slow.
    fn fan_out(
        self: Rc<Self>,
        request: &Request,
        zone: Option<&'static Zone>,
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
    fn record(self: Rc<Self>, zone: Option<&'static Zone>, purge: Purge) -> Option<Reply> {
        let Some(zone) = zone else { return Some(Reply::success(None)) };
        let counted = |reply: Reply| {
            zone.count(if reply.status == 200 { Count::Accepted } else { Count::Refused }, 1);
            reply
        };
        let submitted = commit(zone, purge, move |reply| self.finish(counted(reply)));
        submitted.err().map(|cause| counted(Reply::refusal(503, cause)))
    }

    fn finish(&self, reply: Reply) {
        if let Some(request) = self.request.take() {
            request.resume(|request| reply.with_peers(self.peers.take()).send(request));
        }
    }
}

/// Makes a purge durable and publishes it, and then calls `done`; or returns why it cannot begin.
fn commit(
    zone: &'static Zone,
    purge: Purge,
    done: impl FnOnce(Reply) + 'static,
) -> std::result::Result<(), String> {
    let desk = zone.desk.get().ok_or("this worker cannot record purges")?;
    desk.submit(Job::Accept { purge, publish: zone.link().is_some() }, move |outcome| match outcome
    {
        Outcome::Accepted { cut, purge } => {
            let receipt = Receipt::new(zone, &purge);
            match zone.link() {
                Some(link) => {
                    link.publish(cut, |published| done(Reply::spread(receipt, published)))
                }
                None => done(Reply::success(Some(receipt))),
            }
        }
        Outcome::Failed(cause) => done(Reply::refusal(503, cause)),
        Outcome::Followed(_) => unreachable!("a purge is not a reading"),
    })
}
