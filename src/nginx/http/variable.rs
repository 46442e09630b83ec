//! Variables: offering ours, and reading text that holds the user's.

use nginx_sys::*;

use crate::nginx::core::conf::Arg;
use crate::nginx::core::panic::guard;
use crate::nginx::{
    Conf, ConfResult, Failed, Request, Result, Status, StatusExt, bits, bytes, string,
};

/// Gives a variable's value, or `None` where it has none.
///
/// nginx may ask twice while it builds one string, first for the length and then for the bytes.
/// A value that differs between the two overflows its buffer, so a getter must not read anything
/// that another worker can change without remembering the answer in the request.
pub type Getter = for<'r> fn(&'r Request) -> Result<Option<&'r [u8]>>;

struct Provided {
    get: Getter,
    /// The getter of the variable that had this name before.
    fallback: ngx_http_get_variable_pt,
    fallback_data: usize,
}

impl Conf {
    /// Offers a variable, unless the configuration defines its own of that name.
    ///
    /// Call it from `Feature::configured`. nginx asks the getter anew at each use.
    pub fn add_variable(&mut self, name: &'static str, get: Getter) -> ConfResult {
        if self.find_variable(name).is_some() { Ok(()) } else { self.share_variable(name, get) }
    }

    /// Offers a variable; where `get` has no value, an existing one of that name answers.
    pub fn share_variable(&mut self, name: &'static str, get: Getter) -> ConfResult {
        // SAFETY: the variable is in the configuration's pool, as is what `data` points to.
        unsafe {
            let variable = self.find_variable(name).unwrap_or_else(|| {
                ngx_http_add_variable(self.raw(), &mut string(name.as_bytes()), 0)
            });
            let variable = variable.as_mut().ok_or(Failed)?;
            let (fallback, fallback_data) = (variable.get_handler, variable.data);
            let provided = self.keep(Provided { get, fallback, fallback_data })?;
            variable.get_handler = Some(get_variable);
            variable.data = std::ptr::from_ref(provided) as usize;
        }
        Ok(())
    }

    /// Whether a directive reads this variable. For `Feature::configured`.
    pub fn uses_variable(&self, name: &str) -> bool {
        self.variable_index(name).is_some()
    }

    pub(in crate::nginx) fn variable_index(&self, name: &str) -> Option<usize> {
        // SAFETY: the array holds the indexed variables, or is all zeros.
        unsafe {
            let variables = (*self.core_main()).variables.as_slice::<ngx_http_variable_t>();
            variables.iter().position(|variable| bytes(variable.name) == name.as_bytes())
        }
    }

    fn find_variable(&self, name: &str) -> Option<*mut ngx_http_variable_t> {
        // SAFETY: the keys exist until after postconfiguration, and each value is a variable.
        unsafe {
            let keys = (*(*self.core_main()).variables_keys).keys.as_slice::<ngx_hash_key_t>();
            keys.iter().find(|it| bytes(it.key) == name.as_bytes()).map(|it| it.value.cast())
        }
    }

    /// Compiles text that may hold variables.
    pub fn complex_value(&mut self, word: Arg) -> ConfResult<ComplexValue> {
        let compiled = self.pool().zeroed::<ngx_http_complex_value_t>()?;
        let mut text = string(self.pool().copy(word.0)?);
        // SAFETY: zero is the compiler's default for every option, and the text is in the pool.
        unsafe {
            let mut compiler = ngx_http_compile_complex_value_t {
                cf: self.raw(),
                value: &mut text,
                complex_value: compiled,
                ..std::mem::zeroed()
            };
            Status(ngx_http_compile_complex_value(&mut compiler)).ok()?;
        }
        Ok(ComplexValue(compiled))
    }
}

unsafe extern "C" fn get_variable(
    r: *mut ngx_http_request_t,
    value: *mut ngx_http_variable_value_t,
    data: usize,
) -> ngx_int_t {
    // SAFETY: nginx passes a live request and value, and `data` as `share_variable` set it.
    guard(Status::NGX_ERROR.0, || unsafe {
        let provided = &*(data as *const Provided);
        let Ok(found) = (provided.get)(Request::from_raw(r)) else { return Status::NGX_ERROR.0 };
        if let (None, Some(fallback)) = (found, provided.fallback) {
            let code = fallback(r, value, provided.fallback_data);
            // After an internal redirect the getter may have a value.
            if bits::value::not_found(value) != 0 {
                bits::value::set_no_cacheable(value, 1);
            }
            return code;
        }
        let text = found.unwrap_or(b"");
        (*value).data = text.as_ptr().cast_mut();
        bits::value::set_len(value, text.len() as u32);
        bits::value::set_valid(value, found.is_some().into());
        bits::value::set_not_found(value, found.is_none().into());
        bits::value::set_no_cacheable(value, 1);
        Status::NGX_OK.0
    })
}

/// Text with variables, such as a key.
#[derive(Clone, Copy)]
pub struct ComplexValue(*mut ngx_http_complex_value_t);

impl ComplexValue {
    #[inline]
    pub fn evaluate(self, request: &Request) -> Result<&[u8]> {
        let mut value = ngx_str_t::empty();
        // SAFETY: the template lives with the configuration, and its value with the request.
        unsafe {
            Status(ngx_http_complex_value(request.raw(), self.0, &mut value)).ok()?;
            Ok(bytes(value))
        }
    }

    /// The text as it was written.
    pub fn source(self) -> &'static [u8] {
        // SAFETY: the template and its text live with the configuration.
        unsafe { bytes((*self.0).value) }
    }
}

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

/// The values of a request's indexed variables.
pub(in crate::nginx) fn variables(request: &Request) -> *mut [ngx_http_variable_value_t] {
    let count = request.core_main().variables.nelts;
    std::ptr::slice_from_raw_parts_mut(request.fields().variables, count)
}

/// Whether a condition such as `proxy_no_cache` holds. It leaves no value cached, since a `map`
/// that is read early might otherwise keep another value than nginx would give it.
///
/// # Safety
/// The array must be null or hold complex values.
pub(in crate::nginx) unsafe fn any_holds(request: &Request, conditions: *mut ngx_array_t) -> bool {
    // SAFETY: the caller vouches for the array, and the variables are the request's own.
    !conditions.is_null()
        && unsafe {
            let before = (*variables(request)).to_vec();
            let holds = ngx_http_test_predicates(request.raw(), conditions) != Status::NGX_OK.0;
            (*variables(request)).copy_from_slice(&before);
            holds
        }
}
