//! The cache entry that a request has looked up: nginx's `r->cache`.

use nginx_sys::*;

use super::Zone;
use crate::nginx::{Failed, Request, Result, bits, bytes, string};

/// `$upstream_cache_status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheStatus {
    Miss,
    Bypass,
    Expired,
    Stale,
    Updating,
    Revalidated,
    Hit,
}

/// When an entry's fetch began, in microseconds since 1970 on the clock of whoever gave it.
///
/// It is kept in the `date` of the cache file's header, which nginx writes and never uses. An
/// entry that nginx dated holds whole seconds there, and reads as the start of that second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

impl Stamp {
    /// Dates below this are in seconds, up to the year 36812; in microseconds it is 13 days.
    const LEAST_DATE: u64 = 1 << 40;

    pub(in crate::nginx) fn from_date(date: time_t) -> Self {
        let date = date.max(0) as u64;
        Self(if date < Self::LEAST_DATE { date * 1_000_000 } else { date })
    }

    pub(in crate::nginx) fn to_date(self) -> time_t {
        (if self.0 < Self::LEAST_DATE { 0 } else { self.0 }) as time_t
    }
}

/// A request's place in the cache, filled or not.
#[derive(Clone, Copy)]
pub struct Entry<'r>(pub(in crate::nginx) &'r Request, pub(in crate::nginx) *mut ngx_http_cache_t);

impl Request {
    #[inline]
    pub fn cache_entry(&self) -> Option<Entry<'_>> {
        let cache = self.fields().cache;
        (!cache.is_null()).then_some(Entry(self, cache))
    }

    /// `None` where no cache was consulted.
    #[inline]
    pub fn cache_status(&self) -> Option<CacheStatus> {
        // SAFETY: an upstream lives in its request's pool.
        let status = unsafe { bits::upstream::cache_status(self.fields().upstream.as_ref()?) };
        Some(match status {
            NGX_HTTP_CACHE_MISS => CacheStatus::Miss,
            NGX_HTTP_CACHE_BYPASS => CacheStatus::Bypass,
            NGX_HTTP_CACHE_EXPIRED => CacheStatus::Expired,
            NGX_HTTP_CACHE_STALE => CacheStatus::Stale,
            NGX_HTTP_CACHE_UPDATING => CacheStatus::Updating,
            NGX_HTTP_CACHE_REVALIDATED => CacheStatus::Revalidated,
            NGX_HTTP_CACHE_HIT => CacheStatus::Hit,
            _ => return None,
        })
    }
}

impl<'r> Entry<'r> {
    /// For reading a field or two; never held across a call into nginx.
    #[inline]
    pub(in crate::nginx) fn fields(self) -> &'r ngx_http_cache_t {
        // SAFETY: the entry lives in its request's pool.
        unsafe { &*self.1 }
    }

    #[inline]
    pub fn zone(self) -> Zone {
        Zone(self.fields().file_cache)
    }

    /// The pieces that make up the cache key.
    pub fn key(self) -> impl Iterator<Item = &'r [u8]> {
        // SAFETY: the array holds strings in the request's pool.
        unsafe { self.fields().keys.as_slice().iter().map(|&piece| bytes(piece)) }
    }

    /// Adds to the cache key. Only for `Guide::keyed`.
    pub fn extend_key(self, piece: &[u8]) -> Result {
        let piece = string(self.0.pool().copy(piece)?);
        // SAFETY: the array holds strings.
        unsafe {
            let place = ngx_array_push(&raw mut (*self.1).keys).cast::<ngx_str_t>();
            *place.as_mut().ok_or(Failed)? = piece;
        }
        Ok(())
    }

    /// Tells one entry from another.
    pub fn fingerprint(self) -> u32 {
        self.fields().crc32
    }

    /// The length of the stored body.
    pub(in crate::nginx) fn body_length(self) -> u64 {
        (self.fields().length as u64).saturating_sub(self.fields().body_start as u64)
    }

    /// Removes the file that this request read, unless it has been replaced since. The next lookup
    /// is then a true miss, to which `proxy_cache_lock` applies and nothing stale can be served.
    pub fn discard(self) {
        if self.forget() {
            self.unlink();
        }
    }

    pub(in crate::nginx) fn unlink(self) -> bool {
        let name = self.fields().file.name;
        // SAFETY: nginx ends a file's name with a NUL.
        name.len != 0 && unsafe { libc::unlink(name.data.cast()) } == 0
    }

    /// Makes the zone forget this entry's file or cached error; returns whether it had the file.
    pub(in crate::nginx) fn forget(self) -> bool {
        // SAFETY: until `updated`, the request's count keeps the node, which changes under lock.
        unsafe {
            let (cache, node) = (self.1, (*self.1).node);
            if node.is_null() || bits::cache::updated(cache) != 0 {
                return false;
            }
            let zone = &*(*cache).file_cache;
            ngx_shmtx_lock(&raw mut (*zone.shpool).mutex);
            // The cache loader does not record which file it found.
            let same_file = (*node).uniq == 0 || (*node).uniq == (*cache).uniq;
            let had_file = (*cache).error == 0 && same_file && bits::node::exists(node) != 0;
            if had_file {
                bits::node::set_exists(node, 0);
                (*zone.sh).size -= (*node).fs_size;
                ((*node).fs_size, (*node).uniq, (*node).body_start) = (0, 0, 0);
            }
            bits::node::set_error(node, 0);
            ngx_shmtx_unlock(&raw mut (*zone.shpool).mutex);
            (*cache).error = 0;
            had_file
        }
    }

    /// Rewrites the file's header so that the entry expired at `since`, or a second ago if earlier.
    pub(in crate::nginx) fn expire(self, since: u64) {
        // SAFETY: a read entry's buffer begins with the file's header. Parsing the response has
        // recomputed the stale windows, so they are taken from there again.
        unsafe {
            let cache = &mut *self.1;
            let stored = (*cache.buf).start.cast::<ngx_http_file_cache_header_t>().read_unaligned();
            cache.valid_sec = (since as time_t).min(ngx_time() - 1).min(stored.valid_sec);
            (cache.updating_sec, cache.error_sec) = (stored.updating_sec, stored.error_sec);
            ngx_http_file_cache_update_header(self.0.raw());
        }
    }

    /// Gives up the entry: its lock, its place in the zone and its open file.
    pub(in crate::nginx) fn release(self) {
        // SAFETY: freeing twice is harmless, and nothing has been sent from the file.
        unsafe {
            ngx_http_file_cache_free(self.1, std::ptr::null_mut());
            if (*self.1).file.fd != -1 {
                ngx_pool_run_cleanup_file(self.0.pool().raw(), (*self.1).file.fd);
                (*self.1).file.fd = -1;
            }
        }
    }
}
