//! Requests, tags, keys and networks.

use std::net::{IpAddr, Ipv4Addr};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::policy::purge::allow::Network;
use crate::policy::purge::codec::{decode_purge, encode_purge};
use crate::policy::purge::key::split;
use crate::policy::purge::model::MAX_OVER;
use crate::policy::purge::request::{self, Hosts, MAX_TEXT, Malformed, PurgeRequest};
use crate::policy::purge::tags::{TagSyntax, each};
use crate::policy::seeded;

const HEADERS: [&str; 16] = [
    "Purge-Scope",
    "purge-mode",
    "Fastly-Soft-Purge",
    "PURGE-OVER",
    "X-Purge-Method",
    "xkey",
    "xkey-purge",
    "xkey-softpurge",
    "Surrogate-Key",
    "Cache-Tag",
    "Cache-Groups",
    "X-Cache-Tags",
    "X-Magento-Tags-Pattern",
    "X-Url",
    "X-Host",
    "X-Purge-Regex",
];

fn ask(line: &str, headers: &[(&str, &str)]) -> std::result::Result<PurgeRequest, Malformed> {
    let (method, target) = line.split_once(' ').unwrap_or(("PURGE", line));
    let headers = headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    request::parse(method.as_bytes(), target.as_bytes(), headers, false)
}

/// The purge by the default key, on the host `a`.
fn parse(line: &str, headers: &[(&str, &str)]) -> std::result::Result<Purge, Malformed> {
    let target = line.rsplit(' ').next().unwrap_or_default();
    ask(line, headers)?.by_key(format!("a{}", target.replace("%2A", "*")).as_bytes())
}

fn read_tags(syntax: TagSyntax, line: &[u8]) -> (Vec<Vec<u8>>, bool) {
    let mut found = Vec::new();
    let well_formed = each(syntax, line, |tag| found.push(tag.to_vec()));
    (found, well_formed)
}

#[test]
fn requests() {
    let (regex, soft) = (("X-Purge-Method", "regex"), |purge| Purge { soft: true, ..purge });
    assert_eq!(parse("/a?x=1", &[]), Ok(url("/a?x=1")));
    assert_eq!(parse("/a*b", &[]), Ok(url("/a*b")));
    assert_eq!(parse("/a%2A", &[]), Ok(url("/a*")));
    assert_eq!(parse("/a%2A*", &[]), Ok(prefix("/a*")));
    assert_eq!(parse("/*", &[]), Ok(prefix("")));
    assert_eq!(parse("/*", &[("Purge-Scope", " Zone ")]), Ok(Purge::everything()));
    assert_eq!(parse("/.*", &[regex]), Ok(prefix("")));
    assert_eq!(parse("/a/.*", &[]), Ok(prefix("/a/")));
    assert_eq!(parse("/a+.*", &[regex]), Err(Malformed::Regex));
    assert_eq!(parse("/", &[("xkey-softpurge", "x, y")]), Ok(soft(tags(["x", "y"]))));
    assert_eq!(parse("/a*", &[("xkey", "x")]), Err(Malformed::TagsAndPrefix));
    assert_eq!(parse(&"/".repeat(MAX_TEXT), &[]), Err(Malformed::TooLarge));
    let both = [("xkey-purge", "x"), ("Purge-Mode", "soft")];
    assert_eq!(parse("/", &both), Err(Malformed::Contradiction("mode")));
}

#[test]
fn wildcards_in_the_target() {
    for target in ["/a/*", "/a/.*", "/a/(.*)", "/a/.+", "/a/.*$", "BAN /a/.*"] {
        assert_eq!(parse(target, &[]), Ok(prefix("/a/")), "{target}");
    }
    assert_eq!(parse("BAN /", &[]), Ok(prefix("")));
    for target in ["/Mercury_(planet)", "/a|b", "/?q=*.jpg&r=(a|b)", "/?q=Inc.+", "/a[1]", "/a$"] {
        assert_eq!(parse(target, &[]), Ok(url(target)));
    }
    let sitemaps = r"/([a-z0-9_\-]*?)sitemap([a-z0-9_\-]*)?\.xml";
    for target in ["/*.jpg", "/a/*/b", "/.*a.*", "/(a|b)", "/[0-9]+", r"/a\.css", "/*/*", sitemaps]
    {
        assert_eq!(parse(target, &[]), Err(Malformed::Pattern), "{target}");
    }
}

