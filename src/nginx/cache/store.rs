//! Watches a response on its way into the cache.
//!
//! nginx ends a response when a write to its cache file fails. So the file is created, and room in
//! it reserved, before the bytes that need it: a disk that refuses can then be swapped for the next
//! one, or the response passed on uncached, and the client loses nothing.

use std::cell::Cell;
use std::ffi::c_void;
use std::io::Error;
use std::mem::offset_of;
use std::ptr::null_mut;

use nginx_sys::*;

use super::lookup::{Fault, Lookup};
use crate::nginx::cache::{Entry, Zone};
use crate::nginx::core::panic::guard;
use crate::nginx::core::process::is_shortage;
use crate::nginx::{Failed, Request, Result, Status, StatusExt, bits};

/// The most reserved at once: on some file systems reserving takes as long as writing.
const RESERVATION: u64 = 1 << 20;

#[derive(Default)]
pub(in crate::nginx) struct Store {
    start: Cell<Option<unsafe extern "C" fn(*mut c_void) -> ngx_int_t>>,
    /// What the protocol passes to `start`, with buffering and without.
    start_data: Cell<*mut c_void>,
    unbuffered_data: Cell<*mut c_void>,
    filter: Cell<ngx_event_pipe_input_filter_pt>,
    /// The length that the body must have to be stored.
    expected: Cell<Option<u64>>,
    received: Cell<u64>,
    /// How far into the file there is room; `None` where nothing is reserved.
    reserved: Cell<Option<u64>>,
    storing: Cell<bool>,
}

/// The parts of nginx that write one response.
#[derive(Clone, Copy)]
struct Writing<'r> {
    lookup: &'r Lookup,
    request: &'r Request,
    entry: Entry<'r>,
    upstream: *mut ngx_http_upstream_t,
    pipe: *mut ngx_event_pipe_t,
}

impl Store {
    pub(super) fn reset(&self) {
        self.expected.set(None);
        self.storing.set(false);
    }

    pub(super) fn expect(&self, length: u64) {
        self.expected.set(Some(length));
    }

    /// Asks to be called when the body begins. The origin's header has just been parsed.
    pub(super) fn watch(&self, request: &Request) {
        // SAFETY: a hooked request has an upstream, and a buffered one has a pipe.
        unsafe {
            let upstream = request.fields().upstream;
            if bits::upstream::cacheable(upstream) & bits::upstream::buffering(upstream) == 0 {
                return;
            }
            let ours: unsafe extern "C" fn(_) -> _ = start_body;
            let theirs = (*upstream).input_filter_init.replace(ours);
            // The next server's header follows a failed one's, with the hook still in place.
            if !theirs.is_some_and(|start| std::ptr::fn_addr_eq(start, ours)) {
                self.start.set(theirs);
                let data = &mut (*(*upstream).pipe).input_ctx;
                self.start_data.set(std::mem::replace(data, request.raw().cast()));
                self.unbuffered_data.set((*upstream).input_filter_ctx);
                (*upstream).input_filter_ctx = request.raw().cast();
            }
        }
    }

    /// The upstream is being finalised. Returns the bytes stored.
    pub(super) fn finish(&self, lookup: &Lookup, request: &Request, code: Status) -> u64 {
        let Some(writing) = Writing::of(lookup, request).filter(|_| self.storing.take()) else {
            return 0;
        };
        // SAFETY: a response being stored has a temporary file, open until the request ends.
        unsafe {
            let temp = &*(*writing.pipe).temp_file;
            let length = writing.header_length() + self.received.get();
            if code == Status::NGX_ERROR && (temp.offset as u64) < length {
                lookup.report(request, writing.entry, Fault::Unwritable);
            }
            if code != Status::NGX_OK || bits::cache::updated(writing.entry.1) == 0 {
                return 0;
            }
            if (*writing.upstream).headers_in.content_length_n == -1 {
                let mark = length_mark(temp.offset).to_ne_bytes();
                let at = offset_of!(ngx_http_file_cache_header_t, valid_msec) as off_t;
                libc::pwrite(temp.file.fd, mark.as_ptr().cast(), mark.len(), at);
            }
        }
        self.received.get()
    }
}

/// Nothing in the file of a response without Content-Length would show that it has been cut short.
/// So its length, folded into 1 to 65,535, goes in the header's `valid_msec`, which nginx carries
/// along and never uses.
fn length_mark(length: off_t) -> u16 {
    (length % 65_535) as u16 + 1
}

#[inline]
pub(super) fn contradicts_mark(entry: Entry) -> bool {
    let mark = entry.fields().valid_msec;
    mark != 0 && mark != usize::from(length_mark(entry.fields().length))
}

