//! The address of a server: IPv4, IPv6 or a unix socket.

use std::ffi::CStr;
use std::fmt::{self, Display};

use nginx_sys::*;

use crate::nginx::core::conf::Arg;
use crate::nginx::{Conf, ConfResult, Status, Text, bits, string};

/// One socket address. It displays as nginx writes it: `10.0.0.1:80`, `[::1]:80`, `unix:/path`.
#[derive(Clone, Copy)]
pub struct Address {
    storage: ngx_sockaddr_t,
    length: socklen_t,
}

impl Address {
    /// # Safety
    /// `address` must point at `length` bytes of a socket address.
    pub(in crate::nginx) unsafe fn from_raw(address: *const sockaddr, length: socklen_t) -> Self {
        let length = length.min(size_of::<ngx_sockaddr_t>() as socklen_t);
        // SAFETY: zero is a valid union of addresses, and the copy fits it.
        unsafe {
            let mut storage: ngx_sockaddr_t = std::mem::zeroed();
            (&raw mut storage).cast::<u8>().copy_from(address.cast(), length as usize);
            Self { storage, length }
        }
    }

    pub(super) fn raw(&self) -> (*const libc::sockaddr, socklen_t) {
        ((&raw const self.storage).cast(), self.length)
    }

    pub(super) fn family(&self) -> i32 {
        // SAFETY: every member of the union starts with the family.
        unsafe { self.storage.sockaddr.sa_family.into() }
    }

    pub fn is_unix(&self) -> bool {
        self.family() == libc::AF_UNIX
    }

    /// The same host at another port; `None` for a unix socket.
    pub fn with_port(mut self, port: u16) -> Option<Self> {
        (!self.is_unix()).then(|| {
            // SAFETY: the union holds an internet address.
            unsafe { ngx_inet_set_port(&raw mut self.storage.sockaddr, port) };
            self
        })
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut text = [0; 256];
        let address = self.raw().0.cast_mut().cast();
        // SAFETY: nginx reads the address and writes no more than the buffer holds.
        let length =
            unsafe { ngx_sock_ntop(address, self.length, text.as_mut_ptr(), text.len(), 1) };
        Text(text[..length].strip_suffix(b"\0").unwrap_or(&text[..length])).fmt(out)
    }
}

impl Conf {
    /// The addresses, one or more, of `host:port` or `unix:path`. A host is resolved now, once.
    pub fn addresses(&mut self, word: Arg, default_port: Option<u16>) -> ConfResult<Vec<Address>> {
        let invalid = |cause: &str| format!("{cause} in \"{word}\", use host:port or unix:path");
        if word.0.is_empty() {
            return Err(invalid("no host").into());
        }
        // SAFETY: zero is the default of each option, and the results are in the pool.
        unsafe {
            let mut url = ngx_url_t { url: string(word.0), ..std::mem::zeroed() };
            url.default_port = default_port.unwrap_or(0);
            if Status(ngx_parse_url(self.pool().raw(), &mut url)) != Status::NGX_OK
                || url.naddrs == 0
            {
                let cause = if url.err.is_null() { c"no address" } else { CStr::from_ptr(url.err) };
                return Err(invalid(&cause.to_string_lossy()).into());
            }
            if default_port.is_none() && bits::url::no_port(&url) != 0 {
                return Err(invalid("no port").into());
            }
            let found = std::slice::from_raw_parts(url.addrs, url.naddrs);
            Ok(found.iter().map(|it| Address::from_raw(it.sockaddr, it.socklen)).collect())
        }
    }
}
