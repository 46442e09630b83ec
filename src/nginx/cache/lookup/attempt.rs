//! Starting an attempt, stopping it before the client sees anything, and starting the next.
//!
//! nginx has no call that abandons a lookup, so a stopped attempt is steered into the header
//! filters, where `intercept` comes first and swallows it. A cached response is on its way there
//! anyway. Any other is made to fail with 500, with `error_page` and the subrequest's owner kept
//! from hearing of it; nginx's own failures to read the cache arrive by the same road.

use std::cell::Cell;
use std::ptr::null_mut;

use nginx_sys::*;

use super::hooks::{self, Hooked};
use super::{Freshness, Guide, Lookups, Stamps, Verdict};
use crate::nginx::cache::lock;
use crate::nginx::cache::store::Store;
use crate::nginx::core::panic::guard;
use crate::nginx::event::shutdown::ShutdownGuard;
use crate::nginx::http::filter::NextHeader;
use crate::nginx::http::subrequest;
use crate::nginx::{Failed, Request, Result, Status, StatusExt, bits};

/// After this many entries that would not go away, the cache is bypassed and overwritten.
const MAX_REMOVALS: u16 = 3;
/// A backstop against guides that never agree; above the number of disks in a pool.
const MAX_ATTEMPTS: u16 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::nginx) enum Stage {
    /// The location's handler is setting up its upstream.
    Held,
    /// nginx is looking in the cache, and an error page would be a fault to handle.
    Looking,
    /// A guide objected, and the attempt is on its way to `intercept`.
    Stopped { verdict: Verdict, cached: bool },
    /// Nothing is to be intercepted.
    Open,
}

/// One request's lookup, across its attempts.
pub struct Lookup {
    pub(in crate::nginx) guides: &'static [&'static dyn Guide],
    pub(in crate::nginx) stage: Cell<Stage>,
    pub(in crate::nginx) hooked: Hooked,
    pub(in crate::nginx) store: Store,
    /// Those of the fetch under way.
    pub(in crate::nginx) stamps: Cell<Option<Stamps>>,
    pub(in crate::nginx) purge_met: Cell<Freshness>,
    pub(in crate::nginx) removals: Cell<u16>,
    /// Whether the exchange with the origin ended badly.
    pub(in crate::nginx) origin_failed: Cell<bool>,
    attempts: Cell<u16>,
    /// What nginx would call to go on with a lookup that waits for a lock or a read.
    resume: Cell<ngx_http_event_handler_pt>,
    before: Before,
    _presence: ShutdownGuard,
}

/// The request as it was before its first attempt.
struct Before {
    variables: *const ngx_http_variable_value_t,
    headers_out: ngx_http_headers_out_t,
    last_part_lines: usize,
    post_subrequest: *mut ngx_http_post_subrequest_t,
    err_status: ngx_uint_t,
    http_version: ngx_uint_t,
    error_page: u32,
    header_only: u32,
    keepalive: u32,
}

/// The content handler of a guided location.
pub(in crate::nginx) unsafe extern "C" fn handle(r: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request.
    let request = unsafe { Request::from_raw(r) };
    let run = || {
        // SAFETY: the request is alive. `post_action` skips the filters that stopping needs.
        if unsafe { bits::request::post_action(r) } != 0 {
            return Ok(call_location(request));
        }
        Lookup::create(request)?.attempt(request)
    };
    guard(Err(Failed), run).unwrap_or(Status::INTERNAL_ERROR).0
}

fn call_location(request: &Request) -> Status {
    let handler = request.location::<Lookups>().handler;
    // SAFETY: this is the content handler that the location had.
    handler.map_or(Status::NGX_DECLINED, |handler| Status(unsafe { handler(request.raw()) }))
}

impl Lookup {
    /// The request's newest lookup. Its upstream's callbacks can outlast an internal redirect.
    #[inline]
    pub(in crate::nginx) fn of(request: &Request) -> Option<&Self> {
        request.state::<Lookups>().or_else(|| request.kept())
    }

    fn create(request: &Request) -> Result<&Self> {
        let r = request.raw();
        // SAFETY: plain fields of a live request; the lookup is in its pool.
        unsafe {
            if let Some(parent) = request.background_update_of() {
                // It would share its parent's variables, and with them its parent's decisions.
                if let Some(lookup) = Self::of(parent) {
                    (*r).variables = lookup.fresh_variables(request)?;
                }
                subrequest::shield(request)?;
            } else if let Some(index) = request.main::<Lookups>().request_id {
                // Fixed now, so that every attempt and every slice tells the origin the same.
                ngx_http_get_indexed_variable(r, index);
            }
            let lookup = request.keep(Self {
                guides: &request.location::<Lookups>().guides,
                stage: Cell::new(Stage::Open),
                hooked: Hooked::default(),
                store: Store::default(),
                stamps: Cell::new(None),
                purge_met: Cell::new(Freshness::Current),
                removals: Cell::new(0),
                origin_failed: Cell::new(false),
                attempts: Cell::new(0),
                resume: Cell::new(None),
                _presence: ShutdownGuard::new(),
                before: Before {
                    variables: copy_variables(request, (*r).variables)?,
                    headers_out: (*r).headers_out,
                    last_part_lines: (*(*r).headers_out.headers.last).nelts,
                    post_subrequest: (*r).post_subrequest,
                    err_status: (*r).err_status,
                    http_version: (*r).http_version,
                    error_page: bits::request::error_page(r),
                    header_only: bits::request::header_only(r),
                    keepalive: bits::request::keepalive(r),
                },
            })?;
            request.point_state::<Lookups>(lookup);
            Ok(lookup)
        }
    }

