//! Subrequests that run beside their client's request, each with memory and a connection of its own.
//!
//! An ordinary subrequest shares its parent's pool, so nothing of it is freed before the download
//! ends; only one at a time may stream; and its failure ends the client's request. A side request
//! is a background clone with three differences:
//!
//! - Its pool, variables and clean-ups are its own, and go when it is dropped.
//! - Its connection is a stand-in that is always its to write to, so its body streams to our body
//!   filter, whose pace it follows.
//! - Its failure is reported to its owner and goes no further.

use std::cell::{Cell, RefCell, UnsafeCell};
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use nginx_sys::*;

use crate::nginx::cache::lock;
use crate::nginx::cache::lookup::Lookup;
use crate::nginx::event::timer::{self, Timer};
use crate::nginx::{Failed, Log, Request, Result, Status, StatusExt, bits};

const POOL_SIZE: usize = 16 << 10;

/// A stand-in connection is told from a real one by pointing at this as its buffer.
static MARK: u8 = 0;

/// One side request, with the background updates that it starts.
///
/// It must be dropped before its client's request is freed, and not while `is_blocked`.
pub struct Side(Rc<Inner>);

#[repr(C)]
struct Inner {
    connection: UnsafeCell<ngx_connection_t>,
    read: UnsafeCell<ngx_event_t>,
    write: UnsafeCell<ngx_event_t>,
    main: *mut ngx_http_request_t,
    pool: *mut ngx_pool_t,
    /// The side request, then its background updates.
    requests: RefCell<Vec<*mut ngx_http_request_t>>,
    cleanups: Cell<*mut ngx_http_cleanup_t>,
    outcome: Cell<Option<ngx_int_t>>,
    paused: Cell<bool>,
    /// Posted when any of the requests ends.
    wake: Rc<Timer>,
}

impl Side {
    /// Clones the client's request, which must have a lookup. The clone is idle until `start`.
    pub fn new(client: &Request, wake: Rc<Timer>) -> Result<Self> {
        let main = client.raw();
        let lookup = Lookup::of(client).ok_or(Failed)?;
        // SAFETY: the client's request is alive. Its pool and its posted requests are swapped out
        // only while nginx allocates the clone and posts it, and the stand-in copies a connection
        // that outlives it.
        unsafe {
            let real = (*main).connection;
            // `$server_addr` may need the descriptor, which the stand-in lacks.
            Status(ngx_connection_local_sockaddr(real, null_mut(), 0)).ok()?;
            let pool = ngx_create_pool(POOL_SIZE, (*real).log);
            if pool.is_null() {
                return Err(Failed);
            }
            let side = Self(Rc::new(Inner {
                connection: UnsafeCell::new(*real),
                read: UnsafeCell::new(std::mem::zeroed()),
                write: UnsafeCell::new(std::mem::zeroed()),
                main,
                pool,
                requests: RefCell::default(),
                cleanups: Cell::new(null_mut()),
                outcome: Cell::new(None),
                paused: Cell::new(false),
                wake,
            }));

            let mut r = null_mut();
            let posted = std::mem::replace(&mut (*main).posted_requests, null_mut());
            let flags = (NGX_HTTP_SUBREQUEST_CLONE | NGX_HTTP_SUBREQUEST_BACKGROUND) as ngx_uint_t;
            let (uri, args) = (&raw mut (*main).uri, &raw mut (*main).args);
            let clone = || ngx_http_subrequest(main, uri, args, &mut r, null_mut(), flags);
            let created = Status(client.with_pool(pool, clone));
            (*main).posted_requests = posted;
            created.ok()?;

            side.0.requests.borrow_mut().push(r);
            side.0.stand_in_for(r);
            bits::request::set_discard_body(r, 0);
            // Until it ends: nginx serves nothing stale to a background request.
            bits::request::set_background(r, 0);
            (*r).variables = lookup.fresh_variables(Request::from_raw(r))?;
            shield(Request::from_raw(r))?;
            Ok(side)
        }
    }

    pub fn request(&self) -> &Request {
        // SAFETY: the request is in the pool, which lives as long as `self`.
        unsafe { Request::from_raw(self.0.requests.borrow()[0]) }
    }

    /// Runs the request as far as it goes without waiting. What it posts runs later.
    pub fn start(&self) {
        // SAFETY: this is the handler that nginx would have run for the posted clone.
        unsafe { ngx_http_core_run_phases(self.request().raw()) };
    }

