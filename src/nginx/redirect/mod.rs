//! What remote redirects need of nginx: changing the request to a store, and its response.

mod response;
mod variables;

use nginx_sys::*;

use super::{Conf, Request, Result, bits, bytes, string};

const IGNORED_HEADERS: u32 = NGX_HTTP_UPSTREAM_IGN_XA_REDIRECT
    | NGX_HTTP_UPSTREAM_IGN_XA_EXPIRES
    | NGX_HTTP_UPSTREAM_IGN_XA_LIMIT_RATE
    | NGX_HTTP_UPSTREAM_IGN_XA_BUFFERING
    | NGX_HTTP_UPSTREAM_IGN_XA_CHARSET
    | NGX_HTTP_UPSTREAM_IGN_SET_COOKIE;

impl Conf {
    /// The `@name` of the location being merged, or of the one that holds this `if` block.
    pub fn location_label(&self) -> Option<&'static [u8]> {
        // SAFETY: the name is in the configuration's pool, or empty outside a location.
        Some(unsafe { bytes((*self.core_location()).name) }).filter(|name| name.starts_with(b"@"))
    }
}

impl Request {
    /// This request, then its parent, and so on up to the client's.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |request| {
            let parent = request.fields().parent;
            // SAFETY: a parent outlives its subrequests.
            (!parent.is_null()).then(|| unsafe { Self::from_raw(parent) })
        })
    }

    /// Turns any method but HEAD into GET, as a local `X-Accel-Redirect` does.
    pub fn become_get(&self) {
        if !self.is_head() {
            // SAFETY: plain fields of a live request.
            unsafe {
                (*self.raw()).method = NGX_HTTP_GET as ngx_uint_t;
                (*self.raw()).method_name = string(b"GET");
            }
        }
    }

    /// Makes this a request without a body, for the store and for any `error_page` after it.
    pub fn forget_body(&self) -> Result {
        unsafe extern "C" {
            fn cache_director_forget_body(
                r: *mut ngx_http_request_t,
                none: *mut ngx_http_request_body_t,
            );
        }
        // Without one, the body has been discarded or is yet to be read, which must still happen.
        if !self.fields().request_body.is_null() {
            // SAFETY: the request is alive, and a zeroed body is an empty one.
            unsafe { cache_director_forget_body(self.raw(), self.pool().zeroed()?) };
        }
        Ok(())
    }

    /// Has nginx close the upstream once the header is sent, if that announces an empty body.
    pub fn end_at_header_if_empty(&self) {
        if self.fields().headers_out.content_length_n == 0 {
            // SAFETY: a plain field of a live request.
            unsafe { bits::request::set_header_only(self.raw(), 1) };
        }
    }

    /// Has the upstream request, which is about to be built, use GET even for a HEAD.
    pub fn fetch_with_get(&self) {
        // SAFETY: a plain field of the request's upstream.
        if let Some(upstream) = unsafe { self.fields().upstream.as_mut() } {
            upstream.method = string(b"GET");
        }
    }

    /// Adds `X-Accel-*` and Set-Cookie to the location's `proxy_ignore_headers`, for good.
    ///
    /// The settings are changed in place because nginx may tell kept-alive connections apart by
    /// their address, which a copy for each request would defeat.
    pub fn ignore_upstream_orders(&self) {
        // SAFETY: the settings are this worker's own memory, and only its event loop reads them.
        unsafe {
            if let Some(upstream) = self.fields().upstream.as_ref() {
                (*upstream.conf).ignore_headers |= IGNORED_HEADERS as ngx_uint_t;
            }
        }
    }
}
