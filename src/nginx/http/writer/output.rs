//! One buffer of a JSON reply, lent to nginx's filters again and again.

use std::cell::RefCell;
use std::ptr::null_mut;

use nginx_sys::*;

use crate::nginx::event::timer;
use crate::nginx::{Request, Result, Status, StatusExt, bits, string};

const CONTENT_TYPE: &[u8] = b"application/json";
const MAX_SPARES: usize = 8;
const MAX_SPARE_BYTES: usize = 512 << 10;

thread_local! {
    /// Buffers of finished replies. Large ones are slow to get from the system each time.
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// It must be dropped no sooner than its request, whose filters point into it.
pub struct Output {
    bytes: Vec<u8>,
    /// Null until the header has been sent.
    buffer: *mut ngx_buf_t,
    is_lent: bool,
}

impl Output {
    #[inline]
    pub fn new() -> Self {
        let bytes = SPARES.with_borrow_mut(Vec::pop).unwrap_or_default();
        Self { bytes, buffer: null_mut(), is_lent: false }
    }

    pub fn has_begun(&self) -> bool {
        !self.buffer.is_null()
    }

    /// What is still to be sent, to append to; `None` while a filter needs the last piece.
    #[inline]
    pub fn bytes(&mut self) -> Option<&mut Vec<u8>> {
        if self.is_lent {
            // SAFETY: a lent buffer is in the request's pool.
            if unsafe { (*self.buffer).pos != (*self.buffer).last } {
                return None;
            }
            self.is_lent = false;
            self.bytes.clear();
        }
        Some(&mut self.bytes)
    }

    /// Sends the bytes, after the header if they are the first. Returns the code with which to
    /// finalize the request, unless it goes on.
    #[inline]
    pub fn send(
        &mut self,
        request: &Request,
        status: u16,
        is_last: bool,
    ) -> Result<Option<Status>> {
        let r = request.raw();
        // SAFETY: the request is alive, the buffer is in its pool, and `bytes` leaves the vector
        // alone until the filters have consumed it.
        unsafe {
            if !self.has_begun() {
                self.buffer = request.pool().zeroed()?;
                request.set_status(status);
                request.set_content_length(is_last.then_some(self.bytes.len() as u64));
                (*r).headers_out.content_type = string(CONTENT_TYPE);
                (*r).headers_out.content_type_len = CONTENT_TYPE.len();
                let sent = Status(ngx_http_send_header(r));
                if sent == Status::NGX_ERROR || sent.0 > 0 || request.is_header_only() {
                    return Ok(Some(sent));
                }
            }

            let (buffer, range) = (self.buffer, self.bytes.as_mut_ptr_range());
            buffer.write(std::mem::zeroed());
            ((*buffer).start, (*buffer).pos) = (range.start, range.start);
            ((*buffer).last, (*buffer).end) = (range.end, range.end);
            bits::buffer::set_temporary(buffer, 1);
            if is_last {
                bits::buffer::set_last_buf(buffer, request.is_main().into());
                bits::buffer::set_last_in_chain(buffer, 1);
            } else {
                // A filter that held on to the buffer for more would wait for ever.
                bits::buffer::set_flush(buffer, 1);
            }
            self.is_lent = true;
            let code = Status(ngx_http_output_filter(
                r,
                &mut ngx_chain_t { buf: buffer, next: null_mut() },
            ));
            Ok((is_last || code == Status::NGX_ERROR).then_some(code))
        }
    }

    /// Moves on what the filters hold. Returns a code as `send` does.
    pub fn flush(&mut self, request: &Request) -> Option<Status> {
        let c = request.fields().connection;
        // SAFETY: the connection and its events outlive the request.
        unsafe {
            if bits::event::timedout((*c).write) != 0 {
                request.log().info(format_args!("client timed out"));
                bits::connection::set_timedout(c, 1);
                return Some(Status::http(408));
            }
            let is_held = self.bytes().is_none() || bits::connection::buffered(c) != 0;
            let may_send = self.has_begun() && bits::event::delayed((*c).write) == 0;
            let failed = is_held
                && may_send
                && Status(ngx_http_output_filter(request.raw(), null_mut())) == Status::NGX_ERROR;
            failed.then_some(Status::NGX_ERROR)
        }
    }

    /// Whether the client must read before more is made. If so, `send_timeout` runs, and nginx
    /// calls the request's write handler when it has.
    pub fn awaits_client(&mut self, request: &Request) -> Result<bool> {
        let (c, location) = (request.fields().connection, request.core_location());
        // SAFETY: the connection and its events outlive the request.
        unsafe {
            let event = (*c).write;
            let is_delayed = bits::event::delayed(event) != 0;
            // A filter that copies what it gets gives the buffer back however slow the client is.
            let is_full = bits::connection::buffered(c) != 0 && bits::event::ready(event) == 0;
            let must_wait = self.bytes().is_none() || self.has_begun() && (is_full || is_delayed);

            // The timer belongs to `limit_rate` during a delay, and to the subrequest whose turn it is.
            if !is_delayed && (*c).data == request.raw().cast() && self.has_begun() {
                if must_wait {
                    ngx_add_timer(event, location.send_timeout);
                } else {
                    timer::stop(event);
                }
            }
            Status(ngx_handle_write_event(event, location.send_lowat)).ok()?;
            Ok(must_wait)
        }
    }
}

impl Drop for Output {
    #[inline]
    fn drop(&mut self) {
        SPARES.with_borrow_mut(|spares| {
            if spares.len() < MAX_SPARES && self.bytes.capacity() <= MAX_SPARE_BYTES {
                self.bytes.clear();
                spares.push(std::mem::take(&mut self.bytes));
            }
        });
    }
}
