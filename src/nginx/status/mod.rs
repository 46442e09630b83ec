//! What the status location and `Cache-Status` need from nginx.

use nginx_sys::*;

use super::bytes;

/// The version built for, which is the only one that loads the module.
pub fn nginx_version() -> &'static str {
    NGINX_VERSION.to_str().unwrap_or_default()
}

/// `$hostname`.
pub fn hostname() -> &'static [u8] {
    // SAFETY: a worker keeps its cycle for life.
    unsafe { bytes((*ngx_cycle).hostname) }
}
