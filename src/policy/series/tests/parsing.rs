//! Queries, members and scores.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::policy::seeded;
use crate::policy::series::field::{Field, Function};
use crate::policy::series::member::{Number, is_json, read_numbers, second_of};
use crate::policy::series::query::{BadSeriesQuery, MAX_STEP, SeriesQuery};
use crate::policy::series::span::Unit;

fn parse(args: &str) -> Result<(u64, u64, u64), BadSeriesQuery> {
    SeriesQuery::parse(args.as_bytes(), 500, 100).map(|it| (it.from, it.to, it.step))
}

fn number(member: &[u8]) -> Option<Option<Number>> {
    let mut numbers = [None];
    read_numbers(member, &[Field::new("v", Function::Sum, "v")], &mut numbers).then_some(numbers[0])
}

#[test]
fn queries_and_their_defaults() {
    assert_eq!(parse(""), Ok((500, 500, 1)));
    assert_eq!(parse("to=7"), Ok((7, 7, 1)));
    assert_eq!(parse("_=1&from=400&&step=86400&auto=x"), Ok((400, 500, 86_400)));
    assert_eq!(parse("from=399"), Err(BadSeriesQuery::TooLong(100)));
    assert_eq!(parse("from=501"), Err(BadSeriesQuery::Backwards));
    assert_eq!(parse("to=1&to=1"), Err(BadSeriesQuery::Twice("to")));
    for value in ["", "-1", "+1", "1.5", "1e3", "now", "1800000000000", "99999999999999999999"] {
        assert_eq!(parse(&format!("to={value}")), Err(BadSeriesQuery::Time("to")), "{value}");
    }
    for args in ["step", "step=0", "step=86401"] {
        assert_eq!(parse(args), Err(BadSeriesQuery::Step));
    }
}

#[test]
fn only_top_level_numbers_count() {
    let integer = |it| Some(Some(Number::Integer(it)));
    assert_eq!(number(br#" { "a":{"v":1}, "v" : -2 } "#), integer(-2));
    assert_eq!(number(br#"{"v":1,"\u0076":18446744073709551615}"#), integer(u64::MAX.into()));
    assert_eq!(number(br#"{"v":1e2}"#), Some(Some(Number::Float(100.0))));
    for member in [r#"{"v":"1"}"#, r#"{"v":true}"#, r#"{"v":1e999}"#, r#"{"\ud800":1}"#, "7"] {
        assert_eq!(number(member.as_bytes()), Some(None), "{member}");
    }
    for member in [&b"{\"v\":1}}"[..], b"{\"v\":NaN}", b"{\"v\":\"\xff\"}", b"{},{}", b""] {
        assert_eq!(number(member), None, "{member:?}");
    }
}

#[test]
fn deep_nesting_needs_no_stack() {
    let member = format!("{{\"a\":{}{},\"v\":1}}", "[".repeat(1 << 18), "]".repeat(1 << 18));
    assert!(is_json(member.as_bytes()));
    assert_eq!(number(member.as_bytes()), Some(Some(Number::Integer(1))));
}

#[test]
fn scores_round_down() {
    assert_eq!(second_of(b"1800000000.9999998", Unit::Seconds), Some(1_800_000_000));
    assert_eq!(second_of(b"1.8e+12", Unit::Milliseconds), Some(1_800_000_000));
    assert_eq!(second_of(b"1999.9", Unit::Milliseconds), Some(1));
    assert_eq!(second_of(b"-0", Unit::Seconds), Some(0));
    assert_eq!(second_of(b"-0.5", Unit::Seconds), None);
}

fn text_of(pieces: &'static [&str]) -> impl Strategy<Value = String> {
    vec(select(pieces), 0..9).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn an_accepted_query_is_within_its_limits(
        args in text_of(&["from=", "to=", "step=", "&", "0", "45", "999999999", "=", "%"]),
    ) {
        if let Ok((from, to, step)) = parse(&args) {
            prop_assert!(from <= to && to - from <= 100 && (1..=MAX_STEP).contains(&step));
        }
    }

    #[test]
    fn raw_and_aggregated_blocks_skip_the_same_members(
        inner in text_of(&["\"v\":1", "\"", "\\ud800", "\\", "\t", ":", ",", "1e999", "{}", "[", "]"]),
    ) {
        let member = format!("{{{inner}}}");
        prop_assert_eq!(number(member.as_bytes()).is_some(), is_json(member.as_bytes()));
    }
}
