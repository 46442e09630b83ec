//! A peer's HTCP datagram, and the same bytes as the URL of a request.

#![no_main]

use cache_director::policy::fanout::{ForwardedPurge, htcp};

const TRANSACTION: u32 = 0x0102_0304;

/// Takes a string that follows its length.
fn counted<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let length = u16::from_be_bytes(bytes.split_off(..2).unwrap().try_into().unwrap());
    bytes.split_off(..usize::from(length)).unwrap()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(outcome) = htcp::reply(input, TRANSACTION) {
        assert_eq!(input[..2], (input.len() as u16).to_be_bytes());
        assert_eq!(outcome.is_ok(), matches!(input[6], 0x40 | 0x42) && input[7] & 3 == 1);
        assert_eq!(htcp::reply(input, TRANSACTION + 1), None);
        assert_eq!(htcp::reply(&input[..input.len() - 1], TRANSACTION), None);
    }

    let purge = ForwardedPurge { host: "a".into(), target: input.into(), ..Default::default() };
    let Ok(request) = htcp::request(&purge, TRANSACTION) else { return };
    assert_eq!(htcp::reply(&request, TRANSACTION), None);
    assert_eq!(request[..2], (request.len() as u16).to_be_bytes());
    assert_eq!(request[4..6], (request.len() as u16 - 6).to_be_bytes());
    let (mut rest, url) = (&request[14..], [b"http://a", input].concat());
    assert_eq!([(); 4].map(|()| counted(&mut rest)), [&b"GET"[..], &url, b"HTTP/1.1", b""]);
    assert_eq!(rest, [0, 2]);
});
