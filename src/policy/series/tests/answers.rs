//! Replies made from blocks, against replies worked out from the members directly.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicU64;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::zeros;
use crate::policy::redis::decode::Token;
use crate::policy::seeded;
use crate::policy::series::answer::Answer;
use crate::policy::series::block::{Block, Words};
use crate::policy::series::builder::{Builder, Fault, Limits};
use crate::policy::series::field::{Field, Function};
use crate::policy::series::plan::{Next, Plan, Timing};
use crate::policy::series::query::Query;
use crate::policy::series::span::{Meaning, Span, Unit};
use crate::policy::series::store::Store;

const EPOCH: u64 = 1_800_000_000;
const FUNCTIONS: [&str; 6] = ["sum", "min", "max", "avg", "first", "last"];
const TIMING: Timing = Timing { settle: 2000, refresh: 1000 };

/// A sorted set, a zone, and the loop that a request runs.
struct World {
    /// Milliseconds and member, newest first.
    set: Vec<(u64, String)>,
    unit: Unit,
    max_members: usize,
    zone: Vec<AtomicU64>,
    now: u64,
    fetched: Vec<Span>,
}

impl World {
    fn new(members: impl IntoIterator<Item = (u64, String)>) -> Self {
        let mut set = Vec::from_iter(members);
        set.sort_by(|a, b| b.cmp(a));
        let (zone, now) = (zeros(1 << 20), (EPOCH + 1_000_000) * 1000);
        Self { set, unit: Unit::Seconds, max_members: 10_000, zone, now, fetched: Vec::new() }
    }

    fn steady(seconds: u64) -> Self {
        Self::new((0..seconds).map(|it| ((EPOCH + it) * 1000, format!("{{\"v\":{it}}}"))))
    }

    fn fetch(&mut self, span: Span, fields: Option<&[Field]>) -> Words {
        let members = if span.length == 1 { usize::MAX } else { self.max_members };
        let mut builder = Builder::new(span, self.unit, fields, Limits { members, bytes: 1 << 30 });
        let inside = self.set.iter().filter(|it| (span.start..span.end()).contains(&(it.0 / 1000)));
        builder.token(Token::Array(2 * inside.clone().count()));
        for (millis, member) in inside {
            let score = *millis as f64 / (1000 / self.unit as u64) as f64;
            builder.token(Token::Text(member.as_bytes()));
            builder.token(Token::Text(score.to_string().as_bytes()));
        }
        self.fetched.push(span);
        builder.finish(self.now).unwrap()
    }

    fn ask(&mut self, query: Query, room: usize) -> String {
        let all = FUNCTIONS.map(|it| Field::new("v", Function::parse(it.as_bytes()).unwrap(), it));
        let fields = (!query.is_raw()).then_some(all.as_slice());
        let meaning = Meaning::new("", self.unit, fields);
        let plan = Plan { from: query.from, asked: self.now, timing: TIMING };
        let (mut answer, mut out) = (Answer::new(query, &all), Vec::new());
        let mut own: HashMap<Span, Words> = HashMap::new();
        while let Some(second) = answer.next() {
            let store = Store::new(&self.zone);
            let find = |span| match own.get(&span) {
                Some(words) => Block::own(span, words),
                None => Block::stored(span, store.find(meaning.name(span))?),
            };
            let wanted = match plan.next(second, self.now, find) {
                Next::Ready { block, better } => {
                    answer.take(&block, room, &mut out);
                    better
                }
                Next::Missing { span, .. } => Some(span),
            };
            if let Some(span) = wanted {
                let words = self.fetch(span, fields);
                let store = Store::new(&self.zone);
                if store.admits(words.len()) {
                    store.writer(1, |_| true).unwrap().insert(meaning.name(span), &words);
                }
                assert!(own.insert(span, words).is_none(), "{span:?} was fetched twice");
            }
        }
        answer.finish(&mut out);
        String::from_utf8(out).unwrap()
    }

    fn between(&mut self, from: u64, to: u64, step: u64) -> String {
        self.ask(Query { from: EPOCH + from, to: EPOCH + to, step }, 1 << 17)
    }

