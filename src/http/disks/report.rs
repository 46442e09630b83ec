//! The disks as the status location shows them: their health and counters, and for `?explain=` the
//! order in which a key tries them.

use serde::Serialize;

use super::{Count, Disk, DiskPool, Disks};
use crate::nginx::cache::Zone;
use crate::nginx::core::clock;
use crate::nginx::{Request, Result, Text};
use crate::policy::disks::health::Condition;
use crate::policy::placement::{self, KeyHash};

#[derive(Serialize)]
pub struct PoolReport {
    pub name: String,
    pub disks: Vec<DiskReport>,
}

#[derive(Serialize)]
pub struct DiskReport {
    pub name: String,
    pub path: String,
    pub weight: u32,
    /// `up`, `full`, `out`, or `down` when the configuration says so.
    pub state: &'static str,
    pub reason: &'static str,
    /// The Unix second at which the disk entered this state.
    pub since: u64,
    pub used_bytes: u64,
    /// `max_size`, where it is set.
    pub capacity_bytes: Option<u64>,
    pub hits: u64,
    pub misses: u64,
    pub served_bytes: u64,
    pub stored_bytes: u64,
    pub errors: u64,
    /// Whether it has `drain`.
    pub draining: bool,
    /// Entries that have been moved to it, and from it.
    pub moved_in: u64,
    pub moved_out: u64,
    /// Files that have failed their checksum.
    pub damaged: u64,
    /// `None` if it has had no probe or read in the last minute.
    pub latency_ms: Option<LatencyReport>,
}

/// Of the probes and of the reads that needed the disk, in the last 30 to 60 seconds.
#[derive(Serialize)]
pub struct LatencyReport {
    pub p50: f64,
    pub p99: f64,
}

/// The order in which a key tries the disks of one pool.
#[derive(Serialize)]
pub struct PoolOrder {
    pub name: String,
    pub key: String,
    pub order: Vec<RankedDisk>,
}

#[derive(Serialize)]
pub struct RankedDisk {
    pub name: String,
    pub state: &'static str,
    pub reason: &'static str,
    /// Whether the disk has the entry. Known only when a URL is explained, not a bare key.
    pub holds: Option<bool>,
    #[serde(skip)]
    pub zone: Option<Zone>,
}

impl RankedDisk {
    pub fn serves_hits(&self) -> bool {
        matches!(self.state, "up" | "full")
    }
}

pub fn report(request: &Request) -> Vec<PoolReport> {
    let pools = request.main::<Disks>().pools.iter();
    pools
        .map(|pool| PoolReport {
            name: pool.name.to_string(),
            disks: pool.disks.iter().map(describe).collect(),
        })
        .collect()
}

/// This key's order in every pool.
pub fn explain(request: &Request, key: &[u8]) -> Vec<PoolOrder> {
    request.main::<Disks>().pools.iter().map(|pool| order(pool, key)).collect()
}

/// The order of the request's own key in the pool that its location selects.
pub fn explain_request(request: &Request) -> Result<Option<PoolOrder>> {
    let Some(selection) = request.location::<Disks>().selection.flatten() else { return Ok(None) };
    let Some(pool) = selection.pool.get() else { return Ok(None) };
    selection.with_key(request, |key| order(pool, key))
}

fn order(pool: &DiskPool, key: &[u8]) -> PoolOrder {
    let order = placement::permutation(&pool.members, KeyHash::of(key));
    let order = order.into_iter().map(|index| &pool.disks[index]).map(|disk| RankedDisk {
        name: disk.name.to_string(),
        state: state(disk),
        reason: reason(disk),
        holds: None,
        zone: disk.zone.get().copied(),
    });
    PoolOrder { name: pool.name.to_string(), key: Text(key).to_string(), order: order.collect() }
}

fn reason(disk: &Disk) -> &'static str {
    match disk.health().condition() {
        _ if disk.down => "it is marked down",
        Condition::Up if disk.drain => "it is draining",
        condition => condition.reason(),
    }
}

fn state(disk: &Disk) -> &'static str {
    match disk.health().condition() {
        _ if disk.down => "down",
        Condition::Up => "up",
        Condition::Full => "full",
        _ => "out",
    }
}

fn describe(disk: &Disk) -> DiskReport {
    let (zone, total) = (disk.zone.get(), |what: Count| disk.counters.total(what as usize));
    let millis = |percent| {
        let time = disk.latency().percentile(percent, clock::unix_seconds())?;
        Some(time.as_micros() as f64 / 1000.0)
    };
    DiskReport {
        name: disk.name.to_string(),
        path: zone.map(|zone| zone.path().display().to_string()).unwrap_or_default(),
        weight: disk.weight,
        state: state(disk),
        reason: reason(disk),
        since: disk.health().since(),
        used_bytes: zone.map_or(0, |zone| zone.used_bytes()),
        capacity_bytes: zone.and_then(|zone| zone.max_bytes()),
        hits: total(Count::Hits),
        misses: total(Count::Misses),
        served_bytes: total(Count::BytesServed),
        stored_bytes: total(Count::BytesStored),
        errors: total(Count::Errors),
        draining: disk.drain,
        moved_in: total(Count::MovedIn),
        moved_out: total(Count::MovedOut),
        damaged: total(Count::Damaged),
        latency_ms: millis(50).zip(millis(99)).map(|(p50, p99)| LatencyReport { p50, p99 }),
    }
}
