//! Watches a response on its way into the cache.
//!
//! nginx ends a response when a write to its cache file fails. So the file is created, and room in
//! it reserved, before the bytes that need it: a disk that refuses can then be swapped for the next
//! one, or the response passed on uncached, and the client loses nothing.

use std::io::Error;
use std::mem::offset_of;
use std::os::fd::BorrowedFd;
use std::ptr::null_mut;

use nginx_sys::*;

use super::hooks::Fault;
use super::state::Lookup;
use crate::nginx::cache::{Entry, Zone, marks};
use crate::nginx::{Request, Status, bits};
use crate::os::{self, is_shortage};
use crate::policy::lookup::length_mark;

/// The most reserved at once: on some file systems reserving takes as long as writing.
const RESERVATION: u64 = 1 << 20;

/// The parts of nginx that write one response to the cache.
#[derive(Clone, Copy)]
pub(super) struct CacheWrite<'r> {
    lookup: &'r Lookup,
    request: &'r Request,
    entry: Entry<'r>,
    upstream: *mut ngx_http_upstream_t,
    pipe: *mut ngx_event_pipe_t,
}

impl<'r> CacheWrite<'r> {
    pub fn of(lookup: &'r Lookup, request: &'r Request) -> Option<Self> {
        let upstream = request.fields().upstream;
        // SAFETY: a hooked request has an upstream.
        let pipe = unsafe { (*upstream).pipe };
        Some(Self { lookup, request, entry: request.cache_entry()?, upstream, pipe })
    }

    /// The upstream is being finalized. Returns the bytes stored.
    pub fn finish(self, code: &Status) -> u64 {
        let current = &self.lookup.current;
        if !current.is_storing.take() {
            return 0;
        }
        // SAFETY: a response being stored has a temporary file, open until the request ends.
        let (temp, announced) =
            unsafe { (&*(*self.pipe).temp_file, (*self.upstream).headers_in.content_length_n) };
        if *code == Status::NGX_ERROR
            && (temp.offset as u64) < self.header_length() + current.received.get()
        {
            self.lookup.report(self.request, self.entry, Fault::Unwritable);
        }
        // SAFETY: the entry is alive.
        if !code.is_ok() || unsafe { bits::cache::updated(self.entry.raw()) } == 0 {
            return 0;
        }
        if announced == -1 && temp.file.fd != -1 {
            let at = offset_of!(ngx_http_file_cache_header_t, valid_msec) as u64;
            // SAFETY: the descriptor is open.
            let file = unsafe { BorrowedFd::borrow_raw(temp.file.fd) };
            _ = rustix::io::pwrite(file, &length_mark(temp.offset as u64).to_ne_bytes(), at);
        }
        current.received.get()
    }

    fn header_length(self) -> u64 {
        self.entry.fields().body_start as u64
    }

    /// nginx has built the file's header at the start of the upstream's buffer, and written nothing.
    pub fn begin(self) {
        let current = &self.lookup.current;
        // SAFETY: the buffer begins with the file's header, and is aligned for it.
        let header =
            unsafe { &mut *(*self.upstream).buffer.start.cast::<ngx_http_file_cache_header_t>() };
        if let Some(seqs) = self.lookup.fetch_seqs.get() {
            header.date = seqs.stored.to_date();
        }
        let (start, length) =
            (std::ptr::from_mut(header).cast(), size_of::<ngx_http_file_cache_header_t>());
        // SAFETY: these are the header's own bytes, which nginx zeroed before it filled them.
        marks::write(unsafe { std::slice::from_raw_parts_mut(start, length) }, current.marks.get());
        // SAFETY: plain fields of the upstream and its pipe.
        unsafe {
            if (*self.pipe).length == 0 && self.request.is_head() {
                current.body_rules.length.set(None);
            } else if let Some(length) = current.body_rules.length.get() {
                // nginx checks this of a body that ends when the connection does.
                (*self.upstream).headers_in.content_length_n = length as off_t;
            }
        }
        current.received.set(0);
        current.reserved.set(None);
        current.is_storing.set(true);
        if self.lookup.location.disks.is_some() && !self.find_disk() {
            self.give_up();
        }
    }

    /// Creates the file on this disk, or on the next that takes it.
    fn find_disk(self) -> bool {
        let mut outcome = self.create();
        while let Err(fault) = outcome {
            let Some(fault) = fault else { return false };
            self.lookup.report(self.request, self.entry, fault);
            let next = self.lookup.location.disks.and_then(|disks| disks.next_zone(self.request));
            let Some(zone) = next else { return false };
            outcome = self.move_to(zone).map_err(Some).and_then(|()| self.create());
        }
        true
    }

    /// The error is `None` when the disk is not to blame.
    fn create(self) -> Result<(), Option<Fault>> {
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
        self.lookup.current.reserved.set(Some(0));
        self.reserve(self.header_length()).map_err(Some)
    }

    /// Makes sure of room for the file's first `needed` bytes.
    fn reserve(self, needed: u64) -> Result<(), Fault> {
        let reserved = &self.lookup.current.reserved;
        let Some(from) = reserved.get().filter(|&from| from < needed) else { return Ok(()) };
        // SAFETY: plain fields of the upstream and of its temporary file.
        let (announced, fd) = unsafe {
            ((*self.upstream).headers_in.content_length_n, (*(*self.pipe).temp_file).file.fd)
        };
        // The answer to HEAD announces a body and has none.
        // SAFETY: a plain field of the pipe.
        let body = if unsafe { (*self.pipe).length } == 0 { 0 } else { announced.max(0) };
        let whole = self.header_length() + body as u64;
        let to = whole.min(needed + RESERVATION).max(needed);
        match os::reserve_blocks(fd, from, to - from) {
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
    fn move_to(self, zone: Zone) -> Result<(), Fault> {
        self.abandon_file();
        // SAFETY: a response being stored has a temporary file, whose descriptor its pool closes.
        let temp = unsafe { &mut *(*self.pipe).temp_file };
        if temp.file.fd != -1 {
            // SAFETY: as above.
            unsafe {
                ngx_pool_run_cleanup_file(temp.pool, std::mem::replace(&mut temp.file.fd, -1))
            };
        }
        self.entry.recreate_in(zone).map_err(|_| Fault::ZoneFull)?;
        // SAFETY: the upstream's settings and the zone live with the configuration.
        (temp.path, temp.file.name) = unsafe {
            if zone.uses_temp_path() {
                ((*(*self.upstream).conf).temp_path, ngx_str_t::empty())
            } else {
                ((*zone.0).path, self.entry.fields().file.name)
            }
        };
        Ok(())
    }

    pub fn receive(self, added: u64) {
        let current = &self.lookup.current;
        let received = current.received.get() + added;
        current.received.set(received);
        // SAFETY: plain fields of the pipe.
        let ended =
            unsafe { (*self.pipe).length == 0 || bits::pipe::upstream_done(self.pipe) != 0 };
        if current
            .body_rules
            .length
            .get()
            .is_some_and(|it| received > it || (ended && received < it))
        {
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
        self.lookup.current.is_storing.set(false);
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
            ngx_http_file_cache_free(self.entry.raw(), null_mut());
        }
    }
}

fn no_room(error: &Error, wanted: u64) -> Option<Fault> {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT))
        .then_some(Fault::DiskFull { wanted })
}
