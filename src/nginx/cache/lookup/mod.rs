//! A cache lookup that features can steer, and redo inside one request.
//!
//! Disk failover, purging and slice healing all rest on this. A feature enlists a [`Guide`] in a
//! location, whose `proxy_pass` handler is then wrapped. The wrapper lets that handler set up its
//! upstream, hooks the upstream's callbacks, and only then starts it. Guides see each step, and
//! can end the attempt before the client has seen anything; the handler then runs again.
//!
//! - `attempt` starts an attempt, stops it and starts the next.
//! - `hooks` shows the upstream's steps to the guides.
//! - `response` is what they see of a response.
//! - `store` watches a response being written to the cache.
//! - `wait` shortens the wait for a cache lock.

pub(super) mod attempt;
mod edit;
mod hooks;
mod response;

use nginx_sys::*;

pub(in crate::nginx) use self::attempt::Lookup;
pub use self::response::Response;
use crate::nginx::cache::{Entry, Stamp, Zone};
use crate::nginx::http::filter::HeaderFilter;
use crate::nginx::{Conf, ConfResult, Feature, Request, Result, Status};

/// What becomes of an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    /// Look up again. The guide has changed its mind about the disk or the key.
    Retry,
    /// Discard the cached entry and look up again.
    Refetch,
    /// Store nothing and end the request with this HTTP status.
    Fail(u16),
    /// Store nothing and close the connection.
    Abort,
}

/// What purges have made of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Freshness {
    Current,
    /// Stale since this Unix second: it may be revalidated, or served where stale entries are.
    Expired {
        since: u64,
    },
    /// Never to be served again.
    Purged,
}

/// A fetch's place among purges.
#[derive(Clone, Copy)]
pub struct Stamps {
    pub began: Stamp,
    /// For the entry. It is earlier where the answer may come from another cache's older copy.
    pub stored: Stamp,
}

/// What went wrong on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A cache file could not be opened or read.
    Unreadable,
    /// A cache file is shorter than its header says.
    Truncated,
    /// `keys_zone` has no room for the entry.
    ZoneFull,
    /// A file could not be created or written.
    Unwritable,
    /// There is no room for this many bytes.
    DiskFull { wanted: u64 },
}

/// A feature's say in a lookup. Each step is shown to the guides until one objects.
///
/// Subrequests and background updates have lookups of their own.
pub trait Guide {
    /// An attempt is about to begin. `first` is false when the lookup is being redone.
    fn begin(&self, _request: &Request, _first: bool) -> Result {
        Ok(())
    }

    /// The cache key has been built and not yet hashed.
    fn keyed(&self, _request: &Request, _entry: Entry) -> Verdict {
        Verdict::Proceed
    }

    /// The cache could not answer, and the origin is about to be asked.
    fn fetching(&self, _request: &Request) -> Verdict {
        Verdict::Proceed
    }

    /// Whether the origin must not get this header of the client's.
    fn withholds(&self, _request: &Request, _name: &[u8]) -> bool {
        false
    }

    /// The stamps of a fetch that begins now.
    fn stamps(&self, _request: &Request) -> Option<Stamps> {
        None
    }

    /// Judges an entry with this stamp. Without `response` its headers are not known yet, and it
    /// is judged again before it is served. It may be asked several times, so it counts nothing.
    fn freshness(&self, _request: &Request, _stamp: Stamp, _: Option<&Response>) -> Freshness {
        Freshness::Current
    }

    /// An entry has been expired or discarded for its `freshness`.
    fn purged(&self, _request: &Request, _freshness: Freshness) {}

    /// A response's header has been parsed, from the origin or from a current cache entry.
    /// nginx has not yet acted on its status or its `X-Accel-Redirect`.
    fn response(&self, _request: &Request, _response: &Response) -> Verdict {
        Verdict::Proceed
    }

    /// Whether to report faults in storing, which costs a system call for each megabyte.
    fn watches_disks(&self) -> bool {
        false
    }

    /// The entry's disk failed. Returns whether a retry would go elsewhere.
    fn fault(&self, _request: &Request, _entry: Entry, _fault: Fault) -> bool {
        false
    }

    /// Whether the disk of an entry that was opened a while ago is still fit to be read.
    fn trusts(&self, _request: &Request) -> bool {
        true
    }

    /// After a fault in storing, the zone to store in instead.
    fn next_zone(&self, _request: &Request) -> Option<Zone> {
        None
    }

    /// The exchange with the origin is over, well or badly, after `stored` bytes went to the cache.
    fn finished(&self, _request: &Request, _code: Status, _stored: u64) {}
}

/// Has `guide` steer the lookups of the location being merged.
pub fn enlist(conf: &mut Conf, guide: &'static dyn Guide) {
    conf.location::<Lookups>().guides.push(guide);
}

/// The content handler that a request's location has of its own, and the guides of its lookups.
pub(in crate::nginx) fn cast(
    request: &Request,
) -> (ngx_http_handler_pt, &'static [&'static dyn Guide]) {
    let location = request.location::<Lookups>();
    (location.handler, &location.guides)
}

impl Request {
    /// Whether every guide still `trusts` the request's entry.
    pub fn trusts_entry(&self) -> bool {
        Lookup::of(self).is_none_or(|lookup| lookup.guides.iter().all(|guide| guide.trusts(self)))
    }

    /// What a purge did to the entry that this request first found, if anything.
    pub fn purge_met(&self) -> Freshness {
        self.state::<Lookups>().map_or(Freshness::Current, |lookup| lookup.purge_met.get())
    }
}

/// The module that owns lookups.
pub struct Lookups;

#[derive(Default)]
pub struct Main {
    /// The index of `$request_id`, if the configuration uses it.
    request_id: Option<usize>,
}

#[derive(Default)]
pub struct Location {
    guides: Vec<&'static dyn Guide>,
    /// The location's own content handler.
    handler: ngx_http_handler_pt,
}

impl Feature for Lookups {
    type Main = Main;
    type Server = ();
    type Location = Location;
    type State = Lookup;

    const HEADER_FILTER: Option<HeaderFilter> = Some(attempt::intercept);

    fn merge(conf: &mut Conf, parent: &Location, child: &mut Location) -> ConfResult {
        // SAFETY: a plain field of the location being merged.
        let handler = unsafe { &mut (*conf.core_location()).handler };
        // An `if` block has no handler and runs its location's, with its own settings.
        child.handler = handler.or(parent.handler);
        if handler.is_some() && !child.guides.is_empty() {
            *handler = Some(attempt::handle);
        }
        Ok(())
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        conf.main::<Self>().request_id = conf.variable_index("request_id");
        Ok(())
    }
}
