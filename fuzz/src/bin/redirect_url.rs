//! An allowed origin and then a URL, whose host and port a second parser must read alike.

#![no_main]

use std::net::Ipv6Addr;

use cache_director::policy::redirect::{Allowed, RemoteUrl, is_remote};
use cache_director_fuzz::{cut, lines};
use http::Uri;

/// The scheme, the host and the port.
fn origin(url: &[u8]) -> (bool, String, u16) {
    let url = Uri::try_from(url).unwrap();
    let is_secure = url.scheme_str().unwrap().eq_ignore_ascii_case("https");
    let host = url.host().unwrap().to_ascii_lowercase();
    let address = host.trim_matches(['[', ']']).parse::<Ipv6Addr>();
    let port = url.port_u16().unwrap_or(if is_secure { 443 } else { 80 });
    (is_secure, address.map_or(host, |it| format!("[{it}]")), port)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [rule, url] = lines(input);
    let allowed = Allowed::parse(rule);
    let Ok(target) = RemoteUrl::parse(url) else { return };
    assert!(is_remote(url) && target.path().starts_with(b"/"));
    assert!(target.url().iter().all(|&byte| byte > b' ' && byte != 0x7f && byte != b'#'));
    assert_eq!(RemoteUrl::parse(target.url()).unwrap().url(), target.url());
    assert!(Allowed::parse(target.origin()).unwrap().admits(&target));

    // Nothing changes but for the fragment and a missing slash.
    let rest = &cut(url, b'#').map_or(url, |it| it.0)[target.origin().len()..];
    let slash = &b"/"[rest.starts_with(b"/").into()..];
    assert_eq!(target.url(), [target.origin(), slash, rest].concat());
    assert_eq!(target.query(), cut(rest, b'?').unwrap_or_default().1);

    let Ok(allowed) = allowed else { return };
    let (ours, theirs) = (origin(rule), origin(target.origin()));
    let is_host = ours.1.strip_prefix('*').map_or(ours.1 == theirs.1, |it| theirs.1.ends_with(it));
    assert_eq!(allowed.admits(&target), is_host && (ours.0, ours.2) == (theirs.0, theirs.2));
});
