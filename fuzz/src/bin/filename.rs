//! An `X-Accel-Filename`.

#![no_main]

use cache_director::policy::redirect::attachment;
use percent_encoding::percent_decode_str;

libfuzzer_sys::fuzz_target!(|name: &[u8]| {
    let header = attachment(name);
    assert!(header.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    if header == "attachment" {
        return assert!(!name.iter().any(u8::is_ascii_alphanumeric));
    }
    let (plain, rest) =
        header.strip_prefix("attachment; filename=\"").unwrap().split_once('"').unwrap();
    assert!(!plain.contains(['\\', '/', '%', ';']));

    let mut saved = plain.into();
    if !rest.is_empty() {
        let exact = rest.strip_prefix("; filename*=UTF-8''").unwrap();
        assert!(exact.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%-._~".contains(&byte)));
        saved = percent_decode_str(exact).decode_utf8().unwrap();
    }
    assert!(!saved.contains(['/', '\\', '\u{202e}']) && !saved.contains(char::is_control));
    assert!(!saved.trim_matches('.').is_empty());
    assert!(
        saved
            .bytes()
            .filter(u8::is_ascii_alphanumeric)
            .eq(name.iter().copied().filter(u8::is_ascii_alphanumeric))
    );
    assert_eq!(attachment(saved.as_bytes()), header);
});