    fn brute_force(&self, query: Query) -> String {
        let inside = self.set.iter().filter(|it| (query.from..=query.to).contains(&(it.0 / 1000)));
        let valid = inside.filter_map(|(millis, text)| {
            Some((millis / 1000, text.as_str(), serde_json::from_str::<Value>(text).ok()?))
        });
        if query.is_raw() {
            return format!("[{}]", Vec::from_iter(valid.map(|it| it.1)).join(","));
        }
        let mut buckets: BTreeMap<u64, Vec<Value>> = BTreeMap::new();
        for (second, _, member) in valid {
            buckets.entry(second / query.step * query.step).or_default().push(member["v"].clone());
        }
        let buckets = buckets.iter().rev().map(|(ts, values)| {
            let fields = FUNCTIONS.map(|name| format!(",\"{name}\":{}", aggregate(name, values)));
            format!("{{\"ts\":{ts},\"count\":{}{}}}", values.len(), fields.concat())
        });
        format!("[{}]", Vec::from_iter(buckets).join(","))
    }
}

/// Every generated number is a multiple of an eighth, so eighths in 128 bits are exact.
fn aggregate(function: &str, values: &[Value]) -> String {
    let numbers = Vec::from_iter(values.iter().filter_map(Value::as_number));
    let eighths = |it: &serde_json::Number| {
        it.as_i128().map_or_else(|| (it.as_f64().unwrap() * 8.0) as i128, |it| it * 8)
    };
    let sum: i128 = numbers.iter().map(|it| eighths(it)).sum();
    match function {
        _ if numbers.is_empty() => "null".into(),
        "sum" if numbers.iter().all(|it| !it.is_f64()) => (sum / 8).to_string(),
        "sum" => json!(sum as f64 / 8.0).to_string(),
        "avg" => json!(sum as f64 / 8.0 / numbers.len() as f64).to_string(),
        "min" => numbers.iter().min_by_key(|it| (eighths(it), it.is_f64())).unwrap().to_string(),
        "max" => numbers.iter().max_by_key(|it| (eighths(it), !it.is_f64())).unwrap().to_string(),
        "first" => numbers[numbers.len() - 1].to_string(),
        _ => numbers[0].to_string(),
    }
}

fn members() -> impl Strategy<Value = Vec<(u64, String)>> {
    let small = || (-9..9).prop_map(|it: i32| json!(it));
    let floats = prop_oneof![small(), (-80..80).prop_map(|it: i32| json!(f64::from(it) / 8.0))];
    let edges = select(vec![i64::MIN, i64::MAX, 1 << 50, (1 << 50) - 1, -1 << 50, (1 << 53) + 1]);
    let large =
        prop_oneof![9 => small(), 1 => edges.prop_map(|it| json!(it)), 1 => Just(json!(u64::MAX))];
    let odd = select(vec!["{}", "{\"v\":\"7\"}", "{\"v\":null}", "[1]", "{\"v\":", "1,2", ""]);
    let series = move |values: BoxedStrategy<Value>| {
        let member = prop_oneof![
            6 => values.prop_map(|it| format!("{{\"v\":{it}}}")),
            1 => odd.clone().prop_map(String::from),
        ];
        let fraction = prop_oneof![Just(0), Just(999), 0..1000u64];
        vec(((second(), fraction).prop_map(|(whole, part)| whole * 1000 + part), member), 0..300)
    };
    prop_oneof![series(floats.boxed()), series(large.boxed())]
}

/// Anywhere in three hours, and often on or next to the boundary of a block.
fn second() -> impl Strategy<Value = u64> {
    let boundary = (select(vec![10, 60, 600, 3600]), 0..4u64, 0..3u64);
    let boundary = boundary.prop_map(|(length, count, shift)| length * count + shift);
    prop_oneof![0..11_000u64, 3550..3650u64, boundary].prop_map(|it| EPOCH - 1 + it)
}

