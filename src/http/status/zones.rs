//! Whether each cache zone is big enough: its size, its index, and the free space beneath it.
//!
//! Asking a file system for its free space can block, so the cache manager process asks, and workers
//! read its last answer from shared memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

use super::StatusPage;
use crate::nginx::cache::Zone;
use crate::nginx::core::clock;
use crate::nginx::core::shared::Shared;
use crate::nginx::{Conf, ConfResult, Request, Text};

/// An older reading is not shown: the disk has stopped answering, or has gone.
const MAX_READING_AGE_SECONDS: u64 = 60;
/// A zone that has this share of a limit is taken to be held at it by eviction.
const AT_LIMIT: f64 = 0.95;

#[derive(Clone)]
pub struct Zones {
    zones: Vec<Zone>,
    /// For each zone: free bytes, total bytes, and the Unix second of that reading.
    space: &'static Shared,
}

#[derive(Serialize)]
pub struct CacheZoneReport {
    pub name: String,
    pub path: String,
    pub used_bytes: u64,
    /// `max_size`, where it is set.
    pub capacity_bytes: Option<u64>,
    /// Of the file system.
    pub free_bytes: Option<u64>,
    pub total_bytes: Option<u64>,
    pub entries: u64,
    /// What `keys_zone` can hold.
    pub capacity_entries: u64,
    /// The limit that is forcing entries out: `max_size`, `keys_zone` or `min_free`.
    pub limited_by: Option<&'static str>,
    /// For how long the entry that goes next has not been asked for.
    pub eviction_age_seconds: Option<u64>,
    pub inactive_seconds: u64,
}

impl Zones {
    pub fn declare(conf: &mut Conf) -> ConfResult<Self> {
        let zones = conf.cache_zones();
        let space = conf.shared("free_space", 3 * zones.len(), |words, _| {
            // After a reload the zones may be others.
            words.iter().for_each(|word| word.store(0, Relaxed));
            Ok(())
        })?;
        Ok(Self { zones, space })
    }

    pub fn is_empty(&self) -> bool {
        self.zones.is_empty()
    }

    fn with_readings(&self) -> impl Iterator<Item = (Zone, &'static [AtomicU64; 3])> {
        self.zones.iter().copied().zip(self.space.words().as_chunks().0)
    }

    /// For the cache manager process.
    pub fn measure(&self) {
        for (zone, [free, total, time]) in self.with_readings() {
            let Ok(found) = rustix::fs::statvfs(zone.path()) else {
                time.store(0, Relaxed);
                continue;
            };
            free.store(found.f_bavail.saturating_mul(found.f_frsize), Relaxed);
            total.store(found.f_blocks.saturating_mul(found.f_frsize), Relaxed);
            time.store(clock::unix_seconds(), Relaxed);
        }
    }
}

pub fn report(request: &Request) -> Vec<CacheZoneReport> {
    let zones = request.main::<StatusPage>().zones.iter().flat_map(Zones::with_readings);
    zones
        .map(|(zone, reading)| describe(zone, reading.each_ref().map(|it| it.load(Relaxed))))
        .collect()
}

fn describe(zone: Zone, [free, total, time]: [u64; 3]) -> CacheZoneReport {
    let is_recent = clock::unix_seconds() <= time + MAX_READING_AGE_SECONDS;
    let (free_bytes, total_bytes) = is_recent.then_some((free, total)).unzip();
    let (index, used_bytes, capacity_bytes) =
        (zone.index_usage(), zone.used_bytes(), zone.max_bytes());
    let reaches = |amount: u64, limit: u64| amount as f64 >= AT_LIMIT * limit as f64;
    let limits = [
        ("keys_zone", reaches(index.entries, index.capacity)),
        ("max_size", capacity_bytes.is_some_and(|limit| reaches(used_bytes, limit))),
        (
            "min_free",
            zone.min_free_bytes() > 0
                && free_bytes.is_some_and(|it| reaches(zone.min_free_bytes(), it)),
        ),
    ];
    CacheZoneReport {
        name: Text(zone.name()).to_string(),
        path: zone.path().display().to_string(),
        used_bytes,
        capacity_bytes,
        free_bytes,
        total_bytes,
        entries: index.entries,
        capacity_entries: index.capacity,
        limited_by: limits.iter().find(|it| it.1).map(|it| it.0),
        eviction_age_seconds: index.oldest_idle_seconds,
        inactive_seconds: zone.inactive_seconds(),
    }
}
