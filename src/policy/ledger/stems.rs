//! A filter that tells which prefixes of a path may have been purged.
//!
//! Each stem has sixteen bits, shared with whichever stems hash alike. Bit N says that a prefix ends
//! N bytes past the stem, and `DEEPER` that one goes on for a whole word. Bits are never cleared,
//! so the filter can only cause needless probes.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::entry::Entry;
use super::subject::{Stem, first_word};
use super::{Part, part_of};

pub(super) const DEEPER: u16 = 1 << 8;

#[derive(Clone, Copy)]
pub(super) struct Stems<'a>(pub &'a [AtomicU64]);

impl Stems<'_> {
    #[inline]
    fn place(&self, stem: Stem) -> (&AtomicU64, u64) {
        (&self.0[part_of(stem.0, self.0.len())], stem.0 % 4 * 16)
    }

    pub fn add(&self, stem: Stem, bit: u16) {
        let (word, shift) = self.place(stem);
        word.fetch_or(u64::from(bit) << shift, SeqCst);
    }

    /// Calls `candidate` with the length and hash of each prefix that may be on record.
    #[inline]
    pub fn walk(&self, path: &[u8], mut candidate: impl FnMut(usize, u64)) {
        let (mut stem, mut rest) = (Stem::ROOT, path);
        loop {
            let (word, shift) = self.place(stem);
            let (bits, next) = ((word.load(SeqCst) >> shift) as u16, first_word(rest));
            let mut lengths = bits & ((2 << rest.len().min(7)) - 1);
            while lengths != 0 {
                let length = lengths.trailing_zeros();
                candidate(path.len() - rest.len() + length as usize, stem.ending(next, length));
                lengths &= lengths - 1;
            }
            if bits & DEEPER == 0 || rest.len() < 8 {
                return;
            }
            (stem, rest) = (stem.then(next), &rest[8..]);
        }
    }

    pub fn snapshot(&self) -> impl Iterator<Item = Entry> {
        let of = self.0.len() as u32;
        let words = (0..).zip(self.0.iter().map(|word| word.load(SeqCst)));
        let used = words.filter(|&(_, bits)| bits != 0);
        used.map(move |(index, bits)| Entry::Stems { part: Part { index, of }, bits })
    }

    pub fn restore(&self, part: Part, bits: u64) {
        for word in &self.0[part.among(self.0.len())] {
            word.fetch_or(bits, SeqCst);
        }
    }
}
