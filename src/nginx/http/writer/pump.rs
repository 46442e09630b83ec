//! Drives a response whose own upstream has finished, from the event loop.

use std::cell::Cell;
use std::ffi::c_void;
use std::rc::Rc;

use nginx_sys::*;

use crate::nginx::core::panic::guard;
use crate::nginx::event::timer::{self, Timer};
use crate::nginx::{Failed, Request, Result, Status, bits};

/// The one bit of a request's `buffered` that no stock filter uses.
const BUFFERED_HERE: u32 = 0x08;
/// In a connection's `buffered`: HTTP/2 frames are queued.
const FRAMES_QUEUED: u32 = 0x02;

/// How a turn of the pump left the response.
pub enum Progress {
    /// Its own upstream is still at work, or it is over: nginx is in charge.
    NotOurs,
    /// There is more to come, from the origin or once the client has taken what it has.
    Waiting,
    /// There is more to send now, after other connections have had their turn.
    Yielding,
    /// All of it has been given to the filters.
    Complete,
}

/// What the pump calls.
pub trait Source {
    /// Does what can be done. An error breaks the response off.
    fn pump(&self, client: &Request) -> Result<Progress>;

    /// The client's request is over; it is freed as soon as no thread is working for it.
    fn cancel(&self);
}

/// Lives in the client's pool.
struct Pump {
    client: *mut ngx_http_request_t,
    source: Rc<dyn Source>,
    /// Points here until the request is over, for the timer, which can outlast it.
    handle: Rc<Cell<*const Pump>>,
    wake: Rc<Timer>,
}

/// Calls `source` whenever the returned timer is posted, and for as long as the request lives.
pub fn start(client: &Request, source: Rc<dyn Source>) -> Result<Rc<Timer>> {
    let handle = Rc::new(Cell::new(std::ptr::null::<Pump>()));
    let own = Rc::clone(&handle);
    let wake = Rc::new(Timer::new(move || {
        // SAFETY: the handle is cleared before the pump goes.
        unsafe { turn(own.get()) }
    }));
    let pump = client.keep(Pump { client: client.raw(), source, handle, wake })?;
    // SAFETY: nginx runs the cleanup before it frees or terminates the request.
    let cleanup = unsafe { ngx_http_cleanup_add(client.raw(), 0).as_mut() }.ok_or(Failed)?;
    cleanup.handler = Some(cancel);
    cleanup.data = std::ptr::from_ref(pump).cast_mut().cast();
    pump.handle.set(pump);
    Ok(Rc::clone(&pump.wake))
}

unsafe extern "C" fn cancel(pump: *mut c_void) {
    // SAFETY: the pump is in the request's pool, which is still there.
    let pump = unsafe { &*pump.cast::<Pump>() };
    pump.handle.set(std::ptr::null());
    guard((), || pump.source.cancel());
}

/// # Safety
/// The pump must be null or alive.
unsafe fn turn(pump: *const Pump) {
    // SAFETY: the reference taken here keeps the request, and the pump in it, until it is given
    // back. A terminated request is freed by a posted handler, whatever its count.
    unsafe {
        let Some(pump) = pump.as_ref() else { return };
        let (r, connection) = (pump.client, (*pump.client).connection);
        let client = Request::from_raw(r);
        client.hold();
        let progress = guard(Err(Failed), || pump.source.pump(client));
        match progress.ok().filter(|_| bits::connection::error(connection) == 0) {
            Some(Progress::NotOurs) => {}
            Some(Progress::Waiting) => wait(client),
            Some(Progress::Yielding) => {
                wait(client);
                pump.wake.cancel();
                pump.wake.post_next();
            }
            Some(Progress::Complete) => {
                bits::request::set_buffered(r, bits::request::buffered(r) & !BUFFERED_HERE);
                ngx_http_finalize_request(r, Status::NGX_OK.0);
            }
            None => ngx_http_finalize_request(r, Status::NGX_ERROR.0),
        }
        ngx_http_finalize_request(r, Status::NGX_DONE.0);
        ngx_http_run_posted_requests(connection);
    }
}

/// Takes the request's write events from nginx's writer, which would count the wait for an origin
/// against the client's `send_timeout`.
fn wait(client: &Request) {
    let (r, settings) = (client.raw(), client.core_location());
    // SAFETY: the request and its connection are alive.
    unsafe {
        let write = (*(*r).connection).write;
        (*r).write_event_handler = Some(writable);
        // A delayed event's timer is `limit_rate`'s.
        if bits::event::delayed(write) == 0 {
            if bits::event::ready(write) == 0 {
                ngx_add_timer(write, settings.send_timeout);
            } else {
                timer::stop(write);
            }
        }
        if ngx_handle_write_event(write, settings.send_lowat) != Status::NGX_OK.0 {
            ngx_http_finalize_request(r, Status::NGX_ERROR.0);
        }
    }
}

unsafe extern "C" fn writable(r: *mut ngx_http_request_t) {
    // SAFETY: nginx passes a live request, which is not used after it is finalised.
    unsafe {
        let (client, connection) = (Request::from_raw(r), (*r).connection);
        if bits::event::timedout((*connection).write) != 0 {
            client.log().info(format_args!("client timed out"));
            bits::connection::set_timedout(connection, 1);
            ngx_http_finalize_request(r, NGX_HTTP_REQUEST_TIME_OUT as ngx_int_t);
        } else if let Some(pump) = client.kept::<Pump>() {
            pump.wake.post();
        }
    }
}

impl Request {
    /// Keeps nginx from closing the request when its own upstream finishes, until `Complete`.
    pub fn stay_open(&self) {
        let r = self.raw();
        // SAFETY: a plain field of a live request.
        unsafe { bits::request::set_buffered(r, bits::request::buffered(r) | BUFFERED_HERE) };
    }

    /// Whether the connection has failed or the client has gone.
    pub fn is_abandoned(&self) -> bool {
        // SAFETY: the connection outlives the request.
        unsafe { bits::connection::error(self.fields().connection) != 0 }
    }

    /// Whether the filters must be left alone until a thread or `limit_rate` is done.
    pub fn is_paused(&self) -> bool {
        // SAFETY: the connection outlives the request.
        unsafe {
            bits::request::aio(self.raw()) | bits::event::delayed((*self.fields().connection).write)
                != 0
        }
    }

    /// Whether the client has all it can take; a write event will follow.
    pub fn is_congested(&self) -> bool {
        // SAFETY: the connection outlives the request.
        unsafe {
            let connection = self.fields().connection;
            let write = (*connection).write;
            self.is_paused()
                || bits::event::ready(write) == 0
                || bits::event::posted(write) != 0
                || (*connection).data != self.raw().cast()
        }
    }

    /// Whether the filters have been stopped with something left to send.
    pub fn has_backlog(&self) -> bool {
        // SAFETY: the connection outlives the request.
        let buffered = unsafe {
            bits::request::buffered(self.raw()) & !BUFFERED_HERE
                | bits::connection::buffered(self.fields().connection)
        };
        buffered != 0 || !self.fields().postponed.is_null()
    }

    /// Whether no filter holds a buffer that it was given.
    pub(in crate::nginx) fn filters_hold_nothing(&self) -> bool {
        let fields = self.fields();
        // SAFETY: the connection outlives the request.
        let buffered = unsafe {
            bits::request::buffered(self.raw()) & !BUFFERED_HERE
                | bits::connection::buffered(fields.connection) & FRAMES_QUEUED
        };
        buffered == 0 && fields.out.is_null() && fields.postponed.is_null()
    }
}
