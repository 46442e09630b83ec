//! The upstream's callbacks, wrapped so that guides see each step of an attempt.

use std::cell::Cell;
use std::io::Error;
use std::ptr::null_mut;

use nginx_sys::*;

use super::attempt::{Lookup, Stage};
use super::{Fault, Freshness, Guide, Response, Verdict};
use crate::nginx::cache::{CacheStatus, Entry, Stamp};
use crate::nginx::core::panic::guard;
use crate::nginx::core::process::is_shortage;
use crate::nginx::{Failed, Request, Result, Status, StatusExt, Text, bits, bytes, string};

/// The callbacks that the protocol's module set.
#[derive(Default)]
pub(in crate::nginx) struct Hooked {
    create_key: Cell<ngx_http_handler_pt>,
    create_request: Cell<ngx_http_handler_pt>,
    reinit_request: Cell<ngx_http_handler_pt>,
    process_header: Cell<ngx_http_handler_pt>,
    finalize_request: Cell<Option<unsafe extern "C" fn(*mut ngx_http_request_t, ngx_int_t)>>,
    /// The location's settings, while a copy that bypasses the cache stands in for them.
    settings: Cell<Option<*mut ngx_http_upstream_conf_t>>,
}

/// # Safety
/// The request's upstream must be set up and not yet started.
pub(super) unsafe fn install(lookup: &Lookup, request: &Request, bypass: bool) -> Result {
    // SAFETY: the caller vouches for the upstream.
    let (upstream, hooked) = (unsafe { &mut *request.fields().upstream }, &lookup.hooked);
    hooked.create_key.set(upstream.create_key.replace(create_key));
    hooked.create_request.set(upstream.create_request.replace(create_request));
    hooked.reinit_request.set(upstream.reinit_request.replace(reinit_request));
    hooked.process_header.set(upstream.process_header.replace(process_header));
    hooked.finalize_request.set(upstream.finalize_request.replace(finalize_request));
    lookup.store.reset();

    if bypass {
        let pool = request.pool();
        // SAFETY: a value without variables is all zeros but for its text; all is in the pool.
        unsafe {
            let always = ngx_http_complex_value_t { value: string(b"1"), ..std::mem::zeroed() };
            let elts = std::ptr::from_mut(pool.place(always)?).cast();
            let cache_bypass = pool.place(ngx_array_t { elts, nelts: 1, ..std::mem::zeroed() })?;
            hooked.settings.set(Some(upstream.conf));
            upstream.conf =
                pool.place(ngx_http_upstream_conf_t { cache_bypass, ..*upstream.conf })?;
        }
    }
    Ok(())
}

/// Runs a hook's body on the request's lookup.
///
/// # Safety
/// The request must be alive.
#[inline]
unsafe fn hook(
    r: *mut ngx_http_request_t,
    body: impl FnOnce(&Lookup, &Request) -> Result<Status>,
) -> ngx_int_t {
    // SAFETY: the caller vouches for the request.
    let request = unsafe { Request::from_raw(r) };
    let run = || body(Lookup::of(request).ok_or(Failed)?, request);
    guard(Err(Failed), run).unwrap_or(Status::NGX_ERROR).0
}

#[inline]
fn call(callback: &Cell<ngx_http_handler_pt>, request: &Request) -> Status {
    // SAFETY: this is the call that nginx would have made.
    callback.get().map_or(Status::NGX_ERROR, |callback| Status(unsafe { callback(request.raw()) }))
}

unsafe extern "C" fn create_key(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request.
    unsafe {
        hook(r, |lookup, request| {
            call(&lookup.hooked.create_key, request).ok()?;
            let entry = request.cache_entry().ok_or(Failed)?;
            lookup.obey(request, lookup.ask(|guide| guide.keyed(request, entry)))
        })
    }
}

unsafe extern "C" fn create_request(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request, whose upstream is ours.
    unsafe {
        hook(r, |lookup, request| {
            if let Some(settings) = lookup.hooked.settings.take() {
                (*(*r).upstream).conf = settings;
            }
            // Taken first: a purge that the check below misses is then later than the stamp.
            lookup.stamps.set(lookup.guides.iter().find_map(|guide| guide.stamps(request)));
            if let (Some(CacheStatus::Expired), Some(entry)) =
                (request.cache_status(), request.cache_entry())
                && lookup.judge(request, Stamp::from_date(entry.fields().date), None)
                    == Freshness::Purged
            {
                lookup.obey(request, lookup.enforce(request, Freshness::Purged))?;
            }
            lookup.obey(request, lookup.ask(|guide| guide.fetching(request)))?;
            lookup.open(request);
            create_without_withheld(lookup, request)
        })
    }
}

