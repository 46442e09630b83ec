//! Changes, for one attempt, when nginx sends an expired entry.

use std::cell::Cell;

use nginx_sys::*;

use crate::nginx::cache::Entry;
use crate::nginx::{Failed, Request, Result, bits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StaleUse {
    /// As with `proxy_cache_use_stale off` and no background update.
    Never,
    /// As with `proxy_cache_background_update on`.
    WhileUpdating,
    /// As with `proxy_cache_use_stale http_500 http_502 http_503 http_504`.
    OnServerError,
}

/// A changed copy of the upstream's settings, and the original. nginx may tell kept-alive
/// connections apart by the settings' address, so the copy is taken out before one is sought or kept.
#[derive(Default)]
pub struct StaleOverride(Cell<Option<[*mut ngx_http_upstream_conf_t; 2]>>);

impl StaleOverride {
    pub fn set(&self, request: &Request, how: StaleUse) -> Result {
        const SERVER_ERRORS: u32 = NGX_HTTP_UPSTREAM_FT_HTTP_500
            | NGX_HTTP_UPSTREAM_FT_HTTP_502
            | NGX_HTTP_UPSTREAM_FT_HTTP_503
            | NGX_HTTP_UPSTREAM_FT_HTTP_504;
        self.lift(request);
        let copy = request.pool().place(*request.upstream_conf().ok_or(Failed)?)?;
        match how {
            StaleUse::Never => (copy.cache_use_stale, copy.cache_background_update) = (0, 0),
            StaleUse::WhileUpdating => copy.cache_background_update = 1,
            StaleUse::OnServerError => copy.cache_use_stale |= SERVER_ERRORS as ngx_uint_t,
        }
        let copy = std::ptr::from_mut(copy);
        // SAFETY: the request has an upstream, and the copy is in its pool.
        let original = unsafe { (&raw mut (*request.fields().upstream).conf).replace(copy) };
        self.0.set(Some([copy, original]));
        Ok(())
    }

    pub fn lift(&self, request: &Request) {
        // SAFETY: an upstream is in its request's pool.
        if let Some(upstream) = unsafe { request.fields().upstream.as_mut() }
            && let Some([copy, original]) = self.0.take()
            && upstream.conf == copy
        {
            upstream.conf = original;
        }
    }
}

impl Entry<'_> {
    /// Sets whether nginx sends the expired entry when the origin does not answer, beyond what
    /// `proxy_cache_use_stale` asks for.
    pub fn set_stale_on_error(self, is_allowed: bool) {
        // SAFETY: the entry is alive.
        unsafe { bits::cache::set_stale_error(self.raw(), is_allowed.into()) };
    }
}