unsafe extern "C" fn start_body(r: *mut c_void) -> ngx_int_t {
    // SAFETY: `watch` made the request this callback's data; the protocol gets its own back.
    let run = || unsafe {
        let request = Request::from_raw(r.cast());
        let lookup = Lookup::of(request).ok_or(Failed)?;
        let (store, upstream) = (&lookup.store, request.fields().upstream);
        let buffered = bits::upstream::buffering(upstream) != 0;
        (*(*upstream).pipe).input_ctx = store.start_data.get();
        (*upstream).input_filter_ctx = store.unbuffered_data.get();
        if let Some(start) = store.start.get() {
            let data = if buffered { &store.start_data } else { &store.unbuffered_data };
            Status(start(data.get())).ok()?;
        }
        if buffered && bits::upstream::cacheable(upstream) != 0 {
            Writing::of(lookup, request).ok_or(Failed)?.begin();
        }
        Ok(Status::NGX_OK)
    };
    guard(Err(Failed), run).unwrap_or(Status::NGX_ERROR).0
}

unsafe extern "C" fn filter_body(pipe: *mut ngx_event_pipe_t, raw: *mut ngx_buf_t) -> ngx_int_t {
    let run = || -> Result<Status> {
        // SAFETY: an upstream's pipe has its request as `output_ctx`. The protocol's filter appends
        // the body's buffers to `in`, and `last_in` is valid while that is not empty.
        unsafe {
            let request = Request::from_raw((*pipe).output_ctx.cast());
            let lookup = Lookup::of(request).ok_or(Failed)?;
            let end = if (*pipe).in_.is_null() { &raw mut (*pipe).in_ } else { (*pipe).last_in };
            let code = Status(lookup.store.filter.get().ok_or(Failed)?(pipe, raw));
            if code != Status::NGX_ERROR && lookup.store.storing.get() {
                let added = std::iter::successors((*end).as_ref(), |link| link.next.as_ref());
                let added =
                    added.map(|it| (*it.buf).last.offset_from_unsigned((*it.buf).pos) as u64);
                Writing::of(lookup, request).ok_or(Failed)?.receive(added.sum());
            }
            Ok(code)
        }
    };
    guard(Err(Failed), run).unwrap_or(Status::NGX_ERROR).0
}

impl<'r> Writing<'r> {
    fn of(lookup: &'r Lookup, request: &'r Request) -> Option<Self> {
        let upstream = request.fields().upstream;
        // SAFETY: a hooked request has an upstream.
        let pipe = unsafe { (*upstream).pipe };
        Some(Self { lookup, request, entry: request.cache_entry()?, upstream, pipe })
    }

    fn header_length(self) -> u64 {
        self.entry.fields().body_start as u64
    }

    /// nginx has built the file's header at the start of the upstream's buffer, and written nothing.
    fn begin(self) {
        let store = &self.lookup.store;
        // SAFETY: as the comment above says; the buffer is aligned for the header.
        unsafe {
            let header = &mut *(*self.upstream).buffer.start.cast::<ngx_http_file_cache_header_t>();
            header.valid_msec = 0;
            if let Some(stamps) = self.lookup.stamps.get() {
                header.date = stamps.stored.to_date();
            }
            if (*self.pipe).length == 0 && self.request.is_head() {
                store.expected.set(None);
            } else if let Some(expected) = store.expected.get() {
                // nginx checks this of a body that ends when the connection does.
                (*self.upstream).headers_in.content_length_n = expected as off_t;
            }
            store.filter.set((*self.pipe).input_filter.replace(filter_body));
        }
        store.received.set(0);
        store.reserved.set(None);
        store.storing.set(true);
        if self.lookup.guides.iter().any(|guide| guide.watches_disks()) && !self.find_disk() {
            self.give_up();
        }
    }

    /// Creates the file on this disk, or on the next that takes it.
    fn find_disk(self) -> bool {
        let mut outcome = self.create();
        while let Err(fault) = outcome {
            let Some(fault) = fault else { return false };
            self.lookup.report(self.request, self.entry, fault);
            let next = self.lookup.guides.iter().find_map(|guide| guide.next_zone(self.request));
            let Some(zone) = next else { return false };
            outcome = self.move_to(zone).map_err(Some).and_then(|()| self.create());
        }
        true
    }

    /// The error is `None` when the disk is not to blame.
    fn create(self) -> std::result::Result<(), Option<Fault>> {
        // SAFETY: this is the call with which nginx would create the file at its first write.
        unsafe {
            let temp = (*self.pipe).temp_file;
            let (path, pool) = ((*temp).path, (*temp).pool);
            if ngx_create_temp_file(&raw mut (*temp).file, path, pool, 1, 0, 0) != Status::NGX_OK.0
            {
                let error = Error::last_os_error();
                let fault = no_room(&error, 1).unwrap_or(Fault::Unwritable);
                return Err((!is_shortage(&error)).then_some(fault));
            }
        }
        self.lookup.store.reserved.set(Some(0));
        self.reserve(self.header_length()).map_err(Some)
    }

