//! The networks that `cache_purge_allow` lists, and whether a client's address is in one.

use std::net::IpAddr;

/// An address, or a network in CIDR notation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    address: IpAddr,
    /// How many of the low bits may differ.
    free_bits: u32,
}

impl Network {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let (address, length) = text.split_once('/').map_or((text, None), |it| (it.0, Some(it.1)));
        let address: IpAddr = address.parse().ok()?;
        let width: u32 = if address.is_ipv4() { 32 } else { 128 };
        let free_bits = match length {
            Some(length) if length.starts_with('+') => return None,
            Some(length) => width.checked_sub(length.parse().ok()?)?,
            None => 0,
        };
        let address = if free_bits <= 32 { address.to_canonical() } else { address };
        Some(Self { address, free_bits })
    }

    /// An IPv4 client of an IPv6 socket counts as IPv4.
    pub fn contains(&self, client: IpAddr) -> bool {
        let difference = match (self.address, client.to_canonical()) {
            (IpAddr::V4(own), IpAddr::V4(client)) => u128::from(own.to_bits() ^ client.to_bits()),
            (IpAddr::V6(own), IpAddr::V6(client)) => own.to_bits() ^ client.to_bits(),
            _ => return false,
        };
        difference.checked_shr(self.free_bits).unwrap_or(0) == 0
    }
}
