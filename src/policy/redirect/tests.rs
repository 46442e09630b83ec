//! Tests of targets, origins, headers and file names.

use percent_encoding::percent_decode_str;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::headers::{Overrides, is_forwarded, is_private};
use super::*;
use crate::policy::seeded;

fn admits(allowed: &str, url: &str) -> bool {
    let allowed = Allowed::parse(allowed.as_bytes()).unwrap();
    RemoteUrl::parse(url.as_bytes()).is_ok_and(|target| allowed.admits(&target))
}

#[test]
fn a_target_keeps_its_bytes() {
    let target =
        RemoteUrl::parse("HTTPS://Files.example:0443/a%2f//../é?x=%2B?y#top".as_bytes()).unwrap();
    assert_eq!(target.url(), "HTTPS://Files.example:0443/a%2f//../é?x=%2B?y".as_bytes());
    assert_eq!(target.host(), b"Files.example:0443");
    assert_eq!(target.path(), "/a%2f//../é".as_bytes());
    assert_eq!(target.query(), b"x=%2B?y");
    assert_eq!(RemoteUrl::parse(b"http://a").unwrap().url(), b"http://a/");
    assert_eq!(RemoteUrl::parse(b"http://a?b").unwrap().url(), b"http://a/?b");
}

#[test]
fn doubtful_urls_are_refused_with_their_cause() {
    use UrlError::*;
    let cases = [
        (Scheme, &["ftp://a/", "//a/", "http:/a"][..]),
        (UserInfo, &["http://a@b/", "http://a:80@b/", "http://a\\@b/"]),
        (
            Host,
            &[
                "http:///",
                "http://a..b/",
                "http://a./",
                "http://a%2eb/",
                "http://é/",
                "http://a b/",
            ],
        ),
        (
            Host,
            &["http://unix:80/", "http://[::1/", "http://::1/", "http://a:1:2/", "http://a\\b/"],
        ),
        (
            Port,
            &["http://a:/", "http://a:0/", "http://a:65616/", "http://a:+80/", "http://[::1]:x/"],
        ),
        (Unescaped, &["http://a/b c", "http://a/?b\tc", "http://a/\x7f"]),
    ];
    for (error, urls) in cases {
        for url in urls {
            assert_eq!(RemoteUrl::parse(url.as_bytes()).unwrap_err(), error, "{url}");
        }
    }
    for origin in ["http://*", "http://*a.b", "http://a.*.b", "http://*.0.0.1", "http://*.[::1]"] {
        assert_eq!(Allowed::parse(origin.as_bytes()).unwrap_err(), Wildcard, "{origin}");
    }
    assert_eq!(Allowed::parse(b"http://a/bucket").unwrap_err(), Path);
}

#[test]
fn an_origin_is_scheme_host_and_port() {
    assert!(admits("https://files.example/", "https://FILES.example:443/a"));
    assert!(admits("http://[::1]:9000", "http://[0:0::1]:9000/a"));
    assert!(admits("http://[::1]", "http://[::1]:80"));
    for url in [
        "http://files.example:443/",
        "https://files.example:444/",
        "https://files.example.other.example/",
        "https://myfiles.example/",
        "https://a.files.example/",
        "https://other.example/files.example",
        "https://other.example#files.example",
    ] {
        assert!(!admits("https://files.example", url), "{url}");
    }
}

#[test]
fn a_wildcard_stands_for_whole_labels() {
    for (host, expected) in [
        ("a.s3", true),
        ("a.b.s3", true),
        ("s3", false),
        (".s3", false),
        ("as3", false),
        ("a?.s3", false),
    ] {
        assert_eq!(
            admits("https://*.s3.example", &format!("https://{host}.example/")),
            expected,
            "{host}"
        );
    }
}

