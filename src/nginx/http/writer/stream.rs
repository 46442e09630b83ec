//! A JSON reply that is made piece by piece, no faster than the client reads it.
//!
//! A reply of one piece gets a Content-Length. After each piece of a longer one, the rest of the
//! event loop has its turn.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::{Rc, Weak};
use std::time::Duration;

use nginx_sys::*;

use super::output::Output;
use crate::nginx::core::panic::guard;
use crate::nginx::event::timer::Timer;
use crate::nginx::{Failed, Request, Result, Status};

const DAY: Duration = Duration::from_secs(86_400);

pub trait Body: 'static {
    /// Appends to `out`, which holds what earlier calls appended and has not been sent.
    fn fill(&mut self, request: &Request, out: &mut Vec<u8>) -> Step;
}

pub enum Step {
    /// `out` is a piece, and more will follow.
    Send,
    /// `out` is the last piece.
    Finish,
    /// Call again in the next turn.
    Yield,
    /// Call again when this is raised.
    Wait(Rc<Signal>),
    /// `out` is the whole body of a reply with this status. If a piece has been sent, the reply is
    /// cut off instead, so that the client cannot take it for complete.
    Fail(u16),
}

/// Wakes the replies that wait for something.
#[derive(Default)]
pub struct Signal(RefCell<Vec<Weak<Stream>>>);

impl Signal {
    pub fn raise(&self) {
        self.0.take().iter().filter_map(Weak::upgrade).for_each(|stream| stream.wake.post());
    }
}

struct Stream {
    /// Null once the request has been finalized or terminated.
    request: Cell<*mut ngx_http_request_t>,
    body: RefCell<Option<Box<dyn Body>>>,
    output: RefCell<Output>,
    /// What the first call of `fill`, made before there was a stream, asked for.
    first_step: Cell<Option<Step>>,
    wake: Timer,
    /// An exiting worker waits only while a timer is set.
    keep_worker: Timer,
}

impl Request {
    /// Answers with a body. A content handler returns the result.
    #[inline]
    pub fn stream(&self, mut body: impl Body) -> Result<Status> {
        let discarded = self.discard_body();
        if discarded != Status::NGX_OK {
            return Ok(discarded);
        }
        let mut output = Output::new();
        let status = match body.fill(self, output.bytes().ok_or(Failed)?) {
            Step::Finish => 200,
            Step::Fail(status) => status,
            step => return self.begin_stream(Box::new(body), output, step),
        };
        self.pool().place(output)?.send(self, status, true)?.ok_or(Failed)
    }

    fn begin_stream(&self, body: Box<dyn Body>, output: Output, step: Step) -> Result<Status> {
        let stream = self.keep(Rc::new_cyclic(|stream: &Weak<Stream>| {
            let stream = stream.clone();
            Stream {
                request: Cell::new(self.raw()),
                body: RefCell::new(Some(body)),
                output: RefCell::new(output),
                first_step: Cell::new(None),
                wake: Timer::new(move || _ = stream.upgrade().map(Stream::woken)),
                keep_worker: Timer::new(|| {}),
            }
        }))?;
        match step {
            Step::Wait(signal) => signal.0.borrow_mut().push(Rc::downgrade(stream)),
            step => {
                stream.first_step.set(Some(step));
                stream.wake.post();
            }
        }
        stream.keep_worker.start(DAY);
        // SAFETY: nginx runs the cleanup before it frees the pool that holds the stream.
        unsafe {
            let cleanup = ngx_http_cleanup_add(self.raw(), 0).as_mut().ok_or(Failed)?;
            cleanup.handler = Some(terminated);
            cleanup.data = Rc::as_ptr(stream).cast_mut().cast();
            (*self.raw()).write_event_handler = Some(writable);
        }
        self.hold();
        Ok(Status::NGX_DONE)
    }
}

impl Stream {
    fn woken(self: Rc<Self>) {
        // SAFETY: a request that is not null is alive, and its connection outlasts its end.
        unsafe {
            if let Some(connection) = self.request.get().as_ref().map(|r| r.connection) {
                let context = (*(*connection).log).data.cast::<ngx_http_log_ctx_t>();
                (*context).current_request = self.request.get();
                self.run();
                ngx_http_run_posted_requests(connection);
            }
        }
    }

    fn run(self: Rc<Self>) {
        let r = self.request.get();
        if r.is_null() {
            return;
        }
        // SAFETY: the request is alive, and `begin_stream` holds it until this finalizes it.
        unsafe {
            let outcome = guard(Err(Failed), || self.advance(Request::from_raw(r)));
            if let Some(code) = outcome.unwrap_or(Some(Status::NGX_ERROR)) {
                self.end();
                ngx_http_finalize_request(r, code.0);
            }
        }
    }

    /// Makes and sends one piece, if it can. Returns the code that ends the request.
    fn advance(self: &Rc<Self>, request: &Request) -> Result<Option<Status>> {
        let (mut output, mut body) = (self.output.borrow_mut(), self.body.borrow_mut());
        if let Some(code) = output.flush(request) {
            return Ok(Some(code));
        } else if output.awaits_client(request)? {
            return Ok(None);
        }
        let (body, out) = body.as_mut().zip(output.bytes()).ok_or(Failed)?;
        match self.first_step.take().unwrap_or_else(|| body.fill(request, out)) {
            Step::Send => {
                if let Some(code) = output.send(request, 200, false)? {
                    return Ok(Some(code));
                } else if !output.awaits_client(request)? {
                    self.wake.post_next();
                }
            }
            Step::Finish => return output.send(request, 200, true),
            Step::Yield => self.wake.post_next(),
            Step::Wait(signal) => signal.0.borrow_mut().push(Rc::downgrade(self)),
            Step::Fail(_) if output.has_begun() => return Err(Failed),
            Step::Fail(status) => return output.send(request, status, true),
        }
        Ok(None)
    }

    fn end(&self) {
        self.request.set(null_mut());
        self.keep_worker.cancel();
        // A filter can terminate the request from inside `advance`; the pool then drops the body.
        _ = self.body.try_borrow_mut().map(|mut body| body.take());
    }
}

unsafe extern "C" fn writable(r: *mut ngx_http_request_t) {
    // SAFETY: nginx passes a live request.
    let stream = unsafe { Request::from_raw(r) }.kept::<Rc<Stream>>().cloned();
    guard(None, || stream.map(Stream::run));
}

unsafe extern "C" fn terminated(stream: *mut c_void) {
    // SAFETY: the request's pool still holds the stream.
    guard((), || unsafe { (*stream.cast::<Stream>()).end() });
}
