//! A response whose header has been parsed, from the cache or from the origin.

use nginx_sys::*;

use super::Freshness;
use super::attempt::Lookup;
use crate::nginx::cache::store;
use crate::nginx::cache::{Entry, Stamp};
use crate::nginx::http::headers::{self, Headers};
use crate::nginx::{Request, bits};

pub struct Response<'r> {
    lookup: &'r Lookup,
    request: &'r Request,
    upstream: *mut ngx_http_upstream_t,
    cached: bool,
}

impl<'r> Response<'r> {
    /// # Safety
    /// The request must have an upstream.
    #[inline]
    pub(super) unsafe fn new(lookup: &'r Lookup, request: &'r Request) -> Self {
        // SAFETY: the request is alive.
        let cached = unsafe { bits::request::cached(request.raw()) } != 0;
        Self { lookup, request, upstream: request.fields().upstream, cached }
    }

    pub(in crate::nginx) fn upstream(&self) -> *mut ngx_http_upstream_t {
        self.upstream
    }

    #[inline]
    fn header(&self) -> &ngx_http_upstream_headers_in_t {
        // SAFETY: the upstream lives in the request's pool.
        unsafe { &(*self.upstream).headers_in }
    }

    #[inline]
    pub fn is_cached(&self) -> bool {
        self.cached
    }

    pub fn status(&self) -> u16 {
        self.header().status_n as u16
    }

    /// Every line, including those that `proxy_hide_header` hides. A line removed here does not
    /// reach the client, but is stored all the same.
    #[inline]
    pub fn headers(&self) -> Headers<'r> {
        // SAFETY: the upstream lives in the request's pool.
        unsafe { Headers::from_raw(&raw mut (*self.upstream).headers_in.headers) }
    }

    pub fn etag(&self) -> Option<&'r [u8]> {
        // SAFETY: the line lives in the request's pool.
        unsafe { headers::value(self.header().etag) }
    }

    pub fn last_modified(&self) -> Option<&'r [u8]> {
        // SAFETY: the line lives in the request's pool.
        unsafe { headers::value(self.header().last_modified) }
    }

    /// The length of the body: as stored, or as the origin announced it.
    #[inline]
    pub fn body_length(&self) -> Option<u64> {
        match self.request.cache_entry() {
            Some(entry) if self.cached && !self.answers_head() => Some(entry.body_length()),
            _ => self.header().content_length_n.try_into().ok(),
        }
    }

    /// When the fetch of this response began.
    #[inline]
    pub fn stamp(&self) -> Stamp {
        match self.request.cache_entry() {
            Some(entry) if self.cached => Stamp::from_date(entry.fields().date),
            _ => {
                self.lookup.stamps.get().map_or_else(|| Stamp::from_date(ngx_time()), |it| it.began)
            }
        }
    }

    /// What purges would have made of this response, had it been fetched at `stamp`.
    pub fn freshness_at(&self, stamp: Stamp) -> Freshness {
        self.lookup.judge(self.request, stamp, Some(self))
    }

    /// Whether nginx will follow an `X-Accel-Redirect`.
    pub fn redirects(&self) -> bool {
        // SAFETY: an upstream's settings live with the configuration.
        let ignored = unsafe { (*(*self.upstream).conf).ignore_headers };
        !self.header().x_accel_redirect.is_null()
            && ignored & NGX_HTTP_UPSTREAM_IGN_XA_REDIRECT as ngx_uint_t == 0
    }

    /// Whether the request to the origin held this text.
    pub fn asked_with(&self, text: &[u8]) -> bool {
        // SAFETY: the request's first buffer is in memory, and stays after it has been sent.
        unsafe {
            let Some(link) = (*self.upstream).request_bufs.as_ref() else { return false };
            let (start, last) = ((*link.buf).start, (*link.buf).last);
            let sent = std::slice::from_raw_parts(start, last.offset_from_unsigned(start));
            memchr::memmem::find(sent, text).is_some()
        }
    }

    /// Changes the status that nginx acts on and sends. The stored header keeps the origin's.
    pub fn set_status(&self, status: u16) {
        // SAFETY: plain fields of the upstream.
        unsafe {
            (*self.upstream).headers_in.status_n = status.into();
            (*self.upstream).headers_in.status_line.len = 0;
        }
    }

    /// Keeps an origin's response out of the cache.
    pub fn do_not_store(&self) {
        if !self.cached {
            // SAFETY: a plain field of the upstream.
            unsafe { bits::upstream::set_cacheable(self.upstream, 0) };
        }
    }

    /// Stores an origin's response only if its body has exactly this length.
    pub fn store_only_if_length(&self, length: u64) {
        self.lookup.store.expect(length);
    }

    /// Whether the origin was asked with HEAD, so that the entry rightly has no body.
    #[inline]
    fn answers_head(&self) -> bool {
        // SAFETY: a plain field of the upstream, set when nginx turns HEAD into GET.
        self.request.is_head() && unsafe { (*self.upstream).method.len } == 0
    }

    #[inline]
    pub(super) fn is_truncated(&self, entry: Entry) -> bool {
        match u64::try_from(self.header().content_length_n) {
            Ok(announced) => {
                entry.body_length() < announced
                    && !self.answers_head()
                    && !matches!(self.status(), 204 | 304)
            }
            Err(_) => store::contradicts_mark(entry),
        }
    }

    /// Empties a cached header, so that nginx neither copies it nor follows its redirect.
    pub(super) fn blank(&self) {
        // SAFETY: plain fields of the upstream.
        let header = unsafe { &mut (*self.upstream).headers_in };
        header.headers.part.nelts = 0;
        header.headers.part.next = std::ptr::null_mut();
        header.x_accel_redirect = std::ptr::null_mut();
    }
}
