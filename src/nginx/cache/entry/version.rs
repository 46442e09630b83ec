//! Tells, without the zone's lock, whether a copy of a cache file is still the entry.
//!
//! Any location may replace an entry, and the cache manager may evict it, with no hook of ours
//! running. The inode number in nginx's node cannot show that, since ext4 reuses one at once. So the
//! node is flagged before the file is copied, in a field that nginx overwrites whenever it stores a
//! file, and gets a serial number in a field that only a cached error uses:
//!
//! - `uniq` is the inode number with one bit flipped. To `open_file_cache` that is another file, so
//!   it looks again with `stat`.
//! - `valid_sec` is below zero, which to nginx is as long ago as the zero that it replaces.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};

use nginx_sys::*;
use rustix::time::{ClockId, clock_gettime};

use super::Entry;
use crate::nginx::bits;
use crate::nginx::cache::Zone;
use crate::nginx::cache::zone::COPIED;

type Node = ngx_http_file_cache_node_t;

/// A zone below this size can be turned over in about a second.
const SMALL_ZONE: u64 = 4 << 30;

/// One state of one entry. Any words make a valid one, which at worst is never current.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Version {
    /// The offset of the node in its `keys_zone`.
    pub node: u64,
    pub inode: u64,
    pub serial: u64,
}

/// Whether a node's `uniq` stands for this inode. The cache loader does not record which it found.
pub(super) fn is_same_file(uniq: u64, inode: u64) -> bool {
    [0, inode & !COPIED].contains(&(uniq & !COPIED))
}

/// # Safety
/// The node must be readable.
#[inline]
unsafe fn has_file(node: *const Node) -> bool {
    // SAFETY: the caller vouches for the node.
    unsafe {
        bits::node::exists(node) != 0 && bits::node::error(node) | bits::node::deleting(node) == 0
    }
}

impl Entry<'_> {
    /// The version of the file that this request has open, unless that has been replaced. Whatever is
    /// read from the file afterwards is a true copy for as long as the version is current.
    pub fn version(self) -> Option<Version> {
        let (zone, inode) = (self.zone()?, self.fields().uniq);
        // The open descriptor keeps the inode number from being reused.
        (self.fields().file.fd != -1).then_some(())?;
        self.with_node(|node| zone.flag(is_same_file(node.uniq, inode).then_some(node)?, inode))?
    }

    /// For an entry that is a variant, the version of the file under the key itself.
    pub fn primary_version(self) -> Option<Version> {
        let zone = self.zone()?;
        zone.with_node(self.fields().main, |node| {
            let inode = if node.valid_sec < 0 { node.uniq & !COPIED } else { node.uniq };
            zone.flag(node, inode)
        })?
    }

    /// Outdates every copy. To be called after the file has been rewritten in place.
    pub fn end_copies(self) {
        self.zone().inspect(|zone| zone.end_copies(self.fields().key));
    }
}

impl Zone {
    /// As `Entry::end_copies`, for a rewrite that outlasts its request.
    pub fn end_copies(self, key: [u8; 16]) {
        self.with_node(key, |node| node.valid_sec -= time_t::from(node.valid_sec < 0));
    }

    /// Tells zones apart, and is the same after a reload that keeps the zone.
    #[inline]
    pub fn address(self) -> u64 {
        // SAFETY: a zone lives with the configuration.
        unsafe { (*self.0).shpool.addr() as u64 }
    }

    /// The zone must be locked.
    fn flag(self, node: *mut Node, inode: u64) -> Option<Version> {
        // SAFETY: the node is alive, and only readers can run meanwhile.
        let (uniq, valid_sec) = unsafe {
            has_file(node).then_some(())?;
            (
                AtomicU64::from_ptr(&raw mut (*node).uniq),
                AtomicI64::from_ptr(&raw mut (*node).valid_sec),
            )
        };
        if uniq.load(Relaxed) != inode ^ COPIED || valid_sec.load(Relaxed) >= 0 {
            let now = clock_gettime(ClockId::Monotonic);
            // A coarse clock could give the number that the node has just had.
            let serial = !(now.tv_sec * 1_000_000_000 + now.tv_nsec);
            valid_sec.store(serial.min(valid_sec.load(Relaxed) - 1), Relaxed);
            uniq.store(inode ^ COPIED, Release);
        }
        let serial = valid_sec.load(Relaxed) as u64;
        Some(Version { node: node.addr() as u64 - self.address(), inode, serial })
    }

    /// The place where a version's node was. nginx may since have freed it, or used it again.
    #[inline]
    fn node_at(self, version: Version) -> Option<*mut Node> {
        // SAFETY: a zone lives with the configuration.
        let memory = unsafe { &(*(*self.0).shm_zone).shm };
        let offset = version.node as usize;
        (offset <= memory.size - size_of::<Node>() && offset.is_multiple_of(align_of::<Node>()))
            .then(|| memory.addr.wrapping_add(offset).cast())
    }

    /// Whether the entry of this hashed key is still at this version. Only for workers.
    #[inline]
    pub fn is_current(self, key: [u8; 16], version: Version) -> bool {
        // SAFETY: these are aligned words of the zone, which is mapped, and any value will do.
        self.node_at(version).is_some_and(|node| unsafe {
            // nginx zeroes the key of a node that it frees.
            let lead = AtomicUsize::from_ptr(&raw mut (*node).node.key).load(Acquire);
            key.starts_with(&lead.to_ne_bytes())
                && has_file(node)
                && AtomicU64::from_ptr(&raw mut (*node).uniq).load(Acquire)
                    == version.inode ^ COPIED
                && AtomicI64::from_ptr(&raw mut (*node).valid_sec).load(Relaxed) as u64
                    == version.serial
        })
    }

    /// Whether nginx has seen no use of the entry in this second.
    #[inline]
    pub fn is_idle(self, version: Version) -> bool {
        // SAFETY: as in `is_current`.
        self.node_at(version).is_some_and(|node| unsafe {
            AtomicI64::from_ptr(&raw mut (*node).expire).load(Relaxed)
                != ngx_time() + (*self.0).inactive
        })
    }

    /// Whether an entry needs a use more often than once a second to be safe from eviction.
    #[inline]
    pub fn turns_over_quickly(self) -> bool {
        self.max_bytes().is_some_and(|bytes| bytes < SMALL_ZONE)
    }

    /// Counts a use of an entry, as `ngx_http_file_cache_exists` does.
    pub fn touch(self, key: [u8; 16]) {
        // SAFETY: the zone is locked, and each of its nodes is in its queue.
        self.with_node(key, |node| unsafe {
            node.expire = ngx_time() + (*self.0).inactive;
            bits::node::set_uses(node, bits::node::uses(node).saturating_add(1).min(1023));
            ngx_queue_remove(&raw mut node.queue);
            ngx_queue_insert_after(&raw mut (*(*self.0).sh).queue, &raw mut node.queue);
        });
    }
}
