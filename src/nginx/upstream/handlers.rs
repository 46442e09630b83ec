//! Telling the handlers that are safe to run in a rehearsal from all others.

use std::ffi::CStr;
use std::ptr::null_mut;

use nginx_sys::*;

use crate::nginx::{Conf, ConfError, ConfResult, Failed, bytes, string};

const DIRECTIVES: [(&CStr, &str); 4] = [
    (c"ngx_http_proxy_module", "proxy_pass"),
    (c"ngx_http_fastcgi_module", "fastcgi_pass"),
    (c"ngx_http_uwsgi_module", "uwsgi_pass"),
    (c"ngx_http_scgi_module", "scgi_pass"),
];

/// The content handlers of `proxy_pass` and its kin, and whether there is a rewrite module.
pub struct UpstreamHandlers {
    handlers: Vec<usize>,
    pub(in crate::nginx) has_rewrite: bool,
}

impl UpstreamHandlers {
    /// nginx does not export these handlers, so each directive is read into a scratch location.
    pub fn learn(conf: &mut Conf) -> ConfResult<Self> {
        // SAFETY: the cycle lists its modules, each of which has a name.
        let find = |name: &CStr| unsafe {
            let cycle = &*(*conf.raw()).cycle;
            let modules = std::slice::from_raw_parts(cycle.modules, cycle.modules_n);
            modules.iter().map(|&module| &*module).find(|it| CStr::from_ptr(it.name) == name)
        };
        let present = DIRECTIVES.iter().filter_map(|&(module, name)| Some((find(module)?, name)));
        // SAFETY: these are the stock modules, with the directives that they are known to have.
        let handlers = present.map(|(module, name)| unsafe { handler_of(conf, module, name) });
        Ok(Self {
            handlers: handlers.collect::<ConfResult<_>>()?,
            has_rewrite: find(c"ngx_http_rewrite_module").is_some(),
        })
    }

    pub(in crate::nginx) fn includes(&self, handler: ngx_http_handler_pt) -> bool {
        handler.is_some_and(|handler| self.handlers.contains(&(handler as usize)))
    }
}

/// # Safety
/// The module must be an HTTP module with this directive, which given a variable only sets its
/// location's handler and compiles a script.
unsafe fn handler_of(conf: &Conf, module: &ngx_module_t, name: &'static str) -> ConfResult<usize> {
    // SAFETY: the caller vouches for the module. The directive sees a copy of the parser, whose
    // words and location are scratch values that outlive the call.
    unsafe {
        let mut commands = (0..).map(|index| module.commands.add(index));
        let command = commands.find(|&it| bytes((*it).name) == name.as_bytes()).ok_or(Failed)?;
        let create = (*module.ctx.cast::<ngx_http_module_t>()).create_loc_conf.ok_or(Failed)?;
        let settings = std::ptr::NonNull::new(create(conf.raw())).ok_or(Failed)?;

        let core = conf.pool().zeroed::<ngx_http_core_loc_conf_t>()?;
        (*core).name = string(b"-");
        let mut locations = vec![null_mut(); ngx_http_max_module];
        locations[ngx_http_core_module.ctx_index] = core.cast();
        let mut blocks = ngx_http_conf_ctx_t { loc_conf: locations.as_mut_ptr(), ..*conf.blocks() };
        let mut words = [string(name.as_bytes()), string(b"$uri")];
        let mut args =
            ngx_array_t { elts: words.as_mut_ptr().cast(), nelts: 2, ..std::mem::zeroed() };
        let mut parser =
            ngx_conf_t { args: &mut args, ctx: (&raw mut blocks).cast(), ..*conf.raw() };

        let refusal = (*command).set.ok_or(Failed)?(&mut parser, command, settings.as_ptr());
        let handler = (*core).handler.filter(|_| refusal.is_null());
        handler.map(|handler| handler as usize).ok_or(ConfError::Logged)
    }
}
