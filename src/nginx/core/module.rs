//! Features as nginx modules. Each has its own directives, configuration and request state.

use std::cell::{Cell, UnsafeCell};
use std::ffi::{CStr, c_char, c_void};
use std::ptr::null_mut;

use nginx_sys::*;

use crate::nginx::core::panic::{guard, log_panics};
use crate::nginx::core::process;
use crate::nginx::event::thread;
use crate::nginx::http::filter::{self, BodyFilter, HeaderFilter};
use crate::nginx::{Conf, ConfResult, Status, string};

/// One feature. `export_modules!` turns it into an nginx module.
pub trait Feature: Registered + 'static {
    /// Settings of the `http` block.
    type Main: Default + 'static;
    /// Settings of a `server` or `upstream` block. They are not merged.
    type Server: Default + 'static;
    /// Settings that inherit from `http` to `server` to `location`.
    type Location: Default + 'static;
    /// What a request carries. nginx forgets it at an internal redirect.
    type State: 'static;

    const DIRECTIVES: &'static [Directive] = &[];

    /// Filters run for every response of every location, so they must decline cheaply.
    const HEADER_FILTER: Option<HeaderFilter> = None;
    const BODY_FILTER: Option<BodyFilter> = None;

    /// The whole `http` block has been read; no location has been merged yet.
    fn parsed(_conf: &mut Conf) -> ConfResult {
        Ok(())
    }

    /// Fills what `child` left unset from `parent`.
    fn merge(
        _conf: &mut Conf,
        _parent: &Self::Location,
        _child: &mut Self::Location,
    ) -> ConfResult {
        Ok(())
    }

    /// Every location has been merged: the time for variables and phase handlers.
    fn configured(_conf: &mut Conf) -> ConfResult {
        Ok(())
    }

    /// A worker starts. The cache manager and loader are not workers.
    fn start_worker(_main: &'static Self::Main) {}

    fn stop_worker(_main: &'static Self::Main) {}
}

/// Implemented by `export_modules!`.
pub trait Registered {
    fn slot() -> &'static Slot;
}

/// The blocks in which a directive may stand.
#[derive(Clone, Copy)]
pub enum Context {
    Http,
    /// `http`, `server` and `location`.
    Inherited,
    Location,
    Upstream,
}

/// A directive: its name, place, number of arguments and reader.
pub struct Directive {
    name: &'static CStr,
    flags: u32,
    read: fn(&mut Conf) -> ConfResult,
}

impl Directive {
    /// A directive with one or more arguments.
    pub const fn new(
        name: &'static CStr,
        context: Context,
        read: fn(&mut Conf) -> ConfResult,
    ) -> Self {
        let flags = match context {
            Context::Http => NGX_HTTP_MAIN_CONF,
            Context::Inherited => NGX_HTTP_MAIN_CONF | NGX_HTTP_SRV_CONF | NGX_HTTP_LOC_CONF,
            Context::Location => NGX_HTTP_LOC_CONF,
            Context::Upstream => NGX_HTTP_UPS_CONF,
        };
        Self { name, flags: flags | NGX_CONF_1MORE, read }
    }

    /// Takes `least` to `most` arguments, seven at the most.
    pub const fn arguments(mut self, least: u32, most: u32) -> Self {
        self.flags = self.flags & !NGX_CONF_1MORE | ((2 << most) - (1 << least));
        self
    }

    /// Opens a block, to be read with `Conf::read_block`.
    pub const fn block(mut self) -> Self {
        self.flags |= NGX_CONF_BLOCK;
        self
    }
}

/// A module as nginx sees it, followed by its place in the filter chains.
#[repr(C)]
pub struct Slot {
    module: UnsafeCell<ngx_module_t>,
    pub(in crate::nginx) next_header: Cell<ngx_http_output_header_filter_pt>,
    pub(in crate::nginx) next_body: Cell<ngx_http_output_body_filter_pt>,
}

/// A table that nginx reads from the shared object.
#[repr(transparent)]
pub struct Exported<T>(pub T);

// SAFETY: only nginx's main thread touches a slot.
unsafe impl Sync for Slot {}
// SAFETY: exported tables are never written.
unsafe impl<T> Sync for Exported<T> {}

impl Slot {
    pub const fn new<F: Feature>(
        callbacks: &'static ngx_http_module_t,
        commands: &'static [ngx_command_t],
    ) -> Self {
        let module = ngx_module_t {
            ctx: std::ptr::from_ref(callbacks).cast_mut().cast(),
            commands: commands.as_ptr().cast_mut(),
            type_: NGX_HTTP_MODULE as ngx_uint_t,
            init_process: Some(start_worker::<F>),
            exit_process: Some(stop_worker::<F>),
            ..ngx_module_t::default()
        };
        Self {
            module: UnsafeCell::new(module),
            next_header: Cell::new(None),
            next_body: Cell::new(None),
        }
    }

    /// The module's place in configuration and context arrays.
    #[inline]
    pub(in crate::nginx) fn position(&self) -> usize {
        // SAFETY: nginx writes the index only while it loads a configuration.
        unsafe { (*self.module.get()).ctx_index }
    }
}

/// The directives in nginx's form; `N` leaves room for the empty one that ends them.
pub const fn commands<const N: usize>(directives: &'static [Directive]) -> [ngx_command_t; N] {
    let mut commands = [ngx_command_t::empty(); N];
    let mut index = 0;
    while index < directives.len() {
        let directive = &directives[index];
        commands[index].name = string(directive.name.to_bytes());
        commands[index].type_ = directive.flags as ngx_uint_t;
        commands[index].set = Some(read_directive);
        commands[index].post = std::ptr::from_ref(directive).cast_mut().cast();
        index += 1;
    }
    commands
}

pub const fn callbacks<F: Feature>() -> ngx_http_module_t {
    ngx_http_module_t {
        preconfiguration: None,
        postconfiguration: Some(configured::<F>),
        create_main_conf: Some(create::<F::Main>),
        init_main_conf: Some(parsed::<F>),
        create_srv_conf: Some(create::<F::Server>),
        merge_srv_conf: None,
        create_loc_conf: Some(create::<F::Location>),
        merge_loc_conf: Some(merge::<F>),
    }
}

unsafe extern "C" fn read_directive(
    cf: *mut ngx_conf_t,
    command: *mut ngx_command_t,
    _conf: *mut c_void,
) -> *mut c_char {
    // SAFETY: `commands` pointed `post` at the directive, and nginx passes its live parser.
    unsafe { Conf::run(cf, (*(*command).post.cast::<Directive>()).read) }
}

unsafe extern "C" fn create<T: Default + 'static>(cf: *mut ngx_conf_t) -> *mut c_void {
    process::set_main_thread();
    log_panics();
    guard(null_mut(), || {
        // SAFETY: nginx passes its live parser.
        let pool = unsafe { Conf::from_raw(cf) }.pool();
        pool.place(T::default()).map_or(null_mut(), |value| std::ptr::from_mut(value).cast())
    })
}