#[test]
fn subjects_in_headers() {
    for (name, value, expected) in [
        ("Cache-Tags", "node:1 node:2|b,c", tags(["node:1", "node:2", "b", "c"])),
        ("X-Cache-Tags", r"(^|,)(post\-1|b)(,|$)", tags(["post-1", "b"])),
        ("X-Cache-Tags", "(a|b)(,.+)?$", tags(["a", "b"])),
        ("X-Magento-Tags-Pattern", "((^|,)p_1(,|$))|((^|,)c(,|$))", tags(["p_1", "c"])),
        ("X-Magento-Tags-Pattern", ".*", prefix("")),
        ("ApiPlatform-Ban-Regex", r"(/a/1|/b\.json)($|\,)", tags(["/a/1", "/b.json"])),
        ("Surrogate-Key", "/a/1, /b, /a/1", tags(["/a/1", "/b"])),
        ("X-Url", "^/blog/", prefix("/blog/")),
        ("X-Url", r"^/a\.css$", url("/a.css")),
        ("X-Purge-Regex", ".*", prefix("")),
        ("Clear-Cache", "true", prefix("")),
        ("X-Purge-Key", "a secret", url("/")),
        ("X-Datadog-Tags", "a=b", url("/")),
    ] {
        assert_eq!(parse("/", &[(name, value)]), Ok(expected), "{name}: {value}");
    }
    for (name, value) in [
        ("X-Cache-Tags", "post-(1|2)"),
        ("X-Cache-Tags", "(a|b)c"),
        ("Cache-Tags", "node:*"),
        ("X-Magento-Tags-Pattern", "a||b"),
        ("X-Url", "/blog"),
        ("X-Url", r"^/.*\.jpg$"),
        ("X-Purge-Method", "everything"),
        ("X-Purge-Tags", "a"),
        ("X-Ban-Expression", "a"),
    ] {
        let refusal = parse("/", &[(name, value)]).unwrap_err().to_string();
        assert!(refusal.contains(name), "{name}: {refusal}");
    }
}

#[test]
fn x_host_counts_only_in_a_ban() {
    let hosts = |line, host| ask(line, &[("X-Url", ".*"), ("X-Host", host)]).map(|it| it.hosts);
    assert_eq!(hosts("BAN /", ".*"), Ok(Hosts::All));
    assert_eq!(
        hosts("BAN /", r"^(A\.b|c.d:81)$"),
        Ok(Hosts::Named(vec!["a.b".into(), "c.d".into()]))
    );
    assert!(hosts("BAN /", r".*\.b").is_err());
    assert_eq!(hosts("PURGE /page", ".*"), Ok(Hosts::Own));
}

#[test]
fn times() {
    let read = |text| parse("/", &[("Purge-Over", text)]).map(|purge| purge.schedule.over);
    for (text, millis) in [("0", 0), ("90", 90_000), ("1h 30m", 5_400_000), ("30d", MAX_OVER)] {
        assert_eq!(read(text), Ok(millis));
    }
    for text in ["", "h", "-1", "1.5h", "8H", "1M", "1m 1h", "1s1s", "30d 1ms", "4294968s", "1h,"] {
        assert_eq!(read(text), Err(Malformed::Over), "{text}");
    }
}

#[test]
fn keys_split_into_host_and_path() {
    for (host, path) in
        [("a", "/b//c"), ("https://a:1", "/b"), ("", "/b"), ("", "7"), ("x://a", "")]
    {
        assert_eq!(split([host, path].concat().as_bytes()), (host.as_bytes(), path.as_bytes()));
    }
}

