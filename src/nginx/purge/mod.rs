//! What purging needs from nginx and the system: a way to wake the event loop, locks on the state
//! file, a place for that file, and the client's host and address.

pub mod bell;
pub mod locks;

use std::ffi::{CString, OsStr};
use std::io;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nginx_sys::*;

use super::{Conf, Log, Request, bytes};

impl Conf {
    /// Where state belongs: in a prefix given with `-p`, or else beside the built-in temp paths.
    pub fn state_folder(&self) -> PathBuf {
        // SAFETY: the cycle outlives its parser.
        let prefix = Path::new(OsStr::from_bytes(unsafe { bytes((*(*self.raw()).cycle).prefix) }));
        let built_in =
            |path: &'static std::ffi::CStr| Path::new(OsStr::from_bytes(path.to_bytes()));
        match built_in(NGX_HTTP_PROXY_TEMP_PATH).parent() {
            Some(folder) if prefix == built_in(NGX_PREFIX) => prefix.join(folder),
            _ => prefix.into(),
        }
    }

    /// The `error_log` of the configuration being read. It is open once zones are prepared.
    pub fn coming_log(&self) -> Log<'static> {
        // SAFETY: the log is part of the cycle, which lives as long as the configuration.
        unsafe { Log::from_raw(&raw mut (*(*self.raw()).cycle).new_log) }
    }
}

impl Request {
    /// `$host`, where the client named one.
    #[inline]
    pub fn host(&self) -> &[u8] {
        // SAFETY: the name lives as long as the request.
        unsafe { bytes(self.fields().headers_in.server) }
    }

    /// The client's address, as `real_ip_header` may have set it; `None` on a unix socket.
    pub fn client_address(&self) -> Option<IpAddr> {
        // SAFETY: a request has a connection, whose address is as large as its family says.
        unsafe {
            let address = (*self.fields().connection).sockaddr;
            match i32::from((*address).sa_family) {
                libc::AF_INET => {
                    let address = address.cast::<libc::sockaddr_in>().read_unaligned();
                    Some(address.sin_addr.s_addr.to_ne_bytes().into())
                }
                libc::AF_INET6 => {
                    let address = address.cast::<libc::sockaddr_in6>().read_unaligned();
                    Some(address.sin6_addr.s6_addr.into())
                }
                _ => None,
            }
        }
    }
}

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