unsafe extern "C" fn parsed<F: Feature>(cf: *mut ngx_conf_t, _main: *mut c_void) -> *mut c_char {
    // SAFETY: nginx passes its live parser.
    unsafe { Conf::run(cf, F::parsed) }
}

unsafe extern "C" fn merge<F: Feature>(
    cf: *mut ngx_conf_t,
    parent: *mut c_void,
    _child: *mut c_void,
) -> *mut c_char {
    let step = |conf: &mut Conf| {
        // SAFETY: `create` made the value for an enclosing block, which `conf` does not reach.
        let parent = unsafe { &*parent.cast() };
        // The value leaves its place meanwhile, so that `Conf::location` cannot alias it.
        let mut child = std::mem::take(conf.location::<F>());
        let merged = F::merge(conf, parent, &mut child);
        *conf.location::<F>() = child;
        merged
    };
    // SAFETY: nginx passes its live parser.
    unsafe { Conf::run(cf, step) }
}

unsafe extern "C" fn configured<F: Feature>(cf: *mut ngx_conf_t) -> ngx_int_t {
    filter::install::<F>();
    // SAFETY: nginx passes its live parser.
    if unsafe { Conf::run(cf, F::configured) }.is_null() {
        Status::NGX_OK.0
    } else {
        Status::NGX_ERROR.0
    }
}

