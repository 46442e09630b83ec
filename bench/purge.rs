//! Simulates purging a whole cache at once and gradually, with the module's own ledger. It draws
//! the plot of docs/purge.md and prints its table. Every run is the same.
//!
//!     cargo run --release --example purge -- docs/purge.svg

use std::fmt::Write;
use std::sync::atomic::AtomicU64;

use cache_director::policy::placement::mix;
use cache_director::policy::purge::batch::Batch;
use cache_director::policy::purge::check::{CheckFor, PurgeState};
use cache_director::policy::purge::key::PurgeKey;
use cache_director::policy::purge::ledger::{Ledger, MIN_SIZE};
use cache_director::policy::purge::model::Purge;

const CATALOGUE: usize = 2_000_000;
/// The key of rank `r` is asked for in proportion to `r` to the minus this.
const ZIPF: f64 = 0.9;
/// Times are in milliseconds.
const BETWEEN_REQUESTS: u64 = 4;
const HOUR: u64 = 3_600_000;
const LIFETIME: u64 = 24 * HOUR;
const PURGED_AT: u64 = 1_800_000_000_000;
const BEGINS: u64 = PURGED_AT - HOUR;
const HOURS: u64 = 13;
/// Each point of the plot is an average over this time.
const POINT: u64 = 120_000;
const REQUESTS_A_SECOND: f64 = 1000.0 / BETWEEN_REQUESTS as f64;

/// A name, `Purge-Over` in hours, and a colour.
const CASES: [(&str, u64, &str); 3] =
    [("instant", 0, "#d55e00"), ("over 2 hours", 2, "#009e73"), ("over 8 hours", 8, "#0072b2")];

fn uniform(seed: u64) -> f64 {
    (mix(seed) >> 11) as f64 / (1u64 << 53) as f64
}

/// The origin's requests a second, at each point.
fn simulate(hours: u64) -> Vec<f64> {
    let weights = (1..=CATALOGUE).map(|rank| (rank as f64).powf(-ZIPF));
    let sums: Vec<_> = (weights.clone())
        .scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        })
        .collect();
    let total = sums[CATALOGUE - 1];

    // Each key's expiry and stamp. It starts at a random place in its cycle of being cached for a
    // lifetime and then waiting for a request, as in a cache that has run for long.
    let mut cache: Vec<_> = (weights.zip(0..))
        .map(|(weight, rank): (f64, u64)| {
            let cycle = LIFETIME as f64 + BETWEEN_REQUESTS as f64 * total / weight;
            (BEGINS + LIFETIME - (uniform(!rank) * cycle) as u64, 0)
        })
        .collect();

    let words: Vec<_> = (0..MIN_SIZE / 8).map(|_| AtomicU64::new(0)).collect();
    let ledger = Ledger::new(&words, false);
    let (mut load, mut key) = (vec![0.0; (HOURS * HOUR / POINT) as usize], String::new());
    for now in (BEGINS..BEGINS + HOURS * HOUR).step_by(BETWEEN_REQUESTS as usize) {
        if now == PURGED_AT {
            let (mut batch, mut purge) = (Batch::new(&ledger, now * 1000), Purge::everything());
            purge.schedule.over = (hours * HOUR) as u32;
            batch.accept(&mut purge, false);
            batch.finish().iter().for_each(|entry| ledger.apply(entry));
        }
        let drawn = uniform(now) * total;
        let rank = sums.partition_point(|&sum| sum < drawn);
        let (expires, entry_seq) = cache[rank];
        let state = ledger.state_by_seq(entry_seq, now).unwrap_or_else(|| {
            key.clear();
            _ = write!(key, "example.com/img/{rank}.jpg");
            ledger.state(&[PurgeKey::new(key.as_bytes())], entry_seq, [], CheckFor::Serving, now)
        });
        if expires <= now || state != PurgeState::Current {
            cache[rank] = (now + LIFETIME, ledger.seq());
            load[((now - BEGINS) / POINT) as usize] += 1000.0 / POINT as f64;
        }
    }
    load
}

fn hit_percent(load: f64) -> f64 {
    100.0 - 100.0 * load / REQUESTS_A_SECOND
}

/// One chart, 200 high, whose axis runs from `low` to `high` in five steps.
fn chart(title: &str, top: f64, (low, high): (f64, f64), lines: &[Vec<f64>]) -> String {
    let x = |hours: f64| 50.0 + hours * 690.0 / HOURS as f64;
    let y = |value: f64| top + 200.0 * (high - value) / (high - low);
    let mut svg = format!("<text x='20' y='{}' font-weight='bold'>{title}</text>\n", top - 14.0);
    for value in (0..=5).map(|step| low + (high - low) * f64::from(step) / 5.0) {
        let y = y(value);
        _ = writeln!(svg, "<path d='M50 {y}H740' stroke='#ddd'/>");
        _ = writeln!(svg, "<text x='43' y='{}' text-anchor='end'>{value}</text>", y + 4.0);
    }
    for hour in (0..HOURS).step_by(2) {
        let (x, y) = (x(hour as f64 + 1.0), top + 218.0);
        _ = writeln!(svg, "<text x='{x:.1}' y='{y}' text-anchor='middle'>{hour}</text>");
    }
    for (line, (_, _, colour)) in lines.iter().zip(CASES) {
        _ = write!(svg, "<polyline fill='none' stroke='{colour}' stroke-width='2' points='");
        for (point, &value) in line.iter().enumerate() {
            let hours = (point as f64 + 0.5) * POINT as f64 / HOUR as f64;
            _ = write!(svg, "{:.1},{:.1} ", x(hours), y(value));
        }
        svg += "'/>\n";
    }
    svg
}

fn plot(loads: &[Vec<f64>]) -> String {
    let ratios: Vec<Vec<_>> =
        loads.iter().map(|it| it.iter().copied().map(hit_percent).collect()).collect();
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 760 560' width='760' height='560' \
         font-family='sans-serif' font-size='13' fill='#222'>\n\
         <title>Origin load and hit ratio after instant and gradual purges</title>\n\
         <rect width='760' height='560' fill='#fff'/>\n",
    );
    svg += &chart("Requests a second at the origin", 40.0, (0.0, 200.0), loads);
    svg += &chart("Hit ratio, percent", 310.0, (0.0, 100.0), &ratios);
    for ((name, _, colour), x) in CASES.into_iter().zip([390, 490, 625]) {
        _ = writeln!(svg, "<path d='M{x} 22h22' stroke='{colour}' stroke-width='3'/>");
        _ = writeln!(svg, "<text x='{}' y='26'>{name}</text>", x + 28);
    }
    svg + "<text x='395' y='550' text-anchor='middle'>hours since the purge</text>\n</svg>\n"
}

fn main() -> std::io::Result<()> {
    let loads = CASES.map(|(_, hours, _)| simulate(hours));
    let quiet = &loads[0][..((PURGED_AT - BEGINS) / POINT) as usize];
    let usual = quiet.iter().sum::<f64>() / quiet.len() as f64;

    println!(
        "| Purge | Peak at the origin | Times the usual | Lowest hit ratio |\n|---|---|---|---|"
    );
    let row = |name: &str, load: f64| {
        println!("| {name} | {load:.0}/s | {:.1} | {:.0}% |", load / usual, hit_percent(load));
    };
    row("none", usual);
    for (load, (name, ..)) in loads.iter().zip(CASES) {
        row(name, load.iter().copied().fold(0.0, f64::max));
    }
    std::env::args().nth(1).map_or(Ok(()), |path| std::fs::write(path, plot(&loads)))
}
