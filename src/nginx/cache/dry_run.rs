//! A request taken as far as its cache key, and no further.
//!
//! It is a subrequest that nginx never runs. Within one call it is given another server and URL,
//! and put through `rewrite`, the choice of a location and the set-up of its upstream. No other
//! module's handler sees it, it sends nothing, and it leaves the cache as it was.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::{fn_addr_eq, null_mut};

use nginx_sys::*;

use crate::nginx::cache::lookup;
use crate::nginx::cache::{Entry, Zone};
use crate::nginx::core::panic::guard;
use crate::nginx::http::server;
use crate::nginx::upstream::UpstreamHandlers;
use crate::nginx::{Failed, Request, Result, Status, StatusExt, bits, bytes, string};

/// What a client would ask for.
pub struct DryRunUrl<'a> {
    pub is_secure: bool,
    pub authority: &'a [u8],
    pub host: &'a [u8],
    pub port: u16,
    pub path_and_query: &'a [u8],
}

pub enum Unroutable {
    NoServer,
    BadPath,
}

/// Where the configuration sends a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// `return`, or nginx itself, answers with this status.
    Answered(u16),
    /// Files, or a handler that has no cache.
    Elsewhere,
    Upstream,
}

pub struct DryRun<'r> {
    request: &'r Request,
    /// What nginx ended the request with.
    ending: &'r Cell<Option<ngx_int_t>>,
    /// The variables after the rewrites.
    variables: Vec<ngx_http_variable_value_t>,
    /// What has to be put back in the client's request: its references, and what waits to be run.
    count: u32,
    posted: *mut ngx_http_posted_request_t,
}

impl<'r> DryRun<'r> {
    /// The request has the headers of `client`, but for `Host`.
    pub fn new(client: &'r Request) -> Result<Self> {
        let (main, pool) = (client.fields().main, client.pool());
        let ending: &Cell<Option<ngx_int_t>> = pool.place(Cell::default())?;
        let data = std::ptr::from_ref(ending).cast_mut().cast();
        let callback =
            pool.place(ngx_http_post_subrequest_t { handler: Some(record_ending), data })?;
        let count = client.core_main().variables.nelts;
        let values = pool.allocate::<ngx_http_variable_value_t>(count)?;
        // SAFETY: the client's request is alive, and the subrequest is in its pool. It is posted to
        // a list that is never run. As it is not the connection's active request, to end it only
        // posts its parent there. With `post_action` and `header_only`, `return` sends nothing.
        unsafe {
            values.write_bytes(0, count);
            let (mut r, count) = (null_mut(), bits::request::count(main));
            let posted = std::mem::replace(&mut (*main).posted_requests, null_mut());
            let flags = NGX_HTTP_SUBREQUEST_BACKGROUND as ngx_uint_t;
            let mut uri = string(b"/");
            let created =
                ngx_http_subrequest(client.raw(), &mut uri, null_mut(), &mut r, callback, flags);
            Status(created).ok().inspect_err(|_| (*main).posted_requests = posted)?;

            (*r).variables = values;
            (*r).headers_in.content_length_n = -1;
            bits::request::set_post_action(r, 1);
            bits::request::set_header_only(r, 1);
            bits::request::set_background(r, 0);
            bits::request::set_internal(r, 0);
            Ok(Self { request: Request::from_raw(r), ending, variables: Vec::new(), count, posted })
        }
    }

