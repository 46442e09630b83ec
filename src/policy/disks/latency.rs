//! How long a disk's recent operations took, in words that all workers share.
//!
//! Two histograms take turns, each for half a minute. A bucket is a quarter of a power of two wide.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const PERIOD_SECONDS: u64 = 30;
/// Enough for over four minutes, in microseconds.
const BUCKETS: usize = 108;
/// Each histogram begins with the number of its period.
pub const WORDS: usize = 2 * (1 + BUCKETS);

#[derive(Clone, Copy)]
pub struct Latency<'a>(pub &'a [AtomicU64]);

impl Latency<'_> {
    /// `now` is in Unix seconds. An operation that ends just as a period begins may go uncounted.
    pub fn record(self, took: Duration, now: u64) {
        let period = now / PERIOD_SECONDS;
        let histogram = &self.0[(period % 2) as usize * (1 + BUCKETS)..][..1 + BUCKETS];
        if histogram[0].swap(period, Relaxed) != period {
            histogram[1..].iter().for_each(|count| count.store(0, Relaxed));
        }
        histogram[1 + bucket(took.as_micros() as u64)].fetch_add(1, Relaxed);
    }

    /// The time within which this percentage of the last 30 to 60 seconds' operations ended,
    /// rounded up by at most a quarter. `None` if there were none.
    pub fn percentile(self, percent: u64, now: u64) -> Option<Duration> {
        let mut counts = [0; BUCKETS];
        let is_recent = |it: &&[AtomicU64]| it[0].load(Relaxed).abs_diff(now / PERIOD_SECONDS) <= 1;
        for histogram in self.0[..WORDS].chunks(1 + BUCKETS).filter(is_recent) {
            counts.iter_mut().zip(&histogram[1..]).for_each(|(sum, it)| *sum += it.load(Relaxed));
        }
        let (rank, mut seen) = ((counts.iter().sum::<u64>() * percent).div_ceil(100).max(1), 0);
        let index = counts.iter().position(|count| {
            seen += count;
            seen >= rank
        })?;
        Some(Duration::from_micros(upper_bound(index)))
    }
}

fn bucket(micros: u64) -> usize {
    let micros = micros.max(4);
    let shift = micros.ilog2() - 2;
    ((u64::from(shift) * 4 + (micros >> shift) - 4) as usize).min(BUCKETS - 1)
}

fn upper_bound(bucket: usize) -> u64 {
    (bucket as u64 % 4 + 5) << (bucket / 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_rounded_up_by_at_most_a_quarter() {
        for micros in (4..5000).chain((1..2000).map(|n| n * 100_003)) {
            let bound = upper_bound(bucket(micros));
            assert!(bound > micros && bound <= micros + micros / 4, "{micros} became {bound}");
        }
        assert_eq!(bucket(u64::MAX), BUCKETS - 1);
    }

    #[test]
    fn percentiles_cover_the_last_two_periods() {
        let words = [const { AtomicU64::new(0) }; WORDS];
        let (latency, now) = (Latency(&words), 3_000_000);
        let millis = |percent, now| latency.percentile(percent, now).map(|it| it.as_millis());
        assert_eq!(millis(50, now), None);
        (0..98).for_each(|_| latency.record(Duration::from_millis(1), now));
        (0..2).for_each(|_| latency.record(Duration::from_millis(30), now + 30));
        assert_eq!([50, 98, 99].map(|it| millis(it, now + 59)), [Some(1), Some(1), Some(32)]);
        assert_eq!(millis(50, now + 60), Some(32));
        latency.record(Duration::from_millis(100), now + 60);
        assert_eq!([50, 99].map(|it| millis(it, now + 60)), [Some(32), Some(114)]);
        assert_eq!(millis(50, now + 120), None);
    }
}
