//! The `server` block that would take a request for a host and a port.

use nginx_sys::*;

use crate::nginx::{Request, bytes};

type Server = *mut ngx_http_core_srv_conf_t;

/// On a port that nginx listens on, the server of that name or else the default one. On any other,
/// as behind a load balancer, the first server of that name. A regular expression's captures go to
/// the request.
pub(in crate::nginx) fn find(request: &Request, host: &[u8], port: u16) -> Option<Server> {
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
    let mut found = Vec::new();
    // SAFETY: the cycle lists its sockets. An HTTP one lists its addresses in its family's form.
    unsafe {
        for socket in (*ngx_cycle).listening.as_slice::<ngx_listening_t>().iter().filter(is_http) {
            let (list, port) =
                (&*socket.servers.cast::<ngx_http_port_t>(), ngx_inet_get_port(socket.sockaddr));
            found.extend((0..list.naddrs).map(|index| {
                if i32::from((*socket.sockaddr).sa_family) == libc::AF_INET6 {
                    (port, &(*list.addrs.cast::<ngx_http_in6_addr_t>().add(index)).conf)
                } else {
                    (port, &(*list.addrs.cast::<ngx_http_in_addr_t>().add(index)).conf)
                }
            }));
        }
    }
    found
}

#[cfg_attr(not(ngx_feature = "pcre"), allow(unused_variables))]
fn named(request: &Request, address: &ngx_http_addr_conf_t, host: &[u8]) -> Option<Server> {
    let (data, length) = (host.as_ptr().cast_mut(), host.len());
    // SAFETY: the tables live with the configuration, and nginx only reads the name.
    unsafe {
        // An address with one server has no table, and only that server's first name is kept.
        let Some(names) = address.virtual_names.as_mut() else {
            let only = address.default_server;
            return (bytes((*only).server_name) == host).then_some(only);
        };
        let key = ngx_hash_key(data, length);
        let server = ngx_hash_find_combined(&mut names.names, key, data, length);
        if !server.is_null() {
            return Some(server.cast());
        }
        #[cfg(ngx_feature = "pcre")]
        for name in (0..names.nregex).map(|index| &*names.regex.add(index)) {
            let mut host = crate::nginx::string(host);
            if ngx_http_regex_exec(request.raw(), name.regex, &mut host) == 0 {
                return Some(name.server);
            }
        }
    }
    None
}
