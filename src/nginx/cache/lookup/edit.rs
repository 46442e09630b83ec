//! Editing a parsed response before nginx acts on it. The cache stores the original.

use std::ptr::NonNull;

use nginx_sys::*;

use crate::nginx::cache::lookup::Response;
use crate::nginx::http::headers;
use crate::nginx::{Failed, Request, Result, bits, bytes, string};

impl Response<'_> {
    /// The `X-Accel-Redirect` that nginx is about to follow.
    pub fn redirect(&self) -> Option<&[u8]> {
        // SAFETY: the upstream and its lines are in the request's pool.
        let value = unsafe { headers::value((*self.upstream()).headers_in.x_accel_redirect) };
        value.filter(|_| self.redirects())
    }

    /// Sends the redirect elsewhere.
    pub fn set_redirect(&self, location: &'static [u8]) {
        // SAFETY: as in `redirect`; nginx only reads the value.
        if let Some(line) = unsafe { (*self.upstream()).headers_in.x_accel_redirect.as_mut() } {
            line.value = string(location);
        }
    }

    /// Deletes the lines that `unwanted` picks by name and value.
    pub fn strike(&self, unwanted: impl Fn(&[u8], &[u8]) -> bool) {
        for line in self.headers().lines() {
            // SAFETY: the line is alive. nginx 1.22 acts on a deleted line whose name it knows.
            unsafe {
                if unwanted(bytes((*line).key), bytes((*line).value)) {
                    ((*line).hash, (*line).key.len) = (0, 0);
                }
            }
        }
    }

    /// Adds a line, which nginx then passes to the client as it would the origin's.
    pub fn append(&self, request: &Request, name: &'static str, value: &[u8]) -> Result {
        let value = string(request.pool().copy(value)?);
        let lowcase_key = request.pool().copy(name.as_bytes())?.as_ptr().cast_mut();
        // SAFETY: the copy of the name is ours to change, and the new line is filled at once.
        unsafe {
            let hash = ngx_hash_strlow(lowcase_key, lowcase_key, name.len());
            let line = ngx_list_push(&raw mut (*self.upstream()).headers_in.headers);
            let line = NonNull::new(line.cast::<ngx_table_elt_t>()).ok_or(Failed)?;
            line.write_bytes(0, 1);
            let line = &mut *line.as_ptr();
            (line.hash, line.lowcase_key) = (hash, lowcase_key);
            (line.key, line.value) = (string(name.as_bytes()), value);
        }
        Ok(())
    }

    /// Makes an origin's response one with an empty body, which is not stored. The connection
    /// closes with the real body unread.
    pub fn drop_body(&self) {
        if self.is_cached() {
            return;
        }
        self.do_not_store();
        // SAFETY: plain fields of the upstream, whose buffer holds the start of the body.
        unsafe {
            let upstream = self.upstream();
            (*upstream).buffer.last = (*upstream).buffer.pos;
            (*upstream).headers_in.content_length_n = 0;
            bits::response_header::set_chunked(&raw mut (*upstream).headers_in, 0);
            bits::response_header::set_connection_close(&raw mut (*upstream).headers_in, 1);
        }
    }
}