    /// Makes sure of room for the file's first `needed` bytes.
    fn reserve(self, needed: u64) -> std::result::Result<(), Fault> {
        let reserved = &self.lookup.store.reserved;
        let Some(from) = reserved.get().filter(|&from| from < needed) else { return Ok(()) };
        // SAFETY: plain fields of the upstream and of its temporary file.
        let (announced, fd) = unsafe {
            ((*self.upstream).headers_in.content_length_n, (*(*self.pipe).temp_file).file.fd)
        };
        let whole = self.header_length() + announced.max(0) as u64;
        let to = whole.min(needed + RESERVATION).max(needed);
        match allocate(fd, from, to - from) {
            Ok(()) => reserved.set(Some(to)),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => return Err(Fault::Unwritable),
            Err(error) => match no_room(&error, to - from) {
                Some(fault) => return Err(fault),
                // This file system cannot reserve.
                None => reserved.set(None),
            },
        }
        Ok(())
    }

    /// Leaves this entry for one of the same key in another zone.
    fn move_to(self, zone: Zone) -> std::result::Result<(), Fault> {
        let cache = self.entry.1;
        self.abandon_file();
        // SAFETY: this is how nginx gives a bypassing request its entry. Doing so reads an older
        // entry's header length and error from the zone, which do not apply.
        unsafe {
            let temp = (*self.pipe).temp_file;
            if (*temp).file.fd != -1 {
                ngx_pool_run_cleanup_file((*temp).pool, (*temp).file.fd);
                (*temp).file.fd = -1;
            }
            let body_start = (*cache).body_start;
            ((*cache).file_cache, (*cache).node) = (zone.0, null_mut());
            ((*cache).key, (*cache).file.name.len) = ((*cache).main, 0);
            bits::cache::set_updated(cache, 0);
            bits::cache::set_temp_file(cache, 1);
            let created = Status(ngx_http_file_cache_create(self.request.raw()));
            ((*cache).body_start, (*cache).error) = (body_start, 0);
            created.ok().map_err(|_| Fault::ZoneFull)?;

            ((*temp).path, (*temp).file.name) = if zone.uses_temp_path() {
                ((*(*self.upstream).conf).temp_path, ngx_str_t::empty())
            } else {
                ((*zone.0).path, (*cache).file.name)
            };
        }
        Ok(())
    }

    fn receive(self, added: u64) {
        let store = &self.lookup.store;
        let received = store.received.get() + added;
        store.received.set(received);
        // SAFETY: plain fields of the pipe.
        let ended =
            unsafe { (*self.pipe).length == 0 || bits::pipe::upstream_done(self.pipe) != 0 };
        if store.expected.get().is_some_and(|it| received > it || (ended && received < it)) {
            self.request.log().error(format_args!(
                "the origin's body is not as long as its Content-Range, so it is not stored"
            ));
            self.give_up();
        } else if let Err(fault) = self.reserve(self.header_length() + received) {
            self.lookup.report(self.request, self.entry, fault);
            self.give_up();
        }
    }

    /// Passes the rest of the body through memory. What has been written is still sent from the
    /// file, which stays open.
    fn give_up(self) {
        self.abandon_file();
        self.lookup.store.storing.set(false);
        // SAFETY: this leaves the pipe as nginx sets it up for an uncached response.
        unsafe {
            bits::upstream::set_cacheable(self.upstream, 0);
            bits::pipe::set_cacheable(self.pipe, 0);
            (*self.pipe).buf_to_file = null_mut();
            (*self.pipe).max_temp_file_size = 0;
        }
    }

    fn abandon_file(self) {
        // SAFETY: an open temporary file has a name that ends with a NUL.
        unsafe {
            let file = &(*(*self.pipe).temp_file).file;
            if file.fd != -1 {
                libc::unlink(file.name.data.cast());
            }
            ngx_http_file_cache_free(self.entry.1, null_mut());
        }
    }
}

fn no_room(error: &Error, wanted: u64) -> Option<Fault> {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT))
        .then_some(Fault::DiskFull { wanted })
}

/// Reserves blocks without changing the file's length, which is how nginx knows the body's.
fn allocate(fd: ngx_fd_t, from: u64, length: u64) -> std::io::Result<()> {
    // SAFETY: a system call on a descriptor, with no memory involved.
    match unsafe { libc::fallocate(fd, libc::FALLOC_FL_KEEP_SIZE, from as off_t, length as off_t) }
    {
        0 => Ok(()),
        _ => Err(Error::last_os_error()),
    }
}
