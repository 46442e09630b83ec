//! An origin's answer: the lines are the slice's number, its length and each `Content-Range`.

#![no_main]

use cache_director::policy::slice::MAX_OFFSET;
use cache_director::policy::slice::answer::{Answer, ContentRange, classify, parse_content_range};
use cache_director::policy::slice::plan::content_range;
use cache_director_fuzz::{lines, number};

const SIZE: u64 = 100;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [slice, length, values] = lines(input);
    let start = number(slice).unwrap_or(0).min(MAX_OFFSET / SIZE) * SIZE;
    let (asked, length) = (start..start + SIZE, number(length));
    let values = || values.split(|&byte| byte == b'\n');

    for range in values().filter_map(parse_content_range) {
        if let ContentRange { span: Some(span), total: Some(total) } = &range {
            assert!(span.start < span.end && span.end <= *total && *total <= MAX_OFFSET);
            assert_eq!(parse_content_range(content_range(span, *total).as_bytes()).unwrap(), range);
        }
    }
    for status in [200, 206, 404, 416] {
        let (span, total) = match classify(&asked, status, values(), length) {
            Answer::Slice { span, total } => {
                assert_eq!(span, start..asked.end.min(total));
                (span, total)
            }
            Answer::Whole { total } => (0..total.unwrap(), total.unwrap()),
            _ => continue,
        };
        assert!(status < 300 && length.is_none_or(|length| length == span.end - span.start));
        let said = Some(ContentRange { span: Some(span), total: Some(total) });
        assert!(values().all(|value| parse_content_range(value) == said));
    }
});
