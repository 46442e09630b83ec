//! A FIFO queue of records in a ring of shared words.
//!
//! The head and the tail are positions that only grow, and each moves with one store. So wherever
//! a writer is killed, the words between them are whole records.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use super::index::Key;

/// A record begins with the length of its value in bytes, and its key.
const HEADER_WORDS: usize = 3;

/// The words that a record takes whose value has this many bytes.
pub(super) fn record_words(bytes: usize) -> usize {
    HEADER_WORDS + bytes.div_ceil(8)
}

/// A run of words in a ring. It has a second part if it passes the ring's end.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub [&'a [AtomicU64]; 2]);

impl<'a> Words<'a> {
    /// The words from `start` on, at most `count` of them.
    #[inline]
    pub fn part(self, start: usize, count: usize) -> Self {
        let [first, second] = self.0;
        let second = second.get(start.saturating_sub(first.len())..).unwrap_or_default();
        let first = first.get(start..).unwrap_or_default();
        let first = &first[..count.min(first.len())];
        Self([first, &second[..(count - first.len()).min(second.len())]])
    }

    /// The first words, with zeros for any that are missing.
    #[inline]
    pub fn first<const N: usize>(self) -> [u64; N] {
        if let Some(words) = self.0[0].first_chunk::<N>() {
            return words.each_ref().map(|word| word.load(Relaxed));
        }
        let mut values = self.values();
        std::array::from_fn(|_| values.next().unwrap_or(0))
    }

    #[inline]
    pub fn values(self) -> impl Iterator<Item = u64> + 'a {
        self.0[0].iter().chain(self.0[1]).map(|word| word.load(Relaxed))
    }

    fn fill(self, mut values: impl Iterator<Item = u64>) {
        for part in self.0 {
            part.iter().zip(&mut values).for_each(|(word, value)| word.store(value, Relaxed));
        }
    }
}

/// A record as it stands in a ring. For a reader, any of it may have been overwritten.
#[derive(Clone, Copy)]
pub(super) struct Stored<'a> {
    pub offset: usize,
    pub key: Key,
    pub bytes: usize,
    pub value: Words<'a>,
}

#[derive(Clone, Copy)]
pub(super) struct Ring<'a> {
    pub head: &'a AtomicU64,
    pub tail: &'a AtomicU64,
    pub words: &'a [AtomicU64],
}

impl<'a> Ring<'a> {
    /// The whole ring, beginning at an offset.
    #[inline]
    fn starting_at(&self, offset: usize) -> Words<'a> {
        let (before, after) = self.words.split_at(offset.min(self.words.len()));
        Words([after, before])
    }

    #[inline]
    pub fn record_at(&self, offset: usize) -> Stored<'a> {
        let words = self.starting_at(offset);
        let [bytes, key @ ..] = words.first::<HEADER_WORDS>();
        let bytes = (bytes as usize).min(self.words.len() * 8);
        let value = words.part(HEADER_WORDS, bytes.div_ceil(8));
        Stored { offset, key: Key(key), bytes, value }
    }

    fn offset(&self, position: &AtomicU64) -> usize {
        position.load(Relaxed) as usize % self.words.len()
    }

    pub fn used(&self) -> usize {
        let tail = self.tail.load(Relaxed);
        (self.head.load(Relaxed).saturating_sub(tail) as usize).min(self.words.len())
    }

    pub fn free(&self) -> usize {
        self.words.len() - self.used()
    }

    /// The record at the tail of a ring that is not empty.
    pub fn oldest(&self) -> Stored<'a> {
        self.record_at(self.offset(self.tail))
    }

    /// Frees the oldest record. Its readers must have been told, through the index.
    pub fn pop(&self, oldest: Stored) {
        self.tail.fetch_add(record_words(oldest.bytes) as u64, Release);
    }

    /// Appends a record for which there is room, and returns its offset. The value may be that of
    /// the record just popped: it is copied from its start, and its new place is behind its old.
    pub fn push(&self, key: Key, bytes: usize, value: impl Iterator<Item = u64>) -> usize {
        let offset = self.offset(self.head);
        let words = self.starting_at(offset);
        // A reader that sees any of these words also sees that the record they replace is gone.
        fence(Release);
        words.part(0, HEADER_WORDS).fill([bytes as u64, key.0[0], key.0[1]].into_iter());
        words.part(HEADER_WORDS, bytes.div_ceil(8)).fill(value);
        self.head.fetch_add(record_words(bytes) as u64, Release);
        offset
    }
}
