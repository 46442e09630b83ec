//! What workers have learnt about files, in a table that they share.
//!
//! The table is lossy, and a fact is only ever a shortcut: losing one costs a fetch or one more
//! broken-off download, never a wrong byte.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::answer::Version;
use crate::policy::placement::mix;

pub const WORDS: usize = 1 << 16;

/// A word holds a fact's hash above its expiry, counted in ticks that wrap every eight years.
const TICK_SECONDS: u64 = 16;
const TICK_MASK: u64 = (1 << 24) - 1;

/// A file, whichever of its slices is meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileId(u64);

impl FileId {
    /// From the text of a cache key, before and after the slice's range.
    pub fn new(before: &[u8], after: &[u8]) -> Self {
        Self(xxh3_64_with_seed(after, xxh3_64_with_seed(before, 0)))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fact {
    /// The origin ignores ranges, so the file is stored whole as its first slice.
    Whole,
    /// The origin's answers to ranges cannot be used, so it is asked without one.
    Unsliced,
    /// The origin no longer has this version.
    Outdated(Version),
}

impl Fact {
    fn lifetime_seconds(self) -> u64 {
        match self {
            Self::Whole | Self::Unsliced => 600,
            Self::Outdated(_) => 365 * 86_400,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub words: &'a [AtomicU64],
    /// Unix seconds.
    pub now: u64,
}

impl Facts<'_> {
    fn slot(&self, file: FileId, fact: Fact) -> (&AtomicU64, u64) {
        let hash = mix(file.0
            ^ match fact {
                Fact::Whole => 1,
                Fact::Unsliced => 2,
                Fact::Outdated(version) => version.hash,
            });
        (&self.words[hash as usize % self.words.len()], hash & !TICK_MASK)
    }

    pub fn learn(&self, file: FileId, fact: Fact) {
        let (word, hash) = self.slot(file, fact);
        word.store(
            hash | ((self.now + fact.lifetime_seconds()) / TICK_SECONDS) & TICK_MASK,
            Relaxed,
        );
    }

    pub fn holds(&self, file: FileId, fact: Fact) -> bool {
        let (word, hash) = self.slot(file, fact);
        let word = word.load(Relaxed);
        let ticks_left = word.wrapping_sub(self.now / TICK_SECONDS) & TICK_MASK;
        word & !TICK_MASK == hash && ticks_left <= TICK_MASK / 2
    }

    pub fn forget(&self, file: FileId, fact: Fact) {
        if self.holds(file, fact) {
            self.slot(file, fact).0.store(0, Relaxed);
        }
    }
}