    /// How the request ended, if it has.
    pub fn outcome(&self) -> Option<Status> {
        self.0.outcome.get().map(Status)
    }

    /// Whether the origin stopped before the end of the body, which nginx does not call a failure.
    pub fn was_cut_short(&self) -> bool {
        Lookup::of(self.request()).is_some_and(|lookup| lookup.origin_failed.get())
    }

    /// Asks for more of the body, as a writable connection would.
    pub fn resume(&self) {
        let r = self.request().raw();
        // SAFETY: until the request has ended, its write handler is there for this.
        unsafe {
            bits::event::set_ready(self.0.write.get(), 1);
            if self.0.paused.take()
                && self.outcome().is_none()
                && let Some(handler) = (*r).write_event_handler
            {
                handler(r);
            }
        }
    }

    /// Whether the request and its background updates have all ended.
    pub fn is_idle(&self) -> bool {
        // SAFETY: the requests are in our pool.
        let ended = |&r: &*mut ngx_http_request_t| unsafe { bits::request::done(r) != 0 };
        self.0.requests.borrow().iter().all(ended) && !self.0.has_posted()
    }

    /// Whether a thread or the kernel is using the request's memory.
    pub fn is_blocked(&self) -> bool {
        // SAFETY: the requests are in our pool.
        let busy = |&r: &*mut ngx_http_request_t| unsafe { bits::request::aio(r) != 0 };
        self.0.requests.borrow().iter().any(busy) || self.0.has_posted()
    }

    /// Closes whatever is under way. The caller holds a reference to the client's request.
    pub fn abort(&self) {
        let inner = &self.0;
        // SAFETY: the requests are in our pool, and each holds one reference to the client's
        // until it is done. Closing an upstream gives one back, which must not be the last.
        unsafe {
            let count = bits::request::count(inner.main);
            let mut cleanup = inner.cleanups.replace(null_mut());
            while let Some(&ngx_http_cleanup_t { handler, data, next }) = cleanup.as_ref() {
                if let Some(handler) = handler {
                    bits::request::set_count(inner.main, count + 2);
                    handler(data);
                }
                cleanup = next;
            }

            let mut running = 0;
            for &r in inner.requests.borrow().iter() {
                if let Some(entry) = Request::from_raw(r).cache_entry() {
                    lock::cancel(entry);
                    // Left to the pool, a held lock would be logged as stalled.
                    ngx_http_file_cache_free(entry.1, null_mut());
                }
                running += 1 - bits::request::done(r);
                bits::request::set_done(r, 1);
                (*r).write_event_handler = Some(wake_client);
            }
            bits::request::set_count(inner.main, count.saturating_sub(running).max(1));
            timer::stop(inner.write.get());
        }
        inner.outcome.set(inner.outcome.get().or(Some(Status::NGX_ERROR.0)));
    }
}

impl Request {
    /// Has a side request stop reading once its buffers are full, until `Side::resume`.
    pub fn pause_side(&self) {
        let Some(inner) = Inner::of(self) else { return };
        inner.paused.set(true);
        // SAFETY: the event is ours, and the upstream is in our pool. Without buffering nginx
        // stops by itself, and would time a connection that is not ready.
        unsafe {
            let upstream = self.fields().upstream;
            if !upstream.is_null() && bits::upstream::buffering(upstream) != 0 {
                bits::event::set_ready(inner.write.get(), 0);
                (*(*upstream).pipe).max_temp_file_size = 0;
            }
        }
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        // SAFETY: nothing of the requests is under way. The stand-in may still be named further up
        // the stack, in nginx's loop over posted requests, so it stays until the next event.
        unsafe {
            let inner = &self.0;
            let (connection, log) = (inner.connection.get(), (*inner.connection.get()).log);
            timer::stop(inner.write.get());
            if let Some(context) = (*log).data.cast::<ngx_http_log_ctx_t>().as_mut() {
                context.current_request = inner.main;
            }
            ngx_destroy_pool(inner.pool);
            bits::connection::set_destroyed(connection, 1);

            let event = inner.read.get();
            (*event).handler = Some(free_stand_in);
            (*event).log = Log::main().raw();
            (*event).data = Rc::into_raw(Rc::clone(inner)).cast_mut().cast();
            ngx_post_event(event, &raw mut ngx_posted_events);
        }
    }
}

unsafe extern "C" fn free_stand_in(event: *mut ngx_event_t) {
    // SAFETY: `drop` left a count for this.
    drop(unsafe { Rc::from_raw((*event).data.cast::<Inner>()) });
}

