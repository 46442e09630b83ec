//! `Range` and `If-Range`: the lines are the length of the file, the ETag and the header.

#![no_main]

use cache_director::policy::slice::range::{Selection, first_offset, select, tag_matches};
use cache_director::policy::slice::{MAX_OFFSET, Span};
use cache_director_fuzz::{lines, number};

const MOST: usize = 4;

/// The bytes that a valid header names, read by the RFC with numbers that cannot overflow.
fn named(header: &str, total: u64) -> Vec<Span> {
    let offset = |digits: &str| digits.trim_ascii().parse::<u64>().unwrap_or(u64::MAX) as i128;
    let total = i128::from(total);
    let members =
        header["bytes=".len()..].split(',').filter_map(|it| it.trim_ascii().split_once('-'));
    let spans = members.map(|ends| match ends {
        ("", length) => ((total - offset(length)).max(0), total - 1),
        (first, last) => (offset(first), offset(last).min(total - 1)),
    });
    spans.filter(|(first, last)| first <= last).map(|it| it.0 as u64..it.1 as u64 + 1).collect()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [total, etag, header] = lines(input);
    let total = number(total).unwrap_or(1000).min(MAX_OFFSET);

    assert!(first_offset(header) < MAX_OFFSET / 2);
    if let Selection::Parts(parts) = select(header, total, MOST) {
        assert!((1..=MOST).contains(&parts.len()));
        assert!(parts.iter().all(|part| part.start < part.end && part.end <= total));
        assert!(parts.is_sorted_by(|one, next| one.end <= next.start));
        assert_eq!(parts, named(str::from_utf8(header).unwrap(), total));
    }
    assert_eq!(select(header, total, 0), Selection::Whole);

    assert_ne!(tag_matches(header, None), Some(true));
    if tag_matches(header, Some(etag)) == Some(true) {
        assert!(header == etag && !etag.starts_with(b"W/"));
    }
});
