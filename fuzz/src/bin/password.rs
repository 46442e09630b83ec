//! The password file of `cache_redis`.

#![no_main]

use cache_director::policy::redis::password::{MAX_FILE, parse};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(password) = parse(file) else { return };
    let text = str::from_utf8(&password).unwrap();
    assert!(!text.is_empty() && text.trim() == text && !text.contains(['\0', '\r', '\n']));

    let saved = format!("\u{feff}{text}\r\n");
    let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for file in [little, big, saved.into_bytes()].iter().filter(|it| it.len() <= MAX_FILE) {
        assert_eq!(parse(file).as_ref(), Ok(&password));
    }
});
