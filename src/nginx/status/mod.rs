//! What the status location and `Cache-Status` need from nginx.
//!
//! - `rehearsal` takes a URL through the configuration, with `passes` and `server` to guide it.
//! - `stored` looks at a cache entry without using it.
//! - `handling` tells what the cache did for the response being sent.

mod handling;
mod passes;
mod rehearsal;
mod server;
mod stored;

use nginx_sys::*;

pub use self::handling::Handling;
pub use self::passes::Passes;
pub use self::rehearsal::{Destination, Rehearsal, Target, Unroutable};
pub use self::stored::{Node, Stored};
use super::{Request, bytes};

/// The version built for, which is the only one that loads the module.
pub fn nginx_version() -> &'static str {
    NGINX_VERSION.to_str().unwrap_or_default()
}

/// `$hostname`.
pub fn hostname() -> &'static [u8] {
    // SAFETY: a worker keeps its cycle for life.
    unsafe { bytes((*ngx_cycle).hostname) }
}

fn core_main(request: &Request) -> &'static ngx_http_core_main_conf_t {
    // SAFETY: the core module is always there.
    unsafe { &*(*request.fields().main_conf.add(ngx_http_core_module.ctx_index)).cast() }
}

/// The values of a request's indexed variables.
fn variables(request: &Request) -> *mut [ngx_http_variable_value_t] {
    let count = core_main(request).variables.nelts;
    std::ptr::slice_from_raw_parts_mut(request.fields().variables, count)
}

/// Whether a condition such as `proxy_no_cache` holds. It leaves no value cached, since a `map`
/// that is read early might otherwise keep another value than nginx would give it.
///
/// # Safety
/// The array must be null or hold complex values.
unsafe fn any_holds(request: &Request, conditions: *mut ngx_array_t) -> bool {
    // SAFETY: the caller vouches for the array, and the variables are the request's own.
    !conditions.is_null()
        && unsafe {
            let before = (*variables(request)).to_vec();
            let holds = ngx_http_test_predicates(request.raw(), conditions) != super::Code::OK.0;
            (*variables(request)).copy_from_slice(&before);
            holds
        }
}
