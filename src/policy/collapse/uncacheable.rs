//! The keys whose last response could not be stored, so that requests for them form no queue.
//!
//! The table is lossy. A key that is pushed out costs its next requests one wait for a header.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::FetchKey;

pub const WORDS: usize = 1 << 16;
pub const LIFETIME_SECONDS: u64 = 30;

/// A word holds the top of a key's hash above the second at which it was written.
const TIME_MASK: u64 = (1 << 24) - 1;

#[derive(Clone, Copy)]
pub struct Uncacheable<'a>(pub &'a [AtomicU64]);

impl Uncacheable<'_> {
    fn word(&self, key: FetchKey) -> (&AtomicU64, u64) {
        (&self.0[key.0[0] as usize % self.0.len()], (key.0[1] | 1 << 63) & !TIME_MASK)
    }

    pub fn remember(&self, key: FetchKey, now_seconds: u64) {
        let (word, hash) = self.word(key);
        word.store(hash | now_seconds & TIME_MASK, Relaxed);
    }

    pub fn holds(&self, key: FetchKey, now_seconds: u64) -> bool {
        let (word, hash) = self.word(key);
        let word = word.load(Relaxed);
        // Another worker's clock may be a moment ahead.
        word & !TIME_MASK == hash
            && (now_seconds + 1).wrapping_sub(word) & TIME_MASK <= LIFETIME_SECONDS
    }

    pub fn forget(&self, key: FetchKey) {
        let (word, hash) = self.word(key);
        _ = word.fetch_update(Relaxed, Relaxed, |found| (found & !TIME_MASK == hash).then_some(0));
    }
}
