//! Recognises the content handlers of `proxy_pass` and its kin, and finds their settings.
//!
//! Only these are known to do nothing but set up an upstream, so only these can be held back, run
//! twice, or run in a dry run. Any other handler may redirect, or answer by itself.

use std::ffi::CStr;
use std::mem::offset_of;
use std::ptr::null_mut;

use nginx_sys::*;

use crate::nginx::{Conf, ConfError, ConfResult, Failed, bits, bytes, string};

/// Each stock module, the prefix of its directives, and whether it can have a cache.
const PROTOCOLS: [(&CStr, &str, bool); 5] = [
    (c"ngx_http_proxy_module", "proxy", true),
    (c"ngx_http_fastcgi_module", "fastcgi", true),
    (c"ngx_http_uwsgi_module", "uwsgi", true),
    (c"ngx_http_scgi_module", "scgi", true),
    (c"ngx_http_grpc_module", "grpc", false),
];

/// The handlers of the stock upstream modules, and whether there is a rewrite module.
pub struct UpstreamHandlers {
    protocols: Vec<Protocol>,
    pub(in crate::nginx) has_rewrite: bool,
}

struct Protocol {
    handler: usize,
    can_cache: bool,
    ctx_index: usize,
    /// Where the module's private location configuration holds its `ngx_http_upstream_conf_t`.
    offset: usize,
}

/// The merged `proxy_*` settings of a location, or their counterparts for another protocol.
#[derive(Clone, Copy)]
pub struct UpstreamSettings<'c>(&'c ngx_http_upstream_conf_t, bool);

impl UpstreamHandlers {
    /// nginx does not export these handlers, so each directive is read into a scratch location.
    pub fn learn(conf: &mut Conf) -> ConfResult<Self> {
        // SAFETY: the cycle lists its modules, each of which has a name.
        let find = |name: &CStr| unsafe {
            let cycle = &*(*conf.raw()).cycle;
            let modules = std::slice::from_raw_parts(cycle.modules, cycle.modules_n);
            modules.iter().map(|&module| &*module).find(|it| CStr::from_ptr(it.name) == name)
        };
        let mut protocols = Vec::new();
        for (module, prefix, can_cache) in PROTOCOLS {
            let Some(module) = find(module) else { continue };
            // SAFETY: this is a stock module, with the directives that it is known to have.
            let handler = unsafe { handler_of(conf, module, &format!("{prefix}_pass")) }?;
            let timeout = command(module, &format!("{prefix}_connect_timeout"))?.offset;
            let offset = timeout - offset_of!(ngx_http_upstream_conf_t, connect_timeout);
            protocols.push(Protocol { handler, can_cache, ctx_index: module.ctx_index, offset });
        }
        Ok(Self { protocols, has_rewrite: find(c"ngx_http_rewrite_module").is_some() })
    }

    fn protocol(&self, handler: ngx_http_handler_pt) -> Option<&Protocol> {
        self.protocols.iter().find(|it| Some(it.handler) == handler.map(|it| it as usize))
    }

    /// Whether this is the handler of a protocol that can have a cache.
    pub(in crate::nginx) fn includes(&self, handler: ngx_http_handler_pt) -> bool {
        self.protocol(handler).is_some_and(|protocol| protocol.can_cache)
    }

    /// The settings that this handler has in the location being merged, if it is a stock upstream's.
    pub(in crate::nginx) fn settings<'c>(
        &self,
        conf: &'c Conf,
        handler: ngx_http_handler_pt,
    ) -> Option<UpstreamSettings<'c>> {
        let Protocol { ctx_index, offset, can_cache, .. } = *self.protocol(handler)?;
        // SAFETY: the offset is that of the settings in this module's location configuration.
        let settings =
            unsafe { &*(*conf.blocks().loc_conf.add(ctx_index)).byte_add(offset).cast() };
        Some(UpstreamSettings(settings, can_cache))
    }
}

impl UpstreamSettings<'_> {
    /// Whether the location has a `proxy_cache` other than `off`.
    pub fn has_cache(self) -> bool {
        // SAFETY: the settings are alive.
        self.1 && unsafe { bits::upstream_conf::cache(self.0) } != 0
    }

    /// Whether `proxy_hide_header` applies to this header, whose name must be in lower case.
    pub fn hides_header(self, name: &str) -> bool {
        let (hash, data) = (&self.0.hide_headers_hash, name.as_ptr().cast_mut());
        // SAFETY: nginx only reads the table and the name.
        !hash.buckets.is_null()
            && unsafe {
                let key = ngx_hash_key(data, name.len());
                !ngx_hash_find(std::ptr::from_ref(hash).cast_mut(), key, data, name.len()).is_null()
            }
    }
}

fn command<'m>(module: &'m ngx_module_t, name: &str) -> Result<&'m ngx_command_t, Failed> {
    // SAFETY: a module's static array of commands ends with one that has no name.
    unsafe {
        let commands = (0..).map(|index| &*module.commands.add(index));
        let mut commands = commands.take_while(|command| command.name.len != 0);
        commands.find(|command| bytes(command.name) == name.as_bytes()).ok_or(Failed)
    }
}

/// # Safety
/// The module must be an HTTP module with this directive, which given a variable only sets its
/// location's handler and compiles a script.
unsafe fn handler_of(conf: &Conf, module: &ngx_module_t, name: &str) -> ConfResult<usize> {
    let command = command(module, name)?;
    // SAFETY: an HTTP module's context holds its callbacks.
    let settings = unsafe {
        (*module.ctx.cast::<ngx_http_module_t>()).create_loc_conf.ok_or(Failed)?(conf.raw())
    };
    let settings = std::ptr::NonNull::new(settings).ok_or(Failed)?;

    let core = conf.pool().zeroed::<ngx_http_core_loc_conf_t>()?;
    // SAFETY: the scratch location is ours, and nginx has numbered its modules.
    let mut locations = unsafe {
        (*core).name = string(b"-");
        let mut locations = vec![null_mut(); ngx_http_max_module];
        locations[ngx_http_core_module.ctx_index] = core.cast();
        locations
    };
    let mut blocks = ngx_http_conf_ctx_t { loc_conf: locations.as_mut_ptr(), ..*conf.blocks() };
    let mut words = [string(name.as_bytes()), string(b"$uri")];
    // SAFETY: the directive sees a copy of the parser, whose words and location outlive the call.
    unsafe {
        let mut args =
            ngx_array_t { elts: words.as_mut_ptr().cast(), nelts: 2, ..std::mem::zeroed() };
        let mut parser =
            ngx_conf_t { args: &mut args, ctx: (&raw mut blocks).cast(), ..*conf.raw() };
        let raw = std::ptr::from_ref(command).cast_mut();
        let refusal = command.set.ok_or(Failed)?(&mut parser, raw, settings.as_ptr());
        let handler = (*core).handler.filter(|_| refusal.is_null());
        handler.map(|handler| handler as usize).ok_or(ConfError::Logged)
    }
}
