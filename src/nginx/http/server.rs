//! Finds the `server` block that would take a request for a host and a port.
//!
//! nginx does this in `ngx_http_find_virtual_server`, which is static and needs a connection.

use nginx_sys::*;

use crate::nginx::core::process;
use crate::nginx::{Request, bytes};

type ServerConf = *mut ngx_http_core_srv_conf_t;

/// On a port that nginx listens on, returns the server of that name or else the default one. On any
/// other port, as behind a load balancer, returns the first server of that name. If the name is a
/// regular expression, its captures go to the request.
pub(in crate::nginx) fn find(request: &Request, host: &[u8], port: u16) -> Option<ServerConf> {
    let all = addresses();
    let on_port: Vec<_> = all.iter().filter(|address| address.0 == port).copied().collect();
    let candidates = if on_port.is_empty() { &all } else { &on_port };
    let named = candidates.iter().find_map(|address| named(request, address.1, host));
    // Among one socket's addresses the wildcard is last.
    named.or_else(|| Some(on_port.last()?.1.default_server))
}

/// Every address of the `http` block, with its port; 0 for a unix socket.
fn addresses() -> Vec<(u16, &'static ngx_http_addr_conf_t)> {
    let is_http = |socket: &&ngx_listening_t| {
        let http: unsafe extern "C" fn(_) = ngx_http_init_connection;
        socket.handler.is_some_and(|handler| std::ptr::fn_addr_eq(handler, http))
    };
    // SAFETY: the cycle lists its sockets.
    let sockets = unsafe { (*process::cycle()).listening.as_slice::<ngx_listening_t>() };
    let addresses = sockets.iter().filter(is_http).flat_map(|socket| {
        // SAFETY: an HTTP socket has an address, and `servers` is its `ngx_http_port_t`.
        let (list, port, family) = unsafe {
            let list = &*socket.servers.cast::<ngx_http_port_t>();
            (list, ngx_inet_get_port(socket.sockaddr), (*socket.sockaddr).sa_family)
        };
        // SAFETY: the list has `naddrs` addresses, in the form of the socket's family.
        (0..list.naddrs).map(move |index| unsafe {
            match i32::from(family) {
                libc::AF_INET6 => {
                    (port, &(*list.addrs.cast::<ngx_http_in6_addr_t>().add(index)).conf)
                }
                _ => (port, &(*list.addrs.cast::<ngx_http_in_addr_t>().add(index)).conf),
            }
        })
    });
    addresses.collect()
}

#[cfg_attr(not(ngx_feature = "pcre"), allow(unused_variables))]
fn named(request: &Request, address: &ngx_http_addr_conf_t, host: &[u8]) -> Option<ServerConf> {
    let (data, length) = (host.as_ptr().cast_mut(), host.len());
    // SAFETY: the tables of names live with the configuration.
    let Some(names) = (unsafe { address.virtual_names.as_mut() }) else {
        // An address with one server has no table, and only that server's first name is kept.
        let only = address.default_server;
        // SAFETY: every address has a default server.
        return (unsafe { bytes((*only).server_name) } == host).then_some(only);
    };
    // SAFETY: nginx only reads the name.
    let server = unsafe {
        ngx_hash_find_combined(&mut names.names, ngx_hash_key(data, length), data, length)
    };
    if !server.is_null() {
        return Some(server.cast());
    }
    #[cfg(ngx_feature = "pcre")]
    for index in 0..names.nregex {
        // SAFETY: the table has `nregex` compiled names, and the request is alive.
        unsafe {
            let name = &*names.regex.add(index);
            if ngx_http_regex_exec(request.raw(), name.regex, &mut crate::nginx::string(host)) == 0
            {
                return Some(name.server);
            }
        }
    }
    None
}
