//! `cache_purge_fanout`: a purge is also sent to every peer of an upstream, by HTTP or HTCP.
//!
//! The purge handler calls `send`. `broadcast` then runs one `exchange` for each peer and collects
//! the results.

mod broadcast;
mod config;
mod exchange;

pub use self::broadcast::PeerResult;
use self::config::FanoutConf;
use self::exchange::Message;
use crate::nginx::{Conf, ConfResult, Context, Directive, Failed, Feature, Request, Result};
use crate::policy::fanout::{FORWARDED, ForwardedPurge, is_purge_header};

pub struct Fanout;

impl Feature for Fanout {
    type Main = Vec<&'static FanoutConf>;
    type Server = ();
    /// `Some(None)` is `off`.
    type Location = Option<Option<&'static FanoutConf>>;
    type State = ();

    const DIRECTIVES: &'static [Directive] =
        &[Directive::new(c"cache_purge_fanout", Context::Inherited, config::fanout)
            .arguments(1, 4)];

    fn parsed(conf: &mut Conf) -> ConfResult {
        conf.main::<Self>().clone().into_iter().try_for_each(|fanout| fanout.find_upstream(conf))
    }

    fn merge(_: &mut Conf, parent: &Self::Location, child: &mut Self::Location) -> ConfResult {
        *child = child.or(*parent);
        Ok(())
    }
}

/// Whether any location has a fanout.
pub fn is_used(conf: &mut Conf) -> bool {
    !conf.main::<Fanout>().is_empty()
}

/// Whether the location has a fan-out, whether or not this request uses it.
pub fn is_in_location(request: &Request) -> bool {
    request.location::<Fanout>().flatten().is_some()
}

/// Whether this purge is to be passed on. One that came from a fan-out never is.
pub fn is_configured(request: &Request) -> bool {
    is_in_location(request) && request.headers_in().first(FORWARDED).is_none()
}

/// Sends the request's purge to every peer. Call it only if `is_configured`.
///
/// `done` runs once, from a later event, whether or not the request has ended by then.
pub fn send(request: &Request, done: impl FnOnce(Vec<PeerResult>) + 'static) -> Result {
    let fanout = request.location::<Fanout>().flatten().ok_or(Failed)?;
    let purge = ForwardedPurge {
        host: fanout.host(request)?,
        target: request.unparsed_uri(),
        headers: request.headers_in().iter().filter(|(name, _)| is_purge_header(name)).collect(),
    };
    let message = match fanout.htcp_port {
        Some(_) => Message::htcp(&purge),
        None => Message::http(&purge),
    };
    let mut servers = fanout.upstream.get().ok_or(Failed)?.servers();
    if let Some(port) = fanout.htcp_port {
        servers.iter_mut().for_each(|it| it.address = it.address.and_then(|it| it.with_port(port)));
    }
    broadcast::start(&purge, message, servers, fanout.timeout, Box::new(done));
    Ok(())
}
