//! Lists of header lines. They are read raw, since nginx's shortcuts differ between versions.

use std::marker::PhantomData;

use nginx_sys::*;

use crate::nginx::{Failed, Request, Result, bytes, list_items, string};

/// The header lines of a request or a response, without the deleted ones.
#[derive(Clone, Copy)]
pub struct Headers<'a>(*mut ngx_list_t, PhantomData<&'a ()>);

impl<'a> Headers<'a> {
    /// # Safety
    /// The list must hold `ngx_table_elt_t`s, or be all zeros, and live for `'a`.
    pub(in crate::nginx) unsafe fn from_raw(list: *mut ngx_list_t) -> Self {
        Self(list, PhantomData)
    }

    #[inline]
    pub(in crate::nginx) fn lines(self) -> impl Iterator<Item = *mut ngx_table_elt_t> {
        // SAFETY: `from_raw`'s caller vouches for the list.
        unsafe { list_items::<ngx_table_elt_t>(self.0).filter(|&line| (*line).hash != 0) }
    }

    /// Each line's name and value.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        // SAFETY: a line's strings live as long as its list.
        self.lines().map(|line| unsafe { (bytes((*line).key), bytes((*line).value)) })
    }

    /// The value of each line with this name, in any case.
    #[inline]
    pub fn all(self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name.as_bytes())).map(|line| line.1)
    }

    #[inline]
    pub fn first(self, name: &str) -> Option<&'a [u8]> {
        self.all(name).next()
    }

    /// Deletes response lines by name. nginx's shortcuts to them, such as `etag`, stay.
    pub fn remove(self, mut unwanted: impl FnMut(&[u8]) -> bool) {
        for line in self.lines() {
            // SAFETY: the line is alive, and a zero hash is how nginx marks one deleted.
            unsafe {
                if unwanted(bytes((*line).key)) {
                    (*line).hash = 0;
                }
            }
        }
    }
}

impl Request {
    #[inline]
    pub fn headers_in(&self) -> Headers<'_> {
        // SAFETY: the list is part of the request.
        unsafe { Headers::from_raw(&raw mut (*self.raw()).headers_in.headers) }
    }

    #[inline]
    pub fn headers_out(&self) -> Headers<'_> {
        // SAFETY: the list is part of the request.
        unsafe { Headers::from_raw(&raw mut (*self.raw()).headers_out.headers) }
    }

    /// Adds a response header. A value with a line break or a NUL is refused.
    pub fn add_header(&self, name: &'static str, value: &[u8]) -> Result {
        self.push_header(name, value).map(drop)
    }

    pub(in crate::nginx) fn push_header(
        &self,
        name: &'static str,
        value: &[u8],
    ) -> Result<*mut ngx_table_elt_t> {
        if memchr::memchr3(b'\r', b'\n', 0, value).is_some() {
            self.log().error(format_args!("the value of \"{name}\" holds a line break or a NUL"));
            return Err(Failed);
        }
        let value = self.pool().copy(value)?;
        // SAFETY: the list holds header lines, and the new one is filled before anything reads it.
        unsafe {
            let line = ngx_list_push(&raw mut (*self.raw()).headers_out.headers);
            let line = std::ptr::NonNull::new(line.cast::<ngx_table_elt_t>()).ok_or(Failed)?;
            let (key, value) = (string(name.as_bytes()), string(value));
            line.write(ngx_table_elt_t { hash: 1, key, value, ..std::mem::zeroed() });
            Ok(line.as_ptr())
        }
    }

    /// The response's status, or 0 before there is one.
    pub fn status(&self) -> u16 {
        self.fields().headers_out.status as u16
    }

    pub fn set_status(&self, status: u16) {
        // SAFETY: plain fields of a live request.
        unsafe {
            (*self.raw()).headers_out.status = status.into();
            (*self.raw()).headers_out.status_line.len = 0;
        }
    }

    pub fn content_length(&self) -> Option<u64> {
        self.fields().headers_out.content_length_n.try_into().ok()
    }

    /// Replaces the response's Content-Length; `None` leaves it without one.
    pub fn set_content_length(&self, length: Option<u64>) {
        // SAFETY: plain fields of a live request, and a line of its own list.
        unsafe {
            let out = &mut (*self.raw()).headers_out;
            out.content_length_n = length.map_or(-1, |length| length as off_t);
            delete(&mut out.content_length);
        }
    }

    pub fn set_content_type(&self, value: &[u8]) -> Result {
        let value = self.pool().copy(value)?;
        // SAFETY: plain fields of a live request.
        let out = unsafe { &mut (*self.raw()).headers_out };
        out.content_type = string(value);
        out.content_type_len = memchr::memchr(b';', value).unwrap_or(value.len());
        out.content_type_lowcase = std::ptr::null_mut();
        out.charset.len = 0;
        Ok(())
    }
}

/// Deletes the line that one of nginx's shortcuts points to, and clears the shortcut.
///
/// # Safety
/// The shortcut must be null or point to a live line.
pub(in crate::nginx) unsafe fn delete(shortcut: &mut *mut ngx_table_elt_t) {
    // SAFETY: the caller vouches for the line.
    if let Some(line) = unsafe { std::mem::replace(shortcut, std::ptr::null_mut()).as_mut() } {
        line.hash = 0;
    }
}

/// The value of the line that one of nginx's shortcuts points to.
///
/// # Safety
/// The shortcut must be null or point to a line that lives for `'a`.
pub(in crate::nginx) unsafe fn value<'a>(shortcut: *const ngx_table_elt_t) -> Option<&'a [u8]> {
    // SAFETY: the caller vouches for the line.
    unsafe { shortcut.as_ref().map(|line| bytes(line.value)) }
}
