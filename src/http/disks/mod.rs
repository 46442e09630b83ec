//! A cache spread over disks: `cache_disks`, `cache_disk_select` and `$cache_zone`.
//!
//! Each disk is an ordinary `proxy_cache_path` zone. `config` groups them into pools, `select`
//! chooses a request's disk and fails over to the next, `probe` watches their health from threads,
//! and `report` describes them for the status location.

mod config;
mod probe;
pub mod report;
mod select;
mod zones;

use std::cell::{Cell, OnceCell};
use std::path::PathBuf;
use std::time::Duration;

use crate::nginx::cache::Zone;
use crate::nginx::cache::lookup;
use crate::nginx::core::conf::{Arg, SourcePos};
use crate::nginx::core::process;
use crate::nginx::core::shared::{Counters, Shared};
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature, Request, Result};
use crate::policy::disks::health::Health;
use crate::policy::placement::Member;

const MAX_DISKS: usize = 256;

pub struct Disks;

#[derive(Default)]
pub struct Main {
    pools: Vec<&'static DiskPool>,
    selections: Vec<&'static Selection>,
}

#[derive(Default)]
pub struct Location {
    /// `Some(None)` is `cache_disk_select off`.
    selection: Option<Option<&'static Selection>>,
}

/// One `cache_disks` block.
struct DiskPool {
    name: Arg,
    disks: Vec<Disk>,
    /// The same disks in the same order, as members of the placement function.
    members: Vec<Member>,
    probe: ProbeSettings,
}

/// One `disk` line.
struct Disk {
    name: Arg,
    place: SourcePos,
    weight: u32,
    ready: Option<PathBuf>,
    down: bool,
    /// Whether it takes no new entry, and only hands over those that it has.
    drain: bool,
    own_zone: Option<zones::OwnZone>,
    /// Whether the folder above the zone's was missing when the configuration was read.
    is_absent: Cell<bool>,
    /// Set once the whole configuration has been read.
    zone: OnceCell<Zone>,
    health: &'static Shared,
    counters: Counters,
}

#[derive(Clone, Copy)]
struct ProbeSettings {
    interval: Duration,
    timeout: Duration,
    passes: u32,
    /// False for `probe off`, which looks only for the ready file.
    writes: bool,
}

/// One `cache_disk_select`.
struct Selection {
    pool_name: Arg,
    place: SourcePos,
    pool: OnceCell<&'static DiskPool>,
    /// `None` stands for the cache key.
    key: Option<ComplexValue>,
}

#[derive(Clone, Copy)]
enum Count {
    Hits,
    Misses,
    BytesServed,
    BytesStored,
    Errors,
}

impl Disk {
    #[inline]
    fn health(&self) -> Health<'static> {
        Health(self.health.words())
    }

    #[inline]
    fn count(&self, what: Count, amount: u64) {
        self.counters.add(what as usize, amount);
    }
}

impl Selection {
    /// Calls `read` with the key, unless that is the cache key and the request has none yet.
    #[inline]
    fn with_key<T>(&self, request: &Request, read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        Ok(match self.key {
            Some(key) => Some(read(key.evaluate(request)?)),
            None => request.cache_key_text()?.map(|key| read(&key)),
        })
    }
}

/// Whether the entry that the request has read is known to be undamaged, or needs no check.
pub fn is_trusted(_request: &Request) -> bool {
    true
}

impl Feature for Disks {
    type Main = Main;
    type Server = ();
    type Location = Location;
    type State = select::Choice;

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"cache_disks", Context::Http, config::read_pool).arguments(1, 1).block(),
        Directive::new(c"cache_disk_select", Context::Inherited, config::read_selection)
            .arguments(1, 2),
    ];

    fn parsed(conf: &mut Conf) -> ConfResult {
        config::resolve(conf)
    }

    fn merge(conf: &mut Conf, parent: &Location, child: &mut Location) -> ConfResult {
        child.selection = child.selection.or(parent.selection);
        if child.selection.flatten().is_some() {
            lookup::register(conf, lookup::Needs::Cache, &select::Failover);
            lookup::register_disks(conf, &select::Failover);
        }
        Ok(())
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        if conf.main::<Self>().selections.is_empty() {
            conf.add_variable("cache_zone", select::cache_zone)
        } else {
            conf.add_lookup_variable("cache_zone", select::has_selection, select::cache_zone)
        }
    }

    fn start_worker(main: &'static Main) {
        if process::number() == 0 {
            probe::start(&main.pools);
        }
    }
}
