//! The variables that a configuration reads.

use nginx_sys::*;

use crate::nginx::{Conf, Request, bytes};

/// The names of the variables that directives read, in the order of their indices.
///
/// # Safety
/// The settings must be the core module's, and gain no variable while the iterator lives.
unsafe fn indexed<'a>(core: *const ngx_http_core_main_conf_t) -> impl Iterator<Item = &'a [u8]> {
    // SAFETY: the array holds variables or is all zeros, and their names are in the pool.
    unsafe { (*core).variables.as_slice::<ngx_http_variable_t>().iter().map(|it| bytes(it.name)) }
}

impl Conf {
    /// Whether a directive reads this variable and nothing defines it. For `Feature::configured`.
    pub fn lacks_variable(&self, name: &str) -> bool {
        let (core, name) = (self.core_main(), name.as_bytes());
        // SAFETY: the keys exist until after postconfiguration, and nothing is added meanwhile.
        unsafe {
            let defined = (*(*core).variables_keys).keys.as_slice::<ngx_hash_key_t>();
            indexed(core).any(|it| it == name) && !defined.iter().any(|it| bytes(it.key) == name)
        }
    }
}

impl Request {
    /// Evaluates the variables that `wanted` picks by name, so that they keep their present values.
    pub fn settle_variables(&self, wanted: impl Fn(&[u8]) -> bool) {
        // SAFETY: the core module is always there, and each index is one of its variables.
        unsafe {
            let core = *self.fields().main_conf.add(ngx_http_core_module.ctx_index);
            for (index, _) in indexed(core.cast()).enumerate().filter(|(_, name)| wanted(name)) {
                ngx_http_get_indexed_variable(self.raw(), index);
            }
        }
    }
}
