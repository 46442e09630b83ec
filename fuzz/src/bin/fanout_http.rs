//! A peer's answer to a PURGE, and the same bytes as the parts of that PURGE.

#![no_main]

use cache_director::policy::fanout::{ForwardedPurge, http};
use cache_director_fuzz::contains;

/// The final status by a second parser, if that takes the answer.
fn second_opinion(mut answer: &[u8]) -> Option<u16> {
    loop {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(length)) = response.parse(answer) else { return None };
        match response.code? {
            100..200 => answer = &answer[length..],
            status => return Some(status),
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let outcome = http::status(input);
    for length in 0..input.len().min(200) {
        let early = http::status(&input[..length]);
        assert!(early == Ok(None) || early == outcome);
    }
    if let Ok(Some(status)) = outcome {
        assert!(status >= 200 && contains(input, format!(" {status}").as_bytes()));
        assert!(second_opinion(input).is_none_or(|it| it == status));
    }

    if let Some((host, target)) = http::host_and_target(input) {
        assert!(contains(input, &host) && contains(input, &target));
    }

    let mut parts = input.splitn(3, |&byte| byte == b'|');
    let [host, target, value] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let purge = ForwardedPurge {
        host: host.into(),
        target: target.into(),
        headers: vec![(b"Surrogate-Key".into(), value.into())],
        is_wide: true,
    };
    if let Ok(request) = http::request(&purge) {
        let lines = Vec::from_iter(request.split(|&byte| byte == b'\n'));
        assert!(lines.len() == 7 && request.iter().filter(|&&byte| byte == b'\r').count() == 6);
        assert_eq!(lines[0].split(|&byte| byte == b' ').nth(1), Some(target));
    }
});