#[test]
fn networks() {
    let holds = |network: &str, client: &str| {
        Network::parse(network.as_bytes()).map(|it| it.contains(client.parse().unwrap()))
    };
    assert_eq!(holds("::/0", "2001:db8::1"), Some(true));
    assert_eq!(holds("::/0", "10.0.0.1"), Some(false));
    assert_eq!(holds("2001:db8::/32", "2001:db9::"), Some(false));
    assert_eq!(holds("::ffff:10.0.0.0/104", "10.9.9.9"), Some(true));
    for bad in ["", "all", "10.0.0", "10.0.0.0/", "10.0.0.0/+8", "10.0.0.0/33", "::/129"] {
        assert_eq!(holds(bad, "::1"), None, "{bad}");
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_request_is_refused_or_can_be_stored(
        target in "/[a*.?%2A\u{e9}]{0,8}",
        headers in vec((select(&HEADERS[..]), prop_oneof![
            "zone|host|soft|hard|regex|[01]", "[a/()|^$.*,\\\\]{0,9}", "([0-9]{1,10}[smhdw]? ?){1,2}", "[a-c \",;=\\\\]{0,9}"
        ]), 0..3),
    ) {
        let headers: Vec<_> = headers.iter().map(|(name, value)| (*name, value.as_str())).collect();
        if let Ok(purge) = parse(&target, &headers) {
            prop_assert_eq!(decode_purge(&encode_purge(&purge)), Some(purge));
        }
    }

    #[test]
    fn a_prefix_reaches_the_paths_that_begin_with_it(
        hash in "/[ab\0]{0,26}", ends in ("[ab\0]{0,3}", "[ab\0]{0,10}"),
    ) {
        let (memory, named, path) = (Memory::new(MIN_SIZE), hash.clone() + &ends.0, hash + &ends.1);
        record(&memory.ledger(), prefix(&named), START);
        let judged = state(&memory.ledger(), &format!("a{path}"), &[], 0, START);
        prop_assert_eq!(judged == PurgeState::Purged, path.starts_with(&named));
    }

    #[test]
    fn tags_are_read_as_they_were_written(names in vec("[!-+\\--~]{1,12}", 1..9)) {
        let quote = |name: &String| format!("\"{}\";p", name.replace('\\', "\\\\").replace('"', "\\\""));
        let expected = (names.iter().map(|name| name.clone().into_bytes()).collect(), true);
        for (syntax, line) in [
            (TagSyntax::SurrogateKey, names.join(" \t")),
            (TagSyntax::Xkey, names.join(", ")),
            (TagSyntax::CacheTag, names.join(" ,")),
            (TagSyntax::CacheGroups, names.iter().map(quote).collect::<Vec<_>>().join(", ")),
        ] {
            prop_assert_eq!(&read_tags(syntax, line.as_bytes()), &expected);
        }
    }

    #[test]
    fn no_line_gives_an_empty_tag(line in vec(select(&b"aB ,\t\";=\\(\xff"[..]), 0..16)) {
        for syntax in [TagSyntax::SurrogateKey, TagSyntax::Xkey, TagSyntax::CacheTag, TagSyntax::CacheGroups] {
            prop_assert!(read_tags(syntax, &line).0.iter().all(|tag| !tag.is_empty()));
        }
    }

    #[test]
    fn only_cache_tag_ignores_case(held in "[aAbB]{2}", named in "[aAbB]{2}") {
        let memory = Memory::new(MIN_SIZE);
        record(&memory.ledger(), tags([&named]), START);
        let reaches = |name: &[u8]| {
            let (key, headers) = (PurgeKey::new(b"a/"), [(name, held.as_bytes())]);
            memory.ledger().state(&[key], 0, headers, CheckFor::Serving, START) == PurgeState::Purged
        };
        prop_assert_eq!(reaches(b"Cache-Tag"), held.eq_ignore_ascii_case(&named));
        prop_assert_eq!(reaches(b"Surrogate-Key"), held == named);
    }

    #[test]
    fn a_network_holds_what_shares_its_leading_bits(base: u32, length in 0..=32u32, bit in 0..32u32) {
        let network = Network::parse(format!("{}/{length}", Ipv4Addr::from(base)).as_bytes()).unwrap();
        let client = Ipv4Addr::from(base ^ (1 << 31 >> bit));
        for client in [IpAddr::V4(client), IpAddr::V6(client.to_ipv6_mapped())] {
            prop_assert_eq!(network.contains(client), bit >= length);
        }
    }
}
