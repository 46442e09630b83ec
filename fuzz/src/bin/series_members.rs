//! Redis's members, a line each after its score, through a block into a reply.

#![no_main]

use cache_director::policy::redis::decode::Token;
use cache_director::policy::series::block::Block;
use cache_director::policy::series::builder::{BlockBuilder, Limits};
use cache_director::policy::series::field::{Field, Function};
use cache_director::policy::series::member::{is_json, read_numbers, second_of};
use cache_director::policy::series::query::SeriesQuery;
use cache_director::policy::series::reply::ReplyBuilder;
use cache_director::policy::series::span::{TimeSpan, Unit};
use cache_director_fuzz::cut;
use serde_json::Value;
use serde_json::value::RawValue;

const SPAN: TimeSpan = TimeSpan { start: 0, length: 600 };

fn reply(members: &[(&[u8], &[u8])], fields: &[Field], step: u64) -> Option<Vec<u8>> {
    let fields_of_block = (step > 1).then_some(fields);
    let mut builder = BlockBuilder::new(SPAN, Unit::Seconds, fields_of_block, Limits::of(SPAN));
    builder.token(Token::Array(2 * members.len()));
    for (score, member) in members {
        builder.token(Token::Text(member));
        builder.token(Token::Text(score));
    }
    let words = builder.finish(0).ok()?;
    let (mut reply, mut out) =
        (ReplyBuilder::new(SeriesQuery { from: 0, to: 599, step }, fields), Vec::new());
    while reply.next().is_some() {
        reply.take(&Block::own(SPAN, &words).unwrap(), 50, &mut out);
    }
    reply.finish(&mut out);
    Some(out)
}

/// Holds a bucket to its members' values, newest first.
fn check(bucket: &Value, values: &[Value]) {
    assert_eq!(bucket["count"], values.len());
    let numbers = Vec::from_iter(values.iter().filter_map(Value::as_f64));
    let all = || numbers.iter().copied();
    assert_eq!(bucket["last"].as_f64(), all().next());
    assert_eq!(bucket["first"].as_f64(), all().next_back());
    assert_eq!(bucket["min"].as_f64(), all().reduce(f64::min));
    assert_eq!(bucket["max"].as_f64(), all().reduce(f64::max));

    let (sum, size) = (all().sum::<f64>(), all().map(f64::abs).sum::<f64>());
    if !numbers.is_empty() && size < 1e300 {
        let slack = size * 1e-9 + 1e-300;
        assert!((bucket["sum"].as_f64().unwrap() - sum).abs() <= slack);
        assert!((bucket["avg"].as_f64().unwrap() - sum / numbers.len() as f64).abs() <= slack);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let fields = ["sum", "min", "max", "avg", "first", "last"]
        .map(|name| Field::new("v", Function::parse(name.as_bytes()).unwrap(), name));
    let mut members =
        Vec::from_iter(input.split(|&byte| byte == b'\n').filter_map(|it| cut(it, b' ')));
    for (_, member) in &members {
        assert_eq!(read_numbers(member, &fields, &mut [None; 6]), is_json(member));
    }
    let Some(raw) = reply(&members, &fields, 1) else { return };

    let written: Vec<&RawValue> = serde_json::from_slice(&raw).unwrap();
    members.retain(|(_, member)| is_json(member));
    assert!(
        written.iter().map(|it| it.get().as_bytes()).eq(members.iter().map(|it| it.1.trim_ascii()))
    );

    for step in [7, 60, 250, 600] {
        let buckets: Vec<Value> =
            serde_json::from_slice(&reply(&members, &fields, step).unwrap()).unwrap();
        let start = |score| second_of(score, Unit::Seconds).unwrap() / step * step;
        let groups = Vec::from_iter(members.chunk_by(|one, next| start(one.0) == start(next.0)));
        assert_eq!(buckets.len(), groups.len());
        for (bucket, group) in buckets.iter().zip(groups) {
            assert_eq!(bucket["ts"], start(group[0].0));
            // A `Value` cannot hold all JSON: not 1e999, nor half a surrogate pair.
            let value = |member| serde_json::from_slice(member).map(|it: Value| it["v"].clone());
            if let Ok(values) = group.iter().map(|it| value(it.1)).collect::<Result<Vec<_>, _>>() {
                check(bucket, &values);
            }
        }
    }
});
