//! Changes to the request that an upstream is about to be sent.

use nginx_sys::*;

use crate::nginx::{Request, bits, string};

const IGNORED_HEADERS: u32 = NGX_HTTP_UPSTREAM_IGN_XA_REDIRECT
    | NGX_HTTP_UPSTREAM_IGN_XA_EXPIRES
    | NGX_HTTP_UPSTREAM_IGN_XA_LIMIT_RATE
    | NGX_HTTP_UPSTREAM_IGN_XA_BUFFERING
    | NGX_HTTP_UPSTREAM_IGN_XA_CHARSET
    | NGX_HTTP_UPSTREAM_IGN_SET_COOKIE;

impl Request {
    /// Keeps what the origin answers, or its failure to answer, out of the cache.
    pub fn do_not_store(&self) {
        // SAFETY: a plain field of the request's upstream.
        unsafe { self.fields().upstream.as_mut().map(|it| bits::upstream::set_cacheable(it, 0)) };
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