    /// The variables as they were before the lookup, in the pool of `owner`.
    pub(in crate::nginx) fn fresh_variables(
        &self,
        owner: &Request,
    ) -> Result<*mut ngx_http_variable_value_t> {
        // SAFETY: `create` copied a whole array.
        unsafe { copy_variables(owner, self.before.variables) }
    }

    /// Runs the location's handler once, and returns what a content handler would.
    fn attempt(&self, request: &Request) -> Result<Status> {
        let r = request.raw();
        let attempts = self.attempts.replace(self.attempts.get() + 1);
        if attempts >= MAX_ATTEMPTS {
            request.log().alert(format_args!("the cache lookup was redone too often"));
            return Err(Failed);
        }
        self.guides.iter().try_for_each(|guide| guide.begin(request, attempts == 0))?;

        // SAFETY: the request is alive, and our caller's reference keeps it so. nginx does not
        // start an upstream while `aio` is set, which leaves it ready for our hooks.
        unsafe {
            let earlier = (*r).upstream;
            (*r).read_event_handler = Some(ngx_http_block_reading);
            self.stage.set(Stage::Held);
            bits::request::set_aio(r, 1);
            let code = call_location(request);
            if self.stage.replace(Stage::Open) != Stage::Held {
                return Ok(code);
            }
            bits::request::set_aio(r, 0);
            if code != Status::NGX_DONE || (*r).upstream == earlier {
                return Ok(code);
            }

            hooks::install(self, request, self.removals.get() >= MAX_REMOVALS)?;
            let idle: unsafe extern "C" fn(_) = ngx_http_block_reading;
            if (*r).read_event_handler.is_some_and(|now| std::ptr::fn_addr_eq(now, idle)) {
                self.start(request);
            } else if let Some(body) = (*r).request_body.as_mut() {
                body.post_handler = Some(start_after_body);
            }
            Ok(code)
        }
    }

    fn start(&self, request: &Request) {
        self.muffle(request, Stage::Looking);
        self.step(request, ngx_http_upstream_init);
    }

    /// Lets nginx take the lookup further. The caller holds a reference to the request.
    fn step(&self, request: &Request, proceed: unsafe extern "C" fn(*mut ngx_http_request_t)) {
        let r = request.raw();
        // SAFETY: `proceed` is nginx's own next step for this request, which outlasts it.
        unsafe {
            subrequest::scoped(request, || proceed(r));
            let Some(entry) = request.cache_entry() else { return };
            if self.stage.get() == Stage::Looking
                && bits::cache::waiting(entry.1) | bits::cache::reading(entry.1) != 0
            {
                let ours: unsafe extern "C" fn(_) = resume;
                let nginxs = (*r).write_event_handler.replace(ours);
                if !nginxs.is_some_and(|handler| std::ptr::fn_addr_eq(handler, ours)) {
                    self.resume.set(nginxs);
                }
                lock::shorten(entry);
            }
        }
    }

    /// Keeps `error_page` and a subrequest's owner from hearing of a failure.
    fn muffle(&self, request: &Request, stage: Stage) {
        self.stage.set(stage);
        // SAFETY: plain fields of a live request.
        unsafe {
            bits::request::set_error_page(request.raw(), 1);
            (*request.raw()).post_subrequest = null_mut();
        }
    }

    /// Lets the attempt take its course.
    pub(in crate::nginx) fn open(&self, request: &Request) {
        if self.stage.replace(Stage::Open) != Stage::Open {
            // SAFETY: plain fields of a live request.
            unsafe {
                bits::request::set_error_page(request.raw(), self.before.error_page);
                (*request.raw()).post_subrequest = self.before.post_subrequest;
            }
        }
    }

    /// Marks the attempt for `intercept`. Unless the response is `cached`, the hook must fail.
    pub(in crate::nginx) fn stop(&self, request: &Request, verdict: Verdict, cached: bool) {
        self.muffle(request, Stage::Stopped { verdict, cached });
    }