/// Builds the request to the origin from a list without the headers that guides withhold.
fn create_without_withheld(lookup: &Lookup, request: &Request) -> Result<Status> {
    let is_withheld = |name: &[u8]| lookup.guides.iter().any(|it| it.withholds(request, name));
    if !request.headers_in().iter().any(|(name, _)| is_withheld(name)) {
        return Ok(call(&lookup.hooked.create_request, request));
    }
    // SAFETY: the stand-in list is only read, and the real one is back before the copies go.
    unsafe {
        let lines = request.headers_in().lines().map(|line| *line);
        let mut kept: Vec<_> = lines.filter(|line| !is_withheld(bytes(line.key))).collect();
        let part = &raw mut (*request.raw()).headers_in.headers.part;
        let (elts, nelts) = (kept.as_mut_ptr().cast(), kept.len());
        let all = part.replace(ngx_list_part_t { elts, nelts, next: null_mut() });
        let code = call(&lookup.hooked.create_request, request);
        part.write(all);
        Ok(code)
    }
}

/// Makes a call that may set the upstream's `process_header` to its next state.
#[inline]
fn call_parser(lookup: &Lookup, callback: &Cell<ngx_http_handler_pt>, request: &Request) -> Status {
    // SAFETY: a hooked request has an upstream.
    unsafe {
        let place = &raw mut (*request.fields().upstream).process_header;
        *place = lookup.hooked.process_header.get();
        let code = call(callback, request);
        lookup.hooked.process_header.set((*place).replace(process_header));
        code
    }
}

unsafe extern "C" fn reinit_request(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request.
    unsafe { hook(r, |it, request| Ok(call_parser(it, &it.hooked.reinit_request, request))) }
}

unsafe extern "C" fn process_header(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request, whose upstream holds a header once parsing succeeds.
    unsafe {
        hook(r, |lookup, request| {
            let code = call_parser(lookup, &lookup.hooked.process_header, request);
            if code != Status::NGX_OK {
                // For a bad cached header nginx goes to the origin; on an error it ends the request.
                lookup.open(request);
                return Ok(code);
            }
            let response = Response::new(lookup, request);
            if response.is_cached() {
                lookup.review_cached(request, &response);
            } else {
                lookup.obey(request, lookup.ask(|guide| guide.response(request, &response)))?;
                lookup.store.watch(request);
            }
            Ok(Status::NGX_OK)
        })
    }
}

unsafe extern "C" fn finalize_request(r: *mut ngx_http_request_t, code: ngx_int_t) {
    // SAFETY: nginx passes a live request, and these are the calls that it would have made.
    unsafe {
        hook(r, |lookup, request| {
            if let Some(finalize) = lookup.hooked.finalize_request.get() {
                finalize(r, code);
            }
            if lookup.stage.get() != Stage::Open {
                return Ok(Status::NGX_OK);
            }
            // After a 304 nginx has dated the entry by its own clock.
            if let (Some(stamps), Some(CacheStatus::Revalidated), Some(entry)) =
                (lookup.stamps.get(), request.cache_status(), request.cache_entry())
                && entry.fields().date == ngx_time()
            {
                (*entry.1).date = stamps.stored.to_date();
                ngx_http_file_cache_update_header(r);
            }
            lookup.origin_failed.set(Status(code).is_failure());
            let stored = lookup.store.finish(lookup, request, Status(code));
            lookup.guides.iter().for_each(|guide| guide.finished(request, Status(code), stored));
            Ok(Status::NGX_OK)
        });
    }
}

/// Finds out why a response is being sent though no header has been parsed, and acts on it.
pub(super) fn explain(lookup: &Lookup, request: &Request) {
    let failure = Verdict::Fail(request.status());
    let Some(entry) = request.cache_entry().filter(|entry| !entry.zone().0.is_null()) else {
        return lookup.stop(request, failure, false);
    };
    let cache = entry.fields();
    // SAFETY: the request is alive and has an upstream.
    let (cached, response) =
        unsafe { (bits::request::cached(request.raw()) != 0, Response::new(lookup, request)) };

    if cached && cache.header_start == cache.body_start {
        // An HTTP/0.9 response has no header.
        return lookup.review_cached(request, &response);
    }
    let verdict = if cache.error != 0 {
        lookup.enforce(request, lookup.judge(request, error_stamp(entry), None).hardened())
    } else {
        match diagnose(entry) {
            Some(fault) if lookup.report(request, entry, fault) => Verdict::Retry,
            _ => Verdict::Proceed,
        }
    };
    lookup.stop(request, if verdict == Verdict::Proceed { failure } else { verdict }, false);
    lookup.discard_for(request, verdict);
}

/// An error cached in the zone has no file and no date, so that is worked back from its expiry.
fn error_stamp(entry: Entry) -> Stamp {
    // SAFETY: an entry with an error holds its node, and its request has an upstream.
    let (expiry, lifetime) = unsafe {
        let lifetimes = (*(*entry.0.fields().upstream).conf).cache_valid;
        let lifetime = ngx_http_file_cache_valid(lifetimes, entry.fields().error);
        ((*entry.fields().node).valid_sec, lifetime)
    };
    let date = expiry - lifetime;
    Stamp::from_date(if date > ngx_time() { 0 } else { date })
}

