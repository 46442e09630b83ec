//! The host in the address of `cache_redis`, which TLS verifies and DNS resolves.

/// The host and the port, if any, of an address that nginx has accepted; `None` for a unix socket.
/// An IPv6 address loses its brackets.
pub fn host_and_port(address: &[u8]) -> Option<(&str, Option<u16>)> {
    if address.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"unix:")) {
        return None;
    }
    let address = str::from_utf8(address).ok()?;
    let (host, port) = match address.strip_prefix('[') {
        Some(rest) => rest.split_once(']')?,
        None => address.split_at(address.find(':').unwrap_or(address.len())),
    };
    Some((host, port.strip_prefix(':').and_then(|port| port.parse().ok())))
}