    /// Closes the stopped attempt and puts the request back as it was.
    fn rewind(&self, request: &Request) {
        let (r, before) = (request.raw(), &self.before);
        // SAFETY: the request is alive. An upstream's cleanup gives back one reference. Header
        // lines are only ever appended, so the old list is a prefix of the present one.
        unsafe {
            if let Some(&Some(close)) = (*(*r).upstream).cleanup.as_ref() {
                request.hold();
                close(r.cast());
            }
            if let Some(entry) = request.cache_entry() {
                entry.release();
            }
            (*r).headers_out = before.headers_out;
            (*before.headers_out.headers.last).nelts = before.last_part_lines;
            (*before.headers_out.headers.last).next = null_mut();
            (*r).err_status = before.err_status;
            (*r).http_version = before.http_version;
            (*r).write_event_handler = Some(ngx_http_request_empty_handler);
            bits::request::set_header_only(r, before.header_only);
            bits::request::set_keepalive(r, before.keepalive);
            bits::request::set_cached(r, 0);
        }
        self.open(request);
    }
}

/// The first header filter.
#[inline]
pub(in crate::nginx) fn intercept(request: &Request, next: NextHeader) -> Status {
    match request.state::<Lookups>() {
        Some(lookup) if lookup.stage.get() != Stage::Open => swallow(lookup, request, next),
        _ => next.call(request),
    }
}

#[cold]
fn swallow(lookup: &Lookup, request: &Request, next: NextHeader) -> Status {
    let r = request.raw();
    // SAFETY: the request is alive. The reference that its upstream took passes to `redo`: nginx
    // keeps it when sending from the cache returns NGX_DONE, and drops it after an error page.
    unsafe {
        match lookup.stage.get() {
            // The location's handler has no upstream, and answers by itself.
            Stage::Held => {
                bits::request::set_aio(r, 0);
                lookup.stage.set(Stage::Open);
            }
            Stage::Looking => hooks::explain(lookup, request),
            Stage::Stopped { .. } | Stage::Open => {}
        }
        let Stage::Stopped { cached, .. } = lookup.stage.get() else { return next.call(request) };
        if ngx_http_post_request(r, null_mut()) != Status::NGX_OK.0 {
            lookup.open(request);
            return Status::NGX_ERROR;
        }
        if !cached {
            request.hold();
        }
        bits::request::set_header_only(r, 1);
        (*r).write_event_handler = Some(redo);
    }
    Status::NGX_DONE
}

/// Runs `body` on the request's lookup and finalises the request with the result.
///
/// # Safety
/// The request must be alive, with a reference to give back.
unsafe fn finalize_with(
    r: *mut ngx_http_request_t,
    body: impl FnOnce(&Lookup, &Request) -> Result<Status>,
) {
    // SAFETY: the caller vouches for the request, which is not used after it is finalised.
    unsafe {
        let request = Request::from_raw(r);
        let code = guard(Err(Failed), || body(Lookup::of(request).ok_or(Failed)?, request));
        ngx_http_finalize_request(r, code.unwrap_or(Status::INTERNAL_ERROR).0);
    }
}

unsafe extern "C" fn redo(r: *mut ngx_http_request_t) {
    // SAFETY: `swallow` left a reference for this.
    unsafe {
        finalize_with(r, |lookup, request| {
            let stage = lookup.stage.get();
            lookup.rewind(request);
            match stage {
                Stage::Stopped { verdict: Verdict::Fail(status), .. } => {
                    return Ok(Status::http(status));
                }
                Stage::Stopped { verdict: Verdict::Abort, .. } => return Ok(Status::NGX_ERROR),
                _ => {}
            }
            if bits::request::reading_body(r) != 0 {
                request.log().error(format_args!(
                    "cannot redo the cache lookup of a request whose body is still arriving, \
                     turn \"proxy_request_buffering\" on where such requests are cached"
                ));
                return Err(Failed);
            }
            (*r).variables = lookup.fresh_variables(request)?;
            lookup.attempt(request)
        });
    }
}

unsafe extern "C" fn resume(r: *mut ngx_http_request_t) {
    // SAFETY: nginx passes a live request, and the reference taken here is given back.
    unsafe {
        Request::from_raw(r).hold();
        finalize_with(r, |lookup, request| {
            lookup.step(request, lookup.resume.get().ok_or(Failed)?);
            Ok(Status::NGX_DONE)
        });
    }
}

unsafe extern "C" fn start_after_body(r: *mut ngx_http_request_t) {
    // SAFETY: nginx passes a live request, and the reference taken here is given back.
    unsafe {
        Request::from_raw(r).hold();
        finalize_with(r, |lookup, request| {
            lookup.start(request);
            Ok(Status::NGX_DONE)
        });
    }
}

/// # Safety
/// `variables` must be a request's whole array.
#[inline]
unsafe fn copy_variables(
    owner: &Request,
    variables: *const ngx_http_variable_value_t,
) -> Result<*mut ngx_http_variable_value_t> {
    // SAFETY: every request's array has one value for each indexed variable.
    unsafe {
        let core = *owner.fields().main_conf.add(ngx_http_core_module.ctx_index);
        let count = (*core.cast::<ngx_http_core_main_conf_t>()).variables.nelts;
        let copy = owner.pool().allocate::<ngx_http_variable_value_t>(count)?;
        copy.copy_from_nonoverlapping(variables, count);
        Ok(copy)
    }
}