/// The disk's part in a lookup that failed; `None` if the worker is short of descriptors or memory.
fn diagnose(entry: Entry) -> Option<Fault> {
    let cache = entry.fields();
    if cache.node.is_null() {
        return Some(Fault::ZoneFull);
    }
    if cache.file.name.len == 0 {
        return None;
    }
    if cache.file.fd == -1 {
        // SAFETY: nginx ends a file's name with a NUL, and the descriptor is closed at once.
        unsafe {
            match libc::open(cache.file.name.data.cast(), libc::O_RDONLY | libc::O_NONBLOCK) {
                -1 if is_shortage(&Error::last_os_error()) => return None,
                -1 => {}
                fd => {
                    libc::close(fd);
                    return Some(Fault::Unreadable);
                }
            }
        }
    }
    // Left in the zone if it cannot be removed, so that later lookups go straight to the next disk.
    if entry.unlink() {
        entry.forget();
    }
    Some(Fault::Unreadable)
}

impl Freshness {
    /// For an entry that cannot be made stale.
    fn hardened(self) -> Self {
        if self == Self::Current { self } else { Self::Purged }
    }
}

impl Lookup {
    /// The first objection among the guides.
    #[inline]
    fn ask(&self, mut question: impl FnMut(&dyn Guide) -> Verdict) -> Verdict {
        let mut verdicts = self.guides.iter().map(|&guide| question(guide));
        verdicts.find(|&verdict| verdict != Verdict::Proceed).unwrap_or(Verdict::Proceed)
    }

    /// Stops the attempt on an objection, with the error that makes nginx give it up.
    #[inline]
    fn obey(&self, request: &Request, verdict: Verdict) -> Result<Status> {
        if verdict == Verdict::Proceed {
            return Ok(Status::NGX_OK);
        }
        self.stop(request, verdict, false);
        self.discard_for(request, verdict);
        Err(Failed)
    }

    fn discard_for(&self, request: &Request, verdict: Verdict) {
        if let (Verdict::Refetch, Some(entry)) = (verdict, request.cache_entry()) {
            self.removals.set(self.removals.get() + 1);
            entry.discard();
            // SAFETY: a plain field of the entry. Above 1 it keeps the emptied node in the zone.
            // Without a node, a cold zone would find the removed file again in `open_file_cache`.
            unsafe { (*entry.1).min_uses = 2 };
        }
    }

    #[inline]
    pub(super) fn judge(
        &self,
        request: &Request,
        stamp: Stamp,
        response: Option<&Response>,
    ) -> Freshness {
        let answers = self.guides.iter().map(|guide| guide.freshness(request, stamp, response));
        answers.max().unwrap_or(Freshness::Current)
    }

    /// Carries out a purge on the entry that the request found.
    fn enforce(&self, request: &Request, mut freshness: Freshness) -> Verdict {
        if matches!(self.purge_met.get(), Freshness::Expired { .. }) {
            // Expiring it did not work, as on a disk that takes no writes.
            freshness = freshness.hardened();
        }
        let verdict = match (freshness, request.cache_entry()) {
            (Freshness::Purged, _) => Verdict::Refetch,
            (Freshness::Expired { since }, Some(entry)) => {
                entry.expire(since);
                Verdict::Retry
            }
            _ => return Verdict::Proceed,
        };
        self.purge_met.set(freshness);
        self.guides.iter().for_each(|guide| guide.purged(request, freshness));
        verdict
    }

    /// Tells the guides of a fault, and returns whether a retry would go elsewhere.
    pub(in crate::nginx) fn report(&self, request: &Request, entry: Entry, fault: Fault) -> bool {
        self.guides.iter().filter(|guide| guide.fault(request, entry, fault)).count() > 0
    }

    /// Lets a cached response through, or stops the attempt.
    #[inline]
    fn review_cached(&self, request: &Request, response: &Response) {
        let verdict = self.verdict_on_cached(request, response);
        if verdict == Verdict::Proceed {
            return self.open(request);
        }
        self.stop(request, verdict, true);
        self.discard_for(request, verdict);
        response.blank();
    }

    #[inline]
    fn verdict_on_cached(&self, request: &Request, response: &Response) -> Verdict {
        if let Some(entry) = request.cache_entry().filter(|&entry| response.is_truncated(entry)) {
            // SAFETY: the name is in the request's pool.
            let name = Text(unsafe { bytes(entry.fields().file.name) });
            request.log().error(format_args!("cache file \"{name}\" is truncated, refetching it"));
            self.report(request, entry, Fault::Truncated);
            return Verdict::Refetch;
        }
        match self.judge(request, response.stamp(), Some(response)) {
            Freshness::Current => {}
            // nginx already treats it as stale, or has just revalidated it.
            Freshness::Expired { .. } if request.cache_status() != Some(CacheStatus::Hit) => {}
            freshness => return self.enforce(request, freshness),
        }
        self.ask(|guide| guide.response(request, response))
    }
}