/// What an aborted request does when its thread is done: a terminated client waits for that.
unsafe extern "C" fn wake_client(r: *mut ngx_http_request_t) {
    // SAFETY: the client's request and connection outlive their subrequests.
    unsafe { ngx_post_event((*(*(*r).main).connection).write, &raw mut ngx_posted_events) };
}

impl Inner {
    #[inline]
    fn of(request: &Request) -> Option<&Self> {
        let connection = request.fields().connection;
        // SAFETY: a marked connection leads an `Inner`, which outlives its requests.
        unsafe { std::ptr::addr_eq((*connection).buffer, &MARK).then(|| &*connection.cast()) }
    }

    /// Makes the copied connection one that nginx neither polls nor closes.
    ///
    /// # Safety
    /// The request must be ours and not yet started.
    unsafe fn stand_in_for(self: &Rc<Self>, r: *mut ngx_http_request_t) {
        // SAFETY: all of this is ours. An event is polled for unless it is active or ready, and
        // one that is both is removed from a level-triggered poll.
        unsafe {
            let connection = Rc::as_ptr(self).cast_mut().cast::<ngx_connection_t>();
            let (read, write) = (self.read.get(), self.write.get());
            for event in [read, write] {
                (*event).data = connection.cast();
                (*event).log = (*connection).log;
                (*event).handler = (*(*connection).write).handler;
            }
            bits::event::set_active(read, 1);
            bits::event::set_write(write, 1);
            bits::event::set_ready(write, 1);
            let edge_triggered = ngx_event_flags & NGX_USE_CLEAR_EVENT as ngx_uint_t != 0;
            bits::event::set_active(write, edge_triggered.into());

            ((*connection).read, (*connection).write) = (read, write);
            ((*connection).fd, (*connection).data) = (-1, r.cast());
            (*connection).buffer = (&raw const MARK).cast_mut().cast();
            bits::connection::set_buffered(connection, 0);
            let disabled = ngx_connection_tcp_nodelay_e_NGX_TCP_NODELAY_DISABLED;
            bits::connection::set_tcp_nodelay(connection, disabled);
            (*r).connection = connection;
        }
    }

    /// Whether one of the requests, or a background update not yet seen, is waiting to be run.
    fn has_posted(&self) -> bool {
        // SAFETY: the list and the requests in it are alive until they have been run.
        unsafe {
            std::iter::successors((*self.main).posted_requests.as_ref(), |it| it.next.as_ref())
                .any(|posted| (*posted.request).pool == self.pool)
        }
    }
}

/// Keeps the failure of a side request or a background update from ending the client's request.
pub(in crate::nginx) fn shield(request: &Request) -> Result {
    let r = request.raw();
    let callback = ngx_http_post_subrequest_t { handler: Some(absorb), data: null_mut() };
    // SAFETY: a plain field of a live request; the callback is in its pool.
    unsafe { (*r).post_subrequest = request.pool().place(callback)? };
    if let Some(inner) = Inner::of(request).filter(|inner| !inner.requests.borrow().contains(&r)) {
        inner.requests.borrow_mut().push(r);
    }
    Ok(())
}

unsafe extern "C" fn absorb(
    r: *mut ngx_http_request_t,
    _: *mut c_void,
    code: ngx_int_t,
) -> ngx_int_t {
    // SAFETY: nginx passes a live request, whose connection is ours if it has an `Inner`.
    unsafe {
        if let Some(inner) = Inner::of(Request::from_raw(r)) {
            if (*r).parent == inner.main {
                inner.outcome.set(Some(code));
                bits::request::set_background(r, 1);
            }
            bits::connection::set_error(inner.connection.get(), 0);
            inner.wake.post();
        }
    }
    Status::NGX_OK.0
}

/// Runs a step of a lookup. nginx registers an upstream's clean-up with the client's request and
/// in its pool; for a side request both are swapped for its own meanwhile.
#[inline]
pub(in crate::nginx) fn scoped(request: &Request, step: impl FnOnce()) {
    let Some(inner) = Inner::of(request) else { return step() };
    // SAFETY: the client's request is alive, and does not run during a side request's step.
    unsafe {
        let main = inner.main;
        let cleanups = std::mem::replace(&mut (*main).cleanup, inner.cleanups.get());
        Request::from_raw(main).with_pool(inner.pool, step);
        inner.cleanups.set(std::mem::replace(&mut (*main).cleanup, cleanups));
    }
}
