//! nginx's error log.

use std::fmt::{self, Arguments, Display, Write};
use std::marker::PhantomData;

use nginx_sys::*;
use ngx::log::DebugMask;

/// A request's log, which names the client and the URL, or the main one.
#[derive(Clone, Copy)]
pub struct Log<'a>(*mut ngx_log_t, PhantomData<&'a ()>);

impl Log<'_> {
    /// The top-level `error_log`. Other threads may use it too.
    pub fn main() -> Self {
        // SAFETY: nginx sets `ngx_cycle` before it loads any module.
        unsafe { Self::from_raw((*ngx_cycle).log) }
    }

    /// # Safety
    /// The log must outlive the result.
    pub(in crate::nginx) unsafe fn from_raw(log: *mut ngx_log_t) -> Self {
        Self(log, PhantomData)
    }

    pub(in crate::nginx) fn raw(self) -> *mut ngx_log_t {
        self.0
    }

    /// For bugs in the module alone: tests fail on any alert.
    pub fn alert(self, message: Arguments) {
        self.write(NGX_LOG_ALERT, message);
    }

    pub fn error(self, message: Arguments) {
        self.write(NGX_LOG_ERR, message);
    }

    pub fn warn(self, message: Arguments) {
        self.write(NGX_LOG_WARN, message);
    }

    pub fn notice(self, message: Arguments) {
        self.write(NGX_LOG_NOTICE, message);
    }

    pub fn info(self, message: Arguments) {
        self.write(NGX_LOG_INFO, message);
    }

    #[inline]
    pub fn is_debugging(self) -> bool {
        // SAFETY: the log is alive.
        ngx::log::DEBUG && ngx::log::check_mask(DebugMask::Http, unsafe { (*self.0).log_level })
    }

    /// For `debug!`.
    #[cold]
    pub fn write_debug(self, message: Arguments) {
        ngx::ngx_log_debug!(mask: DebugMask::Http, self.0, "cache director: {message}");
    }

    pub(in crate::nginx) fn write(self, level: u32, message: Arguments) {
        let level = level as ngx_uint_t;
        // SAFETY: the log is alive, and "%*s" takes a length and a pointer.
        unsafe {
            if (*self.0).log_level >= level {
                let line = message.to_string().replace(char::is_control, " ");
                ngx_log_error_core(level, self.0, 0, c"%*s".as_ptr(), line.len(), line.as_ptr());
            }
        }
    }
}

/// Writes a line to the debug log, after `cache director: `. The arguments are evaluated only when
/// that log is on, and the call compiles to nothing for an nginx built without `--with-debug`.
macro_rules! debug {
    ($log:expr, $($message:tt)+) => {
        if $log.is_debugging() {
            $log.write_debug(format_args!($($message)+));
        }
    };
}
pub(crate) use debug;

/// Shows users' bytes in a message, with quotes, controls and broken UTF-8 as `\xNN`.
pub struct Text<'a>(pub &'a [u8]);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() || character == '"' {
                    write!(out, "\\x{:02X}", u32::from(character))?;
                } else {
                    out.write_char(character)?;
                }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(out, "\\x{byte:02X}"))?;
        }
        Ok(())
    }
}
