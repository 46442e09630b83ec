//! The hooks that a location has, and which content handlers are wrapped for them.

use nginx_sys::*;

use super::hooks::{CacheHooks, DiskFailover};
use super::purge::PurgeCheck;
use crate::nginx::http::derived::DerivedVariables;
use crate::nginx::upstream::{UpstreamHandlers, UpstreamSettings};
use crate::nginx::{Conf, ConfResult};

/// The module that owns lookups.
pub struct Lookups;

/// What a location must have for hooks to run in it. Without that it runs as without the module.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    /// `proxy_pass` or one of its kin, with a cache.
    Cache,
    /// The same, for hooks that have `on_open`.
    Opening,
    /// The same, for an `on_open` that opens the file for nginx, and so must come after all others.
    OpeningLast,
    /// `proxy_pass` or one of its kin.
    StockUpstream,
    /// Any handler that starts an upstream. Under another module's, such as Passenger's, the upstream
    /// is already running, so only `on_response` and `on_finalize` are called.
    AnyUpstream,
}

#[derive(Default)]
pub struct Main {
    /// Present once any location has hooks.
    handlers: Option<&'static UpstreamHandlers>,
    pub(super) derived: Option<&'static DerivedVariables>,
}

#[derive(Default)]
pub struct Location {
    registered: Vec<(Needs, &'static dyn CacheHooks)>,
    pub(super) hooks: Vec<&'static dyn CacheHooks>,
    /// Those of them that have `on_open`.
    pub(super) openers: Vec<&'static dyn CacheHooks>,
    pub(super) purges: Option<&'static dyn PurgeCheck>,
    pub(super) disks: Option<&'static dyn DiskFailover>,
    /// The location's own content handler.
    pub(super) handler: ngx_http_handler_pt,
    pub(super) is_stock_upstream: bool,
    pub(super) has_own_freshness: bool,
}

/// Adds hooks to the lookups of the location being merged.
pub fn register(conf: &mut Conf, needs: Needs, hooks: &'static dyn CacheHooks) {
    conf.location::<Lookups>().registered.push((needs, hooks));
}

/// Keeps nginx from acting on `Cache-Control` and `Expires` in the location being merged, since a
/// hook does.
pub fn take_over_freshness(conf: &mut Conf) {
    conf.location::<Lookups>().has_own_freshness = true;
}

/// Has the entries of the location being merged checked against purges.
pub fn register_purges(conf: &mut Conf, purges: &'static dyn PurgeCheck) {
    conf.location::<Lookups>().purges = Some(purges);
}

/// Has the disk faults of the location being merged reported.
pub fn register_disks(conf: &mut Conf, disks: &'static dyn DiskFailover) {
    conf.location::<Lookups>().disks = Some(disks);
}

/// The settings of the `proxy_pass`, or its kin, that the location being merged has of its own.
pub fn upstream_settings(conf: &mut Conf) -> ConfResult<Option<UpstreamSettings<'_>>> {
    // SAFETY: a plain field of the location being merged.
    let handler = unsafe { (*conf.core_location()).handler };
    Ok(Main::handlers(conf)?.settings(conf, handler))
}

impl Main {
    pub(super) fn is_used(&self) -> bool {
        self.derived.is_some()
    }

    fn handlers(conf: &mut Conf) -> ConfResult<&'static UpstreamHandlers> {
        if let Some(handlers) = conf.main::<Lookups>().handlers {
            return Ok(handlers);
        }
        let handlers = UpstreamHandlers::learn(conf)?;
        let handlers = conf.keep(handlers)?;
        Ok(conf.main::<Lookups>().handlers.insert(handlers))
    }

    pub(super) fn watch_variables(conf: &mut Conf) -> ConfResult {
        conf.main::<Lookups>().derived.map_or(Ok(()), |derived| derived.watch(conf))
    }
}

impl Location {
    /// Keeps the hooks that the location can serve, and wraps its handler if there are any.
    pub(super) fn merge(
        &mut self,
        conf: &mut Conf,
        parent: &Self,
        wrapper: unsafe extern "C" fn(*mut ngx_http_request_t) -> ngx_int_t,
    ) -> ConfResult {
        // SAFETY: a plain field of the location being merged.
        let own = unsafe { (*conf.core_location()).handler };
        // An `if` block has no handler and runs its location's, with its own settings.
        self.handler = own.or(parent.handler);
        let registered = std::mem::take(&mut self.registered);
        if self.handler.is_none() || (registered.is_empty() && self.purges.is_none()) {
            return Ok(());
        }

        let settings = Main::handlers(conf)?.settings(conf, self.handler);
        let has_cache = settings.is_some_and(UpstreamSettings::has_cache);
        self.is_stock_upstream = settings.is_some();
        let is_met = |needs| match needs {
            Needs::Cache | Needs::Opening | Needs::OpeningLast => has_cache,
            Needs::StockUpstream => settings.is_some(),
            Needs::AnyUpstream => true,
        };
        self.hooks = registered.iter().filter(|it| is_met(it.0)).map(|it| it.1).collect();
        let with =
            |needs| registered.iter().filter(move |it| has_cache && it.0 == needs).map(|it| it.1);
        self.openers = with(Needs::Opening).chain(with(Needs::OpeningLast)).collect();
        self.purges = self.purges.filter(|_| has_cache);
        if own.is_some() && self.is_hooked() {
            // SAFETY: as above.
            unsafe { (*conf.core_location()).handler = Some(wrapper) };
            if conf.main::<Lookups>().derived.is_none() {
                conf.main::<Lookups>().derived = Some(conf.keep(DerivedVariables::default())?);
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn is_hooked(&self) -> bool {
        self.purges.is_some() || !self.hooks.is_empty()
    }
}
