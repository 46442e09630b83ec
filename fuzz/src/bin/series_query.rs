//! The query string of a series.

#![no_main]

use cache_director::policy::series::query::{MAX_STEP, MAX_TIME, SeriesQuery};
use cache_director_fuzz::{cut, number};

const NOW: u64 = 1_800_000_000;
const MAX_RANGE: u64 = 604_800;

libfuzzer_sys::fuzz_target!(|args: &[u8]| {
    let Ok(query @ SeriesQuery { from, to, step }) = SeriesQuery::parse(args, NOW, MAX_RANGE)
    else {
        return;
    };
    assert!(from <= to && to <= MAX_TIME && to - from <= MAX_RANGE);
    assert!((1..=MAX_STEP).contains(&step));

    for (name, value, default) in [("from", from, to), ("to", to, NOW), ("step", step, 1)] {
        let pairs = args.split(|&byte| byte == b'&').map(|it| cut(it, b'=').unwrap_or((it, b"")));
        let given =
            Vec::from_iter(pairs.filter(|it| it.0 == name.as_bytes()).map(|it| number(it.1)));
        assert!(given == [Some(value)] || given.is_empty() && value == default);
    }
    let written = format!("step={step}&to={to}&from={from}");
    assert_eq!(SeriesQuery::parse(written.as_bytes(), 0, MAX_RANGE), Ok(query));
});
