//! A limit on the bytes a second of background work, in one word that all workers share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A file counts as at least this long, as a small one costs a disk the same seeks.
pub const MIN_FILE_BYTES: u64 = 64 << 10;

/// The word holds the microsecond until which the rate has been used up.
#[derive(Clone, Copy)]
pub struct Pace<'a> {
    pub word: &'a AtomicU64,
    pub bytes_per_second: u64,
}

impl Pace<'_> {
    /// Takes a turn for this many bytes, and returns how long to wait for it.
    pub fn take_turn(self, bytes: u64, now_micros: u64) -> Duration {
        let cost = bytes.saturating_mul(1_000_000) / self.bytes_per_second.max(1);
        let extend = |until: u64| Some(until.max(now_micros).saturating_add(cost));
        let (Ok(until) | Err(until)) = self.word.fetch_update(Relaxed, Relaxed, extend);
        Duration::from_micros(until.saturating_sub(now_micros))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_spaced_by_their_bytes_and_idle_time_is_not_saved_up() {
        let word = AtomicU64::new(0);
        let wait = |bytes, now| {
            Pace { word: &word, bytes_per_second: 1000 }.take_turn(bytes, now).as_millis()
        };
        assert_eq!([wait(500, 7_000_000), wait(100, 7_000_000), wait(1, 7_200_000)], [0, 500, 400]);
        assert_eq!([wait(1000, 60_000_000), wait(1, 60_000_000)], [0, 1000]);
    }
}
