//! A file of `user_class_bot`.

#![no_main]

use cache_director::policy::user_class::{Patterns, parse_pattern_file};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let outcome = parse_pattern_file(file);
    if let Ok(text) = str::from_utf8(file) {
        let units = [0xfeff].into_iter().chain(text.encode_utf16());
        assert_eq!(parse_pattern_file(&Vec::from_iter(units.flat_map(u16::to_le_bytes))), outcome);
    }
    let texts = match outcome {
        Ok(texts) => texts,
        Err((line, _)) => return assert!((1..=file.len()).contains(&line)),
    };
    assert!(
        texts.iter().all(|it| !it.is_empty() && it.trim() == it && !it.contains(char::is_control))
    );
    assert_eq!(parse_pattern_file(texts.join("\r\n").as_bytes()).as_ref(), Ok(&texts));

    if let Some(last) = texts.last() {
        let patterns = Patterns::new(texts.clone()).unwrap();
        assert!(
            patterns.find(last.to_ascii_uppercase().as_bytes()).unwrap().eq_ignore_ascii_case(last)
        );
    }
});
