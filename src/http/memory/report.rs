//! The size and the counters of each memory zone, for the status location.

use serde::Serialize;

use super::zone::Counter;
use super::{Found, Memory};
use crate::nginx::Request;

/// Counts are sums over all workers. Each slice of a download is a lookup.
#[derive(Serialize)]
pub struct ZoneReport {
    pub name: String,
    pub entries: u64,
    /// It includes outdated copies until their room is needed.
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub max_entry_bytes: u64,
    /// Lookups answered from the zone.
    pub hits: u64,
    /// Lookups that went on to the disk.
    pub misses: u64,
    pub stored: u64,
    /// Copies that made way for others.
    pub evicted: u64,
    /// Copies whose entry a lookup found replaced, expired, evicted or purged.
    pub outdated: u64,
}

pub fn report(request: &Request) -> Vec<ZoneReport> {
    Vec::from_iter(request.main::<Memory>().0.iter().map(|zone| {
        let (usage, refused) = (zone.store().usage(), zone.total(Counter::Refused));
        ZoneReport {
            name: zone.name.to_string(),
            entries: usage.records,
            used_bytes: usage.bytes,
            capacity_bytes: usage.capacity,
            max_entry_bytes: zone.max_entry as u64,
            hits: zone.total(Counter::Hits).saturating_sub(refused),
            misses: zone.total(Counter::Misses) + refused,
            stored: zone.total(Counter::Stored),
            evicted: zone.total(Counter::Evicted),
            outdated: zone.total(Counter::Outdated) + refused,
        }
    }))
}

/// Whether the response is a copy from memory.
#[inline]
pub fn is_hit(request: &Request) -> bool {
    request.state::<Memory>().is_some_and(|state| matches!(state.found.get(), Found::Copy))
}
