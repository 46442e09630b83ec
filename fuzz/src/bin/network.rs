//! An argument of `cache_purge_allow`, and on the next line a client.

#![no_main]

use std::net::IpAddr;

use cache_director::policy::purge::allow::Network;
use cache_director_fuzz::lines;

/// As 128 binary digits, with IPv4 mapped into IPv6.
fn digits(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => format!("{:0128b}", address.to_ipv6_mapped().to_bits()),
        IpAddr::V6(address) => format!("{:0128b}", address.to_bits()),
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [text, client] = lines(input);
    let Some(network) = Network::parse(text) else { return };
    let mut parts = str::from_utf8(text).unwrap().split('/');
    let address: IpAddr = parts.next().unwrap().parse().unwrap();
    let mapping = if address.is_ipv4() { 96 } else { 0 };
    let fixed = parts.next().map_or(128, |length| mapping + length.parse::<usize>().unwrap());

    let client = String::from_utf8_lossy(client).parse().unwrap_or(address);
    let shares_prefix = digits(client)[..fixed] == digits(address)[..fixed];
    // A wide IPv6 network does not take in the IPv4 clients.
    let is_other_family = client.to_canonical().is_ipv4() && fixed < 96;
    assert_eq!(network.contains(client), shares_prefix && !is_other_family);
});
