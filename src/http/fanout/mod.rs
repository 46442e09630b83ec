//! `cache_purge_fanout`: a purge also goes to every peer of an upstream.

mod exchange;
mod round;

use std::cell::OnceCell;
use std::time::Duration;

pub use round::PeerResult;

use self::exchange::Message;
use crate::nginx::core::conf::{Arg, SourcePos};
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::upstream::Upstream;
use crate::nginx::{Conf, ConfResult, Context, Directive, Failed, Feature, Request, Result};
use crate::policy::fanout::{FORWARDED, Purge, is_purge_header};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Fanout;

/// One `cache_purge_fanout` directive.
pub struct Target {
    name: Arg,
    place: SourcePos,
    /// Found once every block has been read.
    upstream: OnceCell<Upstream>,
    htcp_port: Option<u16>,
    timeout: Duration,
    /// `host=`, or else `$host`.
    host: ComplexValue,
    is_host_given: bool,
}

impl Feature for Fanout {
    type Main = Vec<&'static Target>;
    type Server = ();
    /// `Some(None)` is `off`.
    type Location = Option<Option<&'static Target>>;
    type State = ();

    const DIRECTIVES: &'static [Directive] =
        &[Directive::new(c"cache_purge_fanout", Context::Inherited, read_fanout).arguments(1, 4)];

    fn parsed(conf: &mut Conf) -> ConfResult {
        for target in conf.main::<Self>().clone() {
            let name = target.name;
            let refuse = |message| Err(target.place.error(message));
            let Some(upstream) = conf.find_upstream(name.0) else {
                return refuse(format!("unknown upstream \"{name}\", name an \"upstream\" block"));
            };
            let mut addresses = upstream.servers_as_written().into_iter().flat_map(|it| it.address);
            if target.htcp_port.is_some() && addresses.any(|it| it.is_unix()) {
                return refuse(format!(
                    "upstream \"{name}\" has a unix socket, which HTCP cannot reach, \
                     remove it or \"htcp=\""
                ));
            }
            target.upstream.get_or_init(|| upstream);
        }
        Ok(())
    }

    fn merge(_: &mut Conf, parent: &Self::Location, child: &mut Self::Location) -> ConfResult {
        *child = child.or(*parent);
        Ok(())
    }
}

fn read_fanout(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<Fanout>().is_some();
    conf.once(is_set)?;
    let words = conf.arguments();
    let name = words[0];
    if name.is("off") {
        if let Some(word) = words.get(1) {
            return Err(word.invalid("parameter", "\"off\" alone"));
        }
        *conf.location::<Fanout>() = Some(None);
        return Ok(());
    }

    let (mut htcp_port, mut timeout, mut host) = (None, DEFAULT_TIMEOUT, None);
    for word in &words[1..] {
        if let Some(value) = word.value_of("htcp") {
            htcp_port = Some(value.number("HTCP port", 1..=65_535)? as u16);
        } else if let Some(value) = word.value_of("timeout") {
            timeout = value.duration("timeout")?;
            if timeout.is_zero() {
                return Err(value.invalid("timeout", "a time above zero"));
            }
        } else if let Some(value) = word.value_of("host").filter(|value| !value.0.is_empty()) {
            host = Some(value);
        } else {
            return Err(word.invalid("parameter", "htcp=PORT, timeout=TIME or host=NAME"));
        }
    }
    let target = Target {
        name,
        place: conf.position(),
        upstream: OnceCell::new(),
        htcp_port,
        timeout,
        host: conf.complex_value(host.unwrap_or(Arg(b"$host")))?,
        is_host_given: host.is_some(),
    };
    let target = conf.keep(target)?;
    conf.main::<Fanout>().push(target);
    *conf.location::<Fanout>() = Some(Some(target));
    Ok(())
}

/// Whether any location has a fanout.
pub fn is_used(conf: &mut Conf) -> bool {
    !conf.main::<Fanout>().is_empty()
}

/// Whether the location has a fanout, even if this request may not use it.
pub fn is_in_location(request: &Request) -> bool {
    request.location::<Fanout>().flatten().is_some()
}

/// Whether this purge is to be passed on. One that came from a fanout never is.
pub fn is_configured(request: &Request) -> bool {
    is_in_location(request) && request.headers_in().first(FORWARDED).is_none()
}

/// Sends the request's purge to every peer, where `is_configured` holds.
///
/// `done` runs once, from a later event, whether or not the request has ended by then.
pub fn send(request: &Request, done: impl FnOnce(Vec<PeerResult>) + 'static) -> Result {
    let target = request.location::<Fanout>().flatten().ok_or(Failed)?;
    let purge = Purge {
        host: target.host(request)?,
        target: request.unparsed_uri(),
        headers: request.headers_in().iter().filter(|(name, _)| is_purge_header(name)).collect(),
    };
    let message = match target.htcp_port {
        Some(_) => Message::htcp(&purge),
        None => Message::http(&purge),
    };
    let mut servers = target.upstream.get().ok_or(Failed)?.servers();
    if let Some(port) = target.htcp_port {
        servers.iter_mut().for_each(|it| it.address = it.address.and_then(|it| it.with_port(port)));
    }
    round::start(&purge, message, servers, target.timeout, Box::new(done));
    Ok(())
}

impl Target {
    /// By default the client's Host header, port and all, unless its request line overrode that.
    fn host<'r>(&self, request: &'r Request) -> Result<&'r [u8]> {
        let host = self.host.evaluate(request)?;
        let agrees = |header: &&[u8]| {
            header.split_at_checked(host.len()).is_some_and(|(name, port)| {
                name.eq_ignore_ascii_case(host) && matches!(port, [] | [b':', ..])
            })
        };
        let header = request.headers_in().first("Host").filter(|_| !self.is_host_given);
        Ok(header.filter(agrees).unwrap_or(host))
    }
}
