//! System calls that the standard library lacks. Nothing here knows nginx.

pub mod locks;

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Whether this process could create a file in a folder.
pub fn check_writable(folder: &Path) -> io::Result<()> {
    let folder = CString::new(folder.join(".").as_os_str().as_bytes())?;
    // SAFETY: the name ends with a NUL.
    match unsafe { libc::access(folder.as_ptr(), libc::W_OK | libc::X_OK) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Milliseconds on a clock that all processes share and that never steps. For any thread.
pub fn steady_millis() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call fills the structure that it is given.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}
