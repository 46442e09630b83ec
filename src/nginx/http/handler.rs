//! Handlers that answer a request, at once or after a wait.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use nginx_sys::*;

use crate::nginx::core::panic::guard;
use crate::nginx::{Conf, ConfResult, Failed, Request, Result, Status, StatusExt, bits};

/// Code that nginx calls with a request.
pub trait Handler {
    fn handle(request: &Request) -> Result<Status>;
}

unsafe extern "C" fn handle<H: Handler>(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request.
    let request = unsafe { Request::from_raw(r) };
    guard(Err(Failed), || H::handle(request)).unwrap_or(Status::INTERNAL_ERROR).0
}

impl Conf {
    /// Makes `H` answer the requests of the location being read.
    pub fn set_content_handler<H: Handler>(&mut self) {
        // SAFETY: a plain field of the location being read.
        unsafe { (*self.core_location()).handler = Some(handle::<H>) };
    }

    /// While a `limit_except` block is merged, makes `H` answer its requests. nginx gives such a
    /// block no handler, so a client that passed its checks would be served files.
    pub fn keep_handler_in_limit_except<H: Handler>(&mut self) {
        // SAFETY: the location being merged is alive.
        if unsafe { bits::location::lmt_excpt(self.core_location()) } != 0 {
            self.set_content_handler::<H>();
        }
    }

    /// Shows every request to `H` after access checks; `Status::NGX_DECLINED` passes it on.
    ///
    /// Call it from `Feature::configured`, and only if the configuration needs it.
    pub fn add_precontent_handler<H: Handler>(&mut self) -> ConfResult {
        let phase = ngx_http_phases_NGX_HTTP_PRECONTENT_PHASE as usize;
        // SAFETY: the phase's array holds handlers, and exists by postconfiguration.
        unsafe {
            let place = ngx_array_push(&raw mut (*self.core_main()).phases[phase].handlers);
            *place.cast::<ngx_http_handler_pt>().as_mut().ok_or(Failed)? = Some(handle::<H>);
        }
        Ok(())
    }
}

impl Request {
    /// Makes `H` answer this request in place of its location's handler.
    pub fn divert<H: Handler>(&self) {
        // SAFETY: a plain field of a live request.
        unsafe { (*self.raw()).content_handler = Some(handle::<H>) };
    }

    pub fn discard_body(&self) -> Status {
        // SAFETY: the request is alive.
        Status(unsafe { ngx_http_discard_request_body(self.raw()) })
    }

    /// Sends a whole response. A content handler returns the result.
    pub fn reply(&self, status: u16, content_type: &str, body: &[u8]) -> Result<Status> {
        let discarded = self.discard_body();
        if discarded != Status::NGX_OK {
            return Ok(discarded);
        }
        let body = self.pool().copy(body)?.as_ptr_range();
        let buffer = self.pool().zeroed::<ngx_buf_t>()?;
        self.set_status(status);
        self.set_content_type(content_type.as_bytes())?;
        self.set_content_length(Some((body.end as usize - body.start as usize) as u64));

        // SAFETY: the buffer and its bytes are in the request's pool.
        unsafe {
            let sent = Status(ngx_http_send_header(self.raw()));
            if sent == Status::NGX_ERROR || sent.0 > 0 || self.is_header_only() {
                return Ok(sent);
            }
            ((*buffer).pos, (*buffer).last) = (body.start.cast_mut(), body.end.cast_mut());
            bits::buffer::set_memory(buffer, (!body.is_empty()).into());
            bits::buffer::set_sync(buffer, body.is_empty().into());
            bits::buffer::set_last_buf(buffer, self.is_main().into());
            bits::buffer::set_last_in_chain(buffer, 1);
            let mut chain = ngx_chain_t { buf: buffer, next: null_mut() };
            Ok(Status(ngx_http_output_filter(self.raw(), &mut chain)))
        }
    }

    /// Keeps the request open after its content handler returns `Status::NGX_DONE`.
    pub fn suspend(&self) -> Result<Suspended> {
        unsafe extern "C" fn forget(data: *mut c_void) {
            // SAFETY: `data` points at the handle in the request's pool, which is still there.
            unsafe { (*data.cast::<Rc<Cell<*mut ngx_http_request_t>>>()).set(null_mut()) };
        }

        let handle = Rc::new(Cell::new(self.raw()));
        let in_pool = self.pool().place(Rc::clone(&handle))?;
        // SAFETY: nginx runs the cleanup before it frees or terminates the request.
        unsafe {
            let cleanup = ngx_http_cleanup_add(self.raw(), 0).as_mut().ok_or(Failed)?;
            cleanup.handler = Some(forget);
            cleanup.data = std::ptr::from_mut(in_pool).cast();
            self.hold();
        }
        Ok(Suspended(handle))
    }

    /// Takes a reference to the request, which one more `ngx_http_finalize_request` gives back.
    #[inline]
    pub(in crate::nginx) fn hold(&self) {
        let main = self.fields().main;
        // SAFETY: the main request outlives this one.
        unsafe { bits::request::set_count(main, bits::request::count(main) + 1) };
    }
}

/// A request waiting for its answer. nginx may end it meanwhile, as when an HTTP/2 client resets.
#[must_use = "the request stays open until it is resumed"]
pub struct Suspended(Rc<Cell<*mut ngx_http_request_t>>);

impl Suspended {
    /// Finishes the request with what `answer` returns, unless it has ended.
    ///
    /// Call it from a timer or another event, never from the handler that suspended the request.
    /// `answer` may suspend it again and return `Status::NGX_DONE`.
    pub fn resume(self, answer: impl FnOnce(&Request) -> Result<Status>) {
        let r = self.0.replace(null_mut());
        if r.is_null() {
            return;
        }
        // SAFETY: the cleanup has not run, so the request is alive, and `suspend` holds it.
        unsafe {
            let connection = (*r).connection;
            let code = guard(Err(Failed), || answer(Request::from_raw(r)));
            ngx_http_finalize_request(r, code.unwrap_or(Status::INTERNAL_ERROR).0);
            ngx_http_run_posted_requests(connection);
        }
    }
}