#[test]
fn file_names_are_quoted_or_encoded() {
    let cases: [(&[u8], &str); 11] = [
        (b"=?utf-8?b?0J8ucGRm?=", r#"; filename="_.pdf"; filename*=UTF-8''%D0%9F.pdf"#),
        (
            b"=?UTF-8?Q?a_=D0?= =?utf-8?q?=9F=5F?=",
            r#"; filename="a __"; filename*=UTF-8''a%20%D0%9F_"#,
        ),
        (b"=?iso-8859-1?q?=E9%41?=", r#"; filename="__41"; filename*=UTF-8''%C3%A9%2541"#),
        (b"=?utf-8?q?../a=0D=0Ab?=", r#"; filename=".._a__b""#),
        (b"=?koi8-r?b?8A==?=", r#"; filename="=?koi8-r?b?8A==?=""#),
        (b"a b.pdf", r#"; filename="a b.pdf""#),
        (b"../a\\b\r\n.txt", r#"; filename=".._a_b__.txt""#),
        (b"\"a\";5%", r#"; filename="_a__5_"; filename*=UTF-8''%22a%22%3B5%25"#),
        (b"caf\xe9", r#"; filename="caf_"; filename*=UTF-8''caf%C3%A9"#),
        ("a\u{202e}fdp.exe".as_bytes(), r#"; filename="a_fdp.exe""#),
        (b"..", ""),
    ];
    for (name, parameters) in cases {
        assert_eq!(attachment(name), format!("attachment{parameters}"));
    }
}

#[test]
fn overrides_have_one_line_for_each_name() {
    let lines = [
        ("cache-control", "private"),
        ("X-Accel-Filename", "a"),
        ("Content-Disposition", "inline"),
        ("Cache-Control", "max-age=5"),
        ("Content-Type", ""),
    ];
    let overrides = Overrides::new(lines.iter().map(|it| (it.0.as_bytes(), it.1.as_bytes())));
    let expected: [(_, &[u8]); 2] = [
        ("Cache-Control", b"private, max-age=5"),
        ("Content-Disposition", b"attachment; filename=\"a\""),
    ];
    assert!(overrides.lines().eq(expected));
    assert!(overrides.displace(b"expires") && !overrides.displace(b"Content-Type"));
}

#[test]
fn secrets_cross_in_neither_direction() {
    assert!(is_forwarded(b"if-none-match") && !is_forwarded(b"X-Api-Key"));
    let target = RemoteUrl::parse(b"http://a/b?signature=0123456789").unwrap();
    assert!(is_private(b"X-AMZ-Id-2", b"", &target));
    assert!(is_private(b"X-Echo", b"/b?signature=0123456789", &target));
    assert!(!is_private(b"ETag", b"\"0123456789\"", &target));
}

const PIECES: [&str; 16] = [
    "s3.example",
    "s3.example",
    "a.",
    "b",
    ".",
    "@",
    ":",
    ":80",
    ":81",
    "/",
    "?",
    "#",
    "\\",
    "%2f",
    " ",
    "[",
];

proptest! {
    #![proptest_config(seeded(20_000))]

    /// nginx takes the host to end at the first ":", "/" or "?".
    #[test]
    fn nginx_reads_an_admitted_url_alike(pieces in vec(select(&PIECES[..]), 0..6)) {
        let url = format!("http://{}", pieces.concat());
        if admits("http://*.s3.example", &url) {
            let target = RemoteUrl::parse(url.as_bytes()).unwrap();
            let rest = str::from_utf8(&target.url()[7..]).unwrap();
            let (host, rest) = rest.split_at(rest.find([':', '/', '?']).unwrap());
            prop_assert!(host.ends_with(".s3.example") && !host.contains(['@', '#', '\\', '%']));
            prop_assert!(rest.starts_with('/') || rest.starts_with(":80/"));
        }
    }

    #[test]
    fn any_file_name_gives_one_plain_line(name in vec(any::<u8>(), 0..20)) {
        let header = attachment(&name);
        prop_assert!(header.bytes().all(|byte| (b' '..=b'~').contains(&byte) && byte != b'\\'));
        prop_assert!(matches!(header.matches('"').count(), 0 | 2));
    }

    #[test]
    fn an_encoded_name_decodes_to_itself(name in "[é漢\"][a-z %;'*é😀]{0,9}x") {
        let header = attachment(name.as_bytes());
        let (_, encoded) = header.rsplit_once("UTF-8''").unwrap();
        prop_assert_eq!(percent_decode_str(encoded).decode_utf8().unwrap(), name);
    }
}