    pub fn request(&self) -> &'r Request {
        self.request
    }

    /// Gives the request its server and its URL.
    pub fn address(&self, target: &DryRunUrl) -> Result<Option<Unroutable>> {
        let (request, r, pool) = (self.request, self.request.raw(), self.request.pool());
        let (host, path) = (pool.copy(target.host)?, pool.copy(target.path_and_query)?);
        let Some(server) = server::find(request, host, target.port) else {
            return Ok(Some(Unroutable::NoServer));
        };
        // These would be the status connection's.
        self.assume("scheme", if target.is_secure { b"https" } else { b"http" });
        self.assume("https", if target.is_secure { b"on" } else { b"" });
        self.assume("server_port", pool.copy(target.port.to_string().as_bytes())?);

        let line = pool.zeroed::<ngx_table_elt_t>()?;
        // SAFETY: all that the request is given is in its pool or the configuration's.
        unsafe {
            ((*r).srv_conf, (*r).loc_conf) = ((*(*server).ctx).srv_conf, (*(*server).ctx).loc_conf);
            (*line).hash = 1;
            ((*line).key, (*line).value) = (string(b"Host"), string(pool.copy(target.authority)?));
            ((*r).headers_in.host, (*r).headers_in.server) = (line, string(host));
            let path = path.as_ptr_range();
            ((*r).uri_start, (*r).uri_end) = (path.start.cast_mut(), path.end.cast_mut());
            let is_valid = ngx_http_parse_uri(r) == 0 && ngx_http_process_request_uri(r) == 0;
            Ok((!is_valid).then_some(Unroutable::BadPath))
        }
    }

    /// Fixes the value of a variable, if the configuration reads it.
    fn assume(&self, name: &str, text: &'r [u8]) {
        // SAFETY: the arrays are of one length. These bit fields lead their structure, where
        // bindgen places them correctly.
        unsafe {
            let known = self.request.core_main().variables.as_slice::<ngx_http_variable_t>();
            if let Some(index) = known.iter().position(|it| bytes(it.name) == name.as_bytes()) {
                let value = &mut (*self.request.variables())[index];
                value.data = text.as_ptr().cast_mut();
                value.set_len(text.len() as u32);
                value.set_valid(1);
            }
        }
    }

    /// Runs the rewrites, finds the location, and has its `proxy_pass` set up an upstream.
    pub fn route(&mut self, handlers: &UpstreamHandlers) -> Destination {
        let (request, r) = (self.request, self.request.raw());
        let answered = |code: Status| match code.0 {
            100..=999 => Destination::Answered(code.0 as u16),
            0 => Destination::Answered(request.status()),
            _ => Destination::Answered(500),
        };
        if let Some(code) = self.rewrite(handlers) {
            return answered(code);
        }
        let handler = request.fields().content_handler.and(lookup::of_location(request).0);
        let Some(handler) = handler.filter(|_| handlers.includes(handler)) else {
            return Destination::Elsewhere;
        };
        // SAFETY: the handler is a stock one, and nginx starts no upstream while `aio` is set.
        unsafe {
            self.variables = (*request.variables()).to_vec();
            bits::request::set_aio(r, 1);
            let code = Status(handler(r));
            bits::request::set_aio(r, 0);
            let is_set_up = code == Status::NGX_DONE && !(*r).upstream.is_null();
            if is_set_up { Destination::Upstream } else { answered(code) }
        }
    }

    /// The phases up to the access checks. Returns what ended the request, if anything did.
    fn rewrite(&self, handlers: &UpstreamHandlers) -> Option<Status> {
        type Checker =
            unsafe extern "C" fn(*mut ngx_http_request_t, *mut ngx_http_phase_handler_t) -> isize;
        let (r, core) = (self.request.raw(), self.request.core_main());
        // SAFETY: the engine's steps are taken in nginx's own order. The rewrite module, as the
        // first stock module with a handler for its phase, leads that phase's list.
        unsafe {
            let listed = &core.phases[ngx_http_phases_NGX_HTTP_REWRITE_PHASE as usize].handlers;
            let stock = listed.as_slice::<ngx_http_handler_pt>().first().copied().flatten();
            (*r).phase_handler = core.phase_engine.server_rewrite_index as ngx_int_t;
            while self.ending.get().is_none() {
                let step = core.phase_engine.handlers.offset((*r).phase_handler);
                let checker = (*step).checker?;
                let is = |other: Checker| fn_addr_eq(checker, other);
                if is(ngx_http_core_find_config_phase) || is(ngx_http_core_post_rewrite_phase) {
                    checker(r, step);
                } else if is(ngx_http_core_rewrite_phase) {
                    if let Some((handler, stock)) = (*step).handler.zip(stock)
                        && handlers.has_rewrite
                        && fn_addr_eq(handler, stock)
                    {
                        self.ending
                            .set(Some(handler(r)).filter(|&it| it != Status::NGX_DECLINED.0));
                    }
                    (*r).phase_handler += 1;
                } else {
                    break;
                }
            }
        }
        self.ending.get().map(Status)
    }

    pub fn server_name(&self) -> &'static [u8] {
        // SAFETY: the core module is always there.
        unsafe {
            let server = *self.request.fields().srv_conf.add(ngx_http_core_module.ctx_index);
            bytes((*server.cast::<ngx_http_core_srv_conf_t>()).server_name)
        }
    }

    pub fn location_name(&self) -> &'static [u8] {
        // SAFETY: the name lives with the configuration.
        unsafe { bytes(self.request.core_location().name) }
    }

    fn settings(&self) -> Option<&'static ngx_http_upstream_conf_t> {
        // SAFETY: an upstream's settings live with the configuration.
        unsafe { self.request.fields().upstream.as_ref()?.conf.as_ref() }
    }

    /// The name of the `upstream` block, or of the host, that a miss would go to.
    pub fn upstream_name(&self) -> Option<&'r [u8]> {
        // SAFETY: a name from variables is in the request's pool, any other in the configuration's.
        unsafe {
            match self.request.fields().upstream.as_ref()?.resolved.as_ref() {
                Some(resolved) => Some(bytes(resolved.host)),
                None => Some(bytes(self.settings()?.upstream.as_ref()?.host)),
            }
        }
    }

    pub fn has_cache(&self) -> bool {
        // SAFETY: the settings are alive.
        self.settings().is_some_and(|settings| unsafe { bits::upstream_conf::cache(settings) } != 0)
    }

    pub fn is_bypassed(&self) -> bool {
        // SAFETY: the array holds complex values.
        self.settings().is_some_and(|it| unsafe { self.request.any_holds(it.cache_bypass) })
    }

    /// Whether `proxy_no_cache` holds before there is a response.
    pub fn forbids_storing(&self) -> bool {
        // SAFETY: the array holds complex values.
        self.settings().is_some_and(|it| unsafe { self.request.any_holds(it.no_cache) })
    }

    pub fn min_uses(&self) -> u64 {
        self.settings().map_or(1, |settings| settings.cache_min_uses as u64)
    }

    /// Makes the cache key and chooses the zone, as a lookup would. `None` without a cache.
    pub fn look_up(&self) -> Result<Option<Entry<'r>>> {
        let (request, r) = (self.request, self.request.raw());
        let (settings, hooks) = (self.settings().ok_or(Failed)?, lookup::of_location(request).1);
        // A hook may move on to another slice, and from that to the whole file.
        for attempt in 0..3 {
            // SAFETY: `route` has set up the upstream, and copied these variables.
            unsafe {
                (*request.variables()).copy_from_slice(&self.variables);
                hooks.iter().try_for_each(|hooks| hooks.on_start(request, attempt == 0))?;
                let Some(zone) = self.zone(settings)? else { return Ok(None) };
                Status(ngx_http_file_cache_new(r)).ok()?;
                Status((*(*r).upstream).create_key.ok_or(Failed)?(r)).ok()?;
                let entry = request.cache_entry().ok_or(Failed)?;
                if hooks.iter().all(|hooks| hooks.on_key(request, entry).is_proceed()) {
                    ngx_http_file_cache_create_key(r);
                    (*entry.raw()).file_cache = zone.0;
                    return Ok(Some(entry));
                }
            }
        }
        Err(Failed)
    }

    fn zone(&self, settings: &ngx_http_upstream_conf_t) -> Result<Option<Zone>> {
        // SAFETY: with its cache on, a location has a zone or a value that names one of `caches`.
        unsafe {
            if !self.has_cache() {
                return Ok(None);
            }
            if let Some(zone) = settings.cache_zone.as_ref() {
                return Ok(Some(Zone(zone.data.cast())));
            }
            let (r, mut name) = (self.request.raw(), ngx_str_t::empty());
            Status(ngx_http_complex_value(r, settings.cache_value, &mut name)).ok()?;
            let zones = (*(*(*r).upstream).caches).as_slice::<*mut ngx_http_file_cache_t>();
            Ok(zones.iter().map(|&zone| Zone(zone)).find(|zone| zone.name() == bytes(name)))
        }
    }
}

impl Drop for DryRun<'_> {
    fn drop(&mut self) {
        // SAFETY: nothing of the subrequest is under way, so it needs no reference.
        unsafe {
            let main = self.request.fields().main;
            bits::request::set_count(main, self.count);
            (*main).posted_requests = self.posted;
        }
    }
}

/// Keeps nginx from sending an error page for the subrequest.
unsafe extern "C" fn record_ending(
    _: *mut ngx_http_request_t,
    ending: *mut c_void,
    code: isize,
) -> isize {
    guard(Status::NGX_OK.0, || {
        // SAFETY: `new` put the cell in the request's pool.
        unsafe { (*ending.cast::<Cell<Option<ngx_int_t>>>()).set(Some(code)) };
        Status::NGX_OK.0
    })
}
