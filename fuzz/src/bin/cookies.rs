//! The name of a login cookie, and then a `Cookie` line.

#![no_main]

use cache_director::policy::user_class::Names;
use cache_director_fuzz::{contains, cut, lines};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [written, line] = lines(input);
    let mut names = Names::default();
    if names.add(written).is_err() {
        return;
    }
    let wanted = written.to_ascii_lowercase();
    let stem = wanted.strip_suffix(b"*");
    let is_login = |(name, value): (&[u8], &[u8])| {
        let name = name.trim_ascii().to_ascii_lowercase();
        stem.map_or(name == wanted, |stem| name.starts_with(stem) && !name.contains(&b','))
            && !name.is_empty()
            && !matches!(value.trim_ascii(), b"" | b"\"\"")
    };
    let mut cookies = line.split(|&byte| byte == b';').filter_map(|cookie| cut(cookie, b'='));
    let (expected, found) = (cookies.any(is_login), names.in_cookies(line));

    // No login is missed. One is imagined only after a comma, or in a cookie without a name.
    assert!(found || !expected);
    assert!(found == expected || line.contains(&b',') || written == b"*");
    assert!(!found || contains(&line.to_ascii_lowercase(), stem.unwrap_or(&wanted)));
    assert!(names.in_cookies(
        &[line, b"; ", stem.unwrap_or(written), &b"x=1"[stem.is_none().into()..]].concat()
    ));
});
