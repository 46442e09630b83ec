//! Choosing a request's disk, and choosing again when that one fails it.

use std::cell::Cell;

use super::{Count, Disk, DiskPool, Disks, MAX_DISKS, Selection, probe};
use crate::nginx::cache::lookup::{CacheHooks, DiskFailover, Fault, Response, Verdict};
use crate::nginx::cache::{CacheStatus, Entry, Zone};
use crate::nginx::core::clock;
use crate::nginx::{Failed, Request, Result, Status, Text, debug};
use crate::policy::disks::health::Condition;
use crate::policy::placement::{self, KeyHash};

/// A request's disk. It is fixed once for each lookup, whatever happens to the disk meanwhile.
pub struct Choice {
    selection: &'static Selection,
    pool: &'static DiskPool,
    /// Whether a full disk will do, which it does for a lookup that moves on after a miss.
    accepts_full: Cell<bool>,
    key: Cell<Option<KeyHash>>,
    /// `Some(None)` when no disk is left.
    disk: Cell<Option<Option<usize>>>,
    /// A bit for each disk that has failed this request.
    tried: [Cell<u64>; MAX_DISKS / 64],
}

impl Choice {
    #[inline]
    fn of(request: &Request) -> Result<Option<&Self>> {
        let Some(selection) = request.location::<Disks>().selection.flatten() else {
            return Ok(None);
        };
        // A `set` in the server block may have asked under other settings than the location's.
        if let Some(choice) = request.state::<Disks>()
            && std::ptr::eq(choice.selection, selection)
        {
            return Ok(Some(choice));
        }
        let pool = selection.pool.get().ok_or(Failed)?;
        let (accepts_full, key, disk, tried) = Default::default();
        request
            .set_state::<Disks>(Self { selection, pool, accepts_full, key, disk, tried })
            .map(Some)
    }

    #[inline]
    fn key(&self, request: &Request) -> Result<Option<KeyHash>> {
        if self.key.get().is_none() {
            self.key.set(self.selection.with_key(request, KeyHash::of)?);
        }
        Ok(self.key.get())
    }

    #[inline]
    fn disk(&self, request: &Request) -> Result<Option<&'static Disk>> {
        if self.disk.get().is_none() {
            let Some(key) = self.key(request)? else { return Ok(None) };
            let chosen = placement::first(&self.pool.members, key, |n| self.is_usable(n));
            self.disk.set(Some(chosen));
            let name = |index: usize| self.pool.disks[index].name.0;
            debug!(request.log(), "disk chosen: \"{}\"", Text(chosen.map_or(b"off", name)));
        }
        Ok(self.disk.get().flatten().map(|index| &self.pool.disks[index]))
    }

    #[inline]
    fn is_usable(&self, index: usize) -> bool {
        let disk = &self.pool.disks[index];
        let healthy = match disk.health().condition() {
            Condition::Up => true,
            Condition::Full => self.accepts_full.get(),
            _ => false,
        };
        healthy
            && !disk.down
            && !disk.drain
            && self.tried[index / 64].get() & (1 << (index % 64)) == 0
    }

    /// The chosen disk, if the request's cache entry is really on it.
    #[inline]
    fn in_use(request: &Request) -> Option<(&Self, &'static Disk)> {
        let choice = request.state::<Disks>()?;
        let disk = &choice.pool.disks[choice.disk.get()??];
        (disk.zone.get() == Some(&request.cache_entry()?.zone()?)).then_some((choice, disk))
    }

    fn has_left_a_disk(&self) -> bool {
        self.disk.get().is_none() && self.tried.iter().any(|bits| bits.get() != 0)
    }

    fn leave_disk(&self) {
        if let Some(Some(index)) = self.disk.take() {
            self.tried[index / 64].update(|bits| bits | 1 << (index % 64));
        }
    }
}

pub(super) fn has_selection(request: &Request) -> bool {
    request.location::<Disks>().selection.flatten().is_some()
}

pub(super) fn cache_zone(request: &Request) -> Result<Option<&[u8]>> {
    let Some(choice) = Choice::of(request)? else { return Ok(None) };
    Ok(Some(choice.disk(request)?.map_or(b"off", |disk| disk.name.0)))
}

pub(super) struct Failover;

impl CacheHooks for Failover {
    fn on_start(&self, request: &Request, _is_first: bool) -> Result {
        let choice = Choice::of(request)?.ok_or(Failed)?;
        choice.accepts_full.set(true);
        choice.key.set(None);
        choice.disk.set(None);
        Ok(())
    }

    fn on_miss(&self, request: &Request) -> Verdict {
        let Some((choice, disk)) = Choice::in_use(request) else { return Verdict::Proceed };
        if disk.health().condition() == Condition::Full {
            choice.leave_disk();
            return Verdict::Retry("the disk is full");
        }
        disk.count(Count::Misses, 1);
        Verdict::Proceed
    }

    fn on_response(&self, request: &Request, response: &Response) -> Verdict {
        let Some((choice, disk)) = Choice::in_use(request).filter(|_| response.is_cached()) else {
            return Verdict::Proceed;
        };
        // A stale entry on a full disk would never be replaced.
        if disk.health().condition() == Condition::Full
            && matches!(request.cache_status(), Some(CacheStatus::Stale | CacheStatus::Updating))
        {
            choice.leave_disk();
            return Verdict::Retry("the disk is full");
        }
        disk.count(Count::Hits, 1);
        disk.count(Count::BytesServed, response.body_length().unwrap_or(0));
        Verdict::Proceed
    }

    fn on_finalize(&self, request: &Request, _code: &Status, stored: u64) {
        if let Some((_, disk)) = Choice::in_use(request) {
            disk.count(Count::BytesStored, stored);
        }
    }
}

impl DiskFailover for Failover {
    fn on_fault(&self, request: &Request, entry: Entry, fault: Fault) -> bool {
        let Some((choice, disk)) = Choice::in_use(request) else { return false };
        let (health, now) = (disk.health(), clock::unix_seconds());
        let change = match fault {
            Fault::DiskFull { wanted } => health.ran_out(wanted, now).then_some(Condition::Full),
            Fault::Unreadable | Fault::Unwritable => {
                health.strike(entry.fingerprint(), now).then_some(Condition::Failing)
            }
            // Neither says that the disk's other files are bad.
            Fault::Truncated | Fault::ZoneFull => None,
        };
        if let Some(condition) = change {
            probe::announce(&probe::label(choice.pool.name, disk.name), condition, None);
        }
        disk.count(Count::Errors, 1);
        // A truncated file is replaced where it is, so that the next request finds the new one.
        if fault != Fault::Truncated {
            choice.leave_disk();
        }
        true
    }

    fn is_readable(&self, request: &Request) -> bool {
        Choice::in_use(request).is_none_or(|(_, disk)| disk.health().condition().serves_hits())
    }

    fn next_zone(&self, request: &Request) -> Option<Zone> {
        let choice = request.state::<Disks>().filter(|choice| choice.has_left_a_disk())?;
        choice.accepts_full.set(false);
        choice.disk(request).ok()??.zone.get().copied()
    }
}
