//! The variables that a configuration reads.

use nginx_sys::*;

use crate::nginx::{Request, bytes};

impl Request {
    /// Evaluates the variables that `wanted` picks by name, so that they keep their present values.
    pub fn settle_variables(&self, wanted: impl Fn(&[u8]) -> bool) {
        // SAFETY: the core module is always there, and its array of the variables that directives
        // read is complete, or all zeros.
        unsafe {
            let core = *self.fields().main_conf.add(ngx_http_core_module.ctx_index);
            let variables = &(*core.cast::<ngx_http_core_main_conf_t>()).variables;
            for (index, variable) in variables.as_slice::<ngx_http_variable_t>().iter().enumerate()
            {
                if wanted(bytes(variable.name)) {
                    ngx_http_get_indexed_variable(self.raw(), index);
                }
            }
        }
    }
}