unsafe extern "C" fn start_worker<F: Feature>(_cycle: *mut ngx_cycle_t) -> ngx_int_t {
    guard(Status::NGX_ERROR.0, || {
        process::note_start();
        if let Some(main) = worker_conf::<F>() {
            F::start_worker(main);
        }
        Status::NGX_OK.0
    })
}

unsafe extern "C" fn stop_worker<F: Feature>(_cycle: *mut ngx_cycle_t) {
    guard((), || {
        worker_conf::<F>().map(F::stop_worker);
        thread::retain_configuration();
    });
}

/// A feature's `http` settings; `None` outside a worker, or without an `http` block.
fn worker_conf<F: Feature>() -> Option<&'static F::Main> {
    let cycle = Some(process::cycle()).filter(|_| process::is_worker())?;
    // SAFETY: a worker keeps its cycle for life, and the slot's index names an `F::Main`.
    unsafe {
        let http = *(*cycle).conf_ctx.add(ngx_http_module.index);
        let http = http.cast::<ngx_http_conf_ctx_t>().as_ref()?;
        (*http.main_conf.add(F::slot().position())).cast::<F::Main>().as_ref()
    }
}

/// Exports features as the modules of this shared object.
///
/// Those before the first semicolon go to the end of nginx's module list. The last goes before the
/// named stock modules.
#[macro_export]
macro_rules! export_modules {
    ($($name:ident: $feature:ty),+; $early:ident: $early_feature:ty, before $($stock:ident),+;) => {
        $crate::export_modules!(@tables $($name: $feature,)+ $early: $early_feature,);
        $crate::export_modules!(@names ngx_module_order: $early $($stock)+);
    };
    (@tables $($name:ident: $feature:ty,)+) => {
        $(
            #[unsafe(no_mangle)]
            #[allow(non_upper_case_globals)]
            static $name: $crate::nginx::core::module::Slot = {
                use $crate::nginx::core::module::*;
                const DIRECTIVES: &[Directive] = <$feature as Feature>::DIRECTIVES;
                static COMMANDS: Exported<[nginx_sys::ngx_command_t; DIRECTIVES.len() + 1]> =
                    Exported(commands(DIRECTIVES));
                static CALLBACKS: nginx_sys::ngx_http_module_t = callbacks::<$feature>();
                Slot::new::<$feature>(&CALLBACKS, &COMMANDS.0)
            };

            impl $crate::nginx::core::module::Registered for $feature {
                #[inline]
                fn slot() -> &'static $crate::nginx::core::module::Slot {
                    &$name
                }
            }
        )+

        #[unsafe(no_mangle)]
        #[allow(non_upper_case_globals)]
        static ngx_modules: [Option<&$crate::nginx::core::module::Slot>; [$(stringify!($name)),+].len() + 1] =
            [$(Some(&$name),)+ None];

        $crate::export_modules!(@names ngx_module_names: $($name)+);
    };
    (@names $table:ident: $($name:ident)+) => {
        #[unsafe(no_mangle)]
        #[allow(non_upper_case_globals)]
        static $table: $crate::nginx::core::module::Exported<[*const u8; [$(stringify!($name)),+].len() + 1]> =
            $crate::nginx::core::module::Exported([
                $(concat!(stringify!($name), "\0").as_ptr(),)+
                std::ptr::null(),
            ]);
    };
}