fn query() -> impl Strategy<Value = Query> {
    let step = prop_oneof![Just(1), 2..70u64, select(vec![600, 3600, 5000, 86_400])];
    (second(), second(), step).prop_map(|(a, b, step)| Query { from: a.min(b), to: a.max(b), step })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn replies_equal_brute_force(
        members in members(),
        queries in vec((query(), second(), 1..3000usize), 1..8),
        unit in select(vec![Unit::Seconds, Unit::Milliseconds]),
        max_members in select(vec![5, 60, 10_000]),
        zone in select(vec![4096, 65_536]),
    ) {
        let mut world = World { unit, max_members, zone: zeros(zone), ..World::new(members) };
        for (query, now, room) in queries {
            world.now = now * 1000;
            prop_assert_eq!(world.ask(query, room), world.brute_force(query), "{:?}", query);
        }
    }
}

#[test]
fn an_interval_takes_few_blocks_and_warms_all_inside_it() {
    let mut world = World::steady(8000);
    world.between(3535, 7275, 1);
    let blocks = Vec::from_iter(world.fetched.drain(..).map(|it| (it.start - EPOCH, it.length)));
    assert_eq!(blocks, [(7270, 10), (7260, 10), (7200, 60), (3600, 3600), (3540, 60), (3530, 10)]);
    world.between(4001, 4001, 1);
    world.between(3777, 7003, 1);
    assert_eq!(world.fetched, []);
}

#[test]
fn following_the_present_takes_about_a_query_a_second() {
    let mut world = World::steady(1000);
    for tick in 3000..6000 {
        world.now = EPOCH * 1000 + tick * 100;
        world.between(tick / 10, tick / 10, 1);
        world.between(tick / 10 - 200, tick / 10 + 86_400, 1);
    }
    assert!((300..360).contains(&world.fetched.len()), "{}", world.fetched.len());
}

#[test]
fn young_seconds_change_and_settled_ones_do_not() {
    let mut world = World::new([]);
    world.now = (EPOCH + 5) * 1000;
    assert_eq!(world.between(0, 5, 1), "[]");
    world.set = vec![((EPOCH + 3) * 1000, "3".into()), ((EPOCH + 2) * 1000, "2".into())];
    world.now += 999;
    assert_eq!(world.between(3, 3, 1), "[]");
    world.now += 1;
    assert_eq!(world.between(2, 2, 1), "[]");
    assert_eq!(world.between(3, 3, 1), "[3]");
}

#[test]
fn float_sums_do_not_depend_on_the_blocks() {
    let tenths = || World::new((0..7200).map(|it| ((EPOCH + it) * 1000, "{\"v\":0.1}".into())));
    let mut split = World { max_members: 100, ..tenths() };
    assert!(split.between(0, 7199, 7200).contains("\"sum\":720.0,"));
    assert_eq!(split.between(0, 7199, 7200), tenths().between(0, 7199, 7200));
}

#[test]
fn a_sum_beyond_floats_is_null() {
    let mut world = World::new([0, 1, 1000].map(|it| (EPOCH * 1000 + it, "{\"v\":1e308}".into())));
    assert!(world.between(0, 1, 2).contains("\"sum\":null,"));
}

#[test]
fn a_bad_reply_makes_no_block() {
    let build = |length, tokens: &[Token]| {
        let limits = Limits { members: 2, bytes: 9 };
        let mut builder = Builder::new(Span { start: 10, length }, Unit::Seconds, None, limits);
        tokens.iter().for_each(|&token| builder.token(token));
        builder.finish(0).err()
    };
    let (one, at) = (Token::Text(b"1"), |score: &'static str| Token::Text(score.as_bytes()));
    assert_eq!(build(10, &[Token::Error(b"LOADING")]), Some(Fault::Refused("LOADING".into())));
    assert_eq!(build(1, &[Token::Array(6)]), Some(Fault::TooDense(10)));
    assert_eq!(build(1, &[Token::Array(2), at("1234567890"), at("10")]), Some(Fault::TooDense(10)));
    for tokens in [
        &[Token::Nil][..],
        &[Token::Array(2), one],
        &[Token::Array(2), one, at("9")],
        &[Token::Array(2), one, at("20")],
        &[Token::Array(4), one, at("11"), one, at("12")],
    ] {
        assert_eq!(build(10, tokens), Some(Fault::Unexpected), "{tokens:?}");
    }
}
