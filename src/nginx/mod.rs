//! Safe wrappers over nginx. All of the module's `unsafe` is here.
//!
//! Two conventions hold throughout. Everything runs on a worker's event loop unless it says
//! otherwise. And `'static` on configuration data means "as long as the configuration": a worker
//! has one for life, and the master must not keep such a reference across a reload.

#[cfg(not(all(target_pointer_width = "64", ngx_feature = "http_cache")))]
compile_error!("cache-director needs a 64-bit nginx built with its HTTP cache");

pub mod boundary;
pub mod cache;
pub mod conf;
pub mod download;
pub mod filter;
pub mod headers;
pub mod log;
pub mod lookup;
pub mod module;
pub mod pool;
mod presence;
pub mod reply;
pub mod request;
pub mod shared;
pub mod socket;
pub mod timer;
pub mod variable;
pub mod worker;

pub mod balancer;
pub mod purge;
pub mod redirect;
pub mod series;
pub mod status;

/// Getters and setters for nginx's bit fields. Never use the ones that bindgen writes.
#[allow(dead_code)]
mod bits {
    include!(concat!(env!("OUT_DIR"), "/bits.rs"));
}

pub use conf::{Conf, ConfError, ConfResult};
pub use log::{Log, Text};
pub use module::{Context, Directive, Feature};
use nginx_sys::{ngx_int_t, ngx_str_t};
pub use request::Request;

/// An allocation failed, or something else did and has been logged.
#[derive(Clone, Copy, Debug)]
pub struct Failed;

pub type Result<T = ()> = std::result::Result<T, Failed>;

/// What nginx's handlers and filters return: one of the constants, or an HTTP status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub ngx_int_t);

impl Code {
    pub const OK: Self = Self(0);
    pub const ERROR: Self = Self(-1);
    pub const AGAIN: Self = Self(-2);
    pub const DONE: Self = Self(-4);
    pub const DECLINED: Self = Self(-5);
    pub const INTERNAL_ERROR: Self = Self(500);

    pub const fn status(status: u16) -> Self {
        Self(status as ngx_int_t)
    }

    /// Whether this ends a request with an error page, or with no reply at all.
    pub const fn is_failure(self) -> bool {
        self.0 == Self::ERROR.0 || self.0 >= 300
    }

    fn ok(self) -> Result {
        if self == Self::OK { Ok(()) } else { Err(Failed) }
    }
}

/// # Safety
/// The string's bytes must stay valid and unchanged for `'a`.
unsafe fn bytes<'a>(string: ngx_str_t) -> &'a [u8] {
    if string.len == 0 {
        return &[];
    }
    // SAFETY: a string with a length has data, which the caller vouches for.
    unsafe { std::slice::from_raw_parts(string.data, string.len) }
}

/// Lends bytes to nginx, which must not write to them.
const fn string(bytes: &[u8]) -> ngx_str_t {
    ngx_str_t { len: bytes.len(), data: bytes.as_ptr().cast_mut() }
}

/// The elements of an nginx list.
///
/// # Safety
/// The list must hold `T`s, or be all zeros, and outlive the iterator.
unsafe fn list_items<T>(list: *const nginx_sys::ngx_list_t) -> impl Iterator<Item = *mut T> {
    // SAFETY: the caller vouches for the list.
    let mut part = unsafe { &raw const (*list).part };
    let mut index = 0;
    // SAFETY: each part holds `nelts` elements and links to the next part or to null.
    std::iter::from_fn(move || unsafe {
        while index >= part.as_ref()?.nelts {
            (part, index) = ((*part).next, 0);
        }
        index += 1;
        Some((*part).elts.cast::<T>().add(index - 1))
    })
}
