//! The disks as the status location shows them.

use serde::Serialize;

use super::{Count, Disk, Disks};
use crate::nginx::Request;
use crate::policy::health::Condition;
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
}

/// A key's way through one pool.
#[derive(Serialize)]
pub struct PoolOrder {
    pub name: String,
    pub order: Vec<Rank>,
}

#[derive(Serialize)]
pub struct Rank {
    pub name: String,
    pub state: &'static str,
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

pub fn explain(request: &Request, key: &[u8]) -> Vec<PoolOrder> {
    let rank = |disk: &Disk| Rank { name: disk.name.to_string(), state: state(disk) };
    let pools = request.main::<Disks>().pools.iter();
    pools
        .map(|pool| {
            let order = placement::permutation(&pool.members, KeyHash::of(key));
            let order = order.into_iter().map(|index| rank(&pool.disks[index])).collect();
            PoolOrder { name: pool.name.to_string(), order }
        })
        .collect()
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
    DiskReport {
        name: disk.name.to_string(),
        path: zone.map(|zone| zone.path().display().to_string()).unwrap_or_default(),
        weight: disk.weight,
        state: state(disk),
        reason: if disk.down { "it is marked down" } else { disk.health().condition().reason() },
        since: disk.health().since(),
        used_bytes: zone.map_or(0, |zone| zone.used_bytes()),
        capacity_bytes: zone.and_then(|zone| zone.max_bytes()),
        hits: total(Count::Hits),
        misses: total(Count::Misses),
        served_bytes: total(Count::BytesServed),
        stored_bytes: total(Count::BytesStored),
        errors: total(Count::Errors),
    }
}
