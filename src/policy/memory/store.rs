//! The layout of a zone, and what readers do with it. They take no lock and pin nothing: a reader
//! copies a record, and then asks whether it was intact all the while.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};

use super::index::{Index, Key, Kind, Slot, WORDS_PER_BUCKET};
use super::ring::{Ring, Stored, Words, record_words};

/// One word in this many belongs to the index, which gives a slot to every 290 bytes. The least
/// cache file has about 500.
const INDEX_SHARE: usize = 32;
/// The small queue has one part in this many of the rest.
const SMALL_SHARE: usize = 10;

#[derive(Clone, Copy)]
pub struct Store<'a> {
    /// The process id of the writer, or zero.
    pub(super) writer: &'a AtomicU64,
    /// The records in the index. A worker that is killed can leave this wrong by one.
    pub(super) records: &'a AtomicU64,
    /// The words of all the records that have become ghost_clock, by which ghosts age.
    pub(super) ghost_clock: &'a AtomicU64,
    pub(super) index: Index<'a>,
    pub(super) small: Ring<'a>,
    pub(super) main: Ring<'a>,
}

/// A record that was in the store a moment ago.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// The value, padded to whole words. It may be overwritten at any moment.
    pub value: Words<'a>,
    /// The length of the value.
    pub bytes: usize,
    pub(super) place: &'a AtomicU64,
    pub(super) slot: Slot,
    version: &'a AtomicU64,
    version_seen: u64,
}

impl Record<'_> {
    /// Whether everything read from the value so far is valid.
    #[inline]
    pub fn is_intact(&self) -> bool {
        fence(Acquire);
        self.version.load(Relaxed) == self.version_seen
    }

    /// Counts a read toward keeping the record. For a hot record this writes nothing.
    #[inline]
    pub fn count_read(&self) {
        if let Some(next) = self.slot.read_again() {
            _ = self.place.compare_exchange(self.slot.0, next.0, Relaxed, Relaxed);
        }
    }
}

pub struct Usage {
    pub records: u64,
    /// It includes removed records until their queue's tail passes them.
    pub bytes: u64,
    pub capacity: u64,
}

impl<'a> Store<'a> {
    /// Lays out from 512 to 2^37 words, which start as zeros.
    pub fn new(words: &'a [AtomicU64]) -> Self {
        let (header, rest) = words.split_first_chunk().expect("a zone has room for its header");
        let [writer, records, ghost_clock, small_head, small_tail, main_head, main_tail, _] =
            header;
        let buckets = words.len() / INDEX_SHARE / WORDS_PER_BUCKET;
        let (index, rings) = rest.split_at(buckets * WORDS_PER_BUCKET);
        let (small, main) = rings.split_at(rings.len() / SMALL_SHARE);
        Self {
            writer,
            records,
            ghost_clock,
            index: Index(index.as_chunks().0),
            small: Ring { head: small_head, tail: small_tail, words: small },
            main: Ring { head: main_head, tail: main_tail, words: main },
        }
    }

    /// Whether a value of this length can be kept: one may take three quarters of the main queue.
    pub fn admits(&self, bytes: usize) -> bool {
        record_words(bytes) <= self.main.words.len() / 4 * 3
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<Record<'a>> {
        let bucket = self.index.bucket(key);
        let (version, version_seen) = (bucket.version, bucket.version.load(Acquire));
        bucket.slots.iter().find_map(|place| {
            let slot = Some(Slot(place.load(Acquire))).filter(|slot| slot.has_tag_of(key))?;
            let Stored { key: found, bytes, value, .. } =
                self.ring(slot.kind())?.record_at(slot.offset());
            let record = Record { value, bytes, place, slot, version, version_seen };
            (found == key && record.is_intact()).then_some(record)
        })
    }

    /// Takes a record out of the index, without the write lock. A newer one of its key stays.
    pub fn remove(&self, record: &Record) {
        let is_same =
            |now: Slot| now.kind() == record.slot.kind() && now.offset() == record.slot.offset();
        if record
            .place
            .fetch_update(Relaxed, Relaxed, |now| is_same(Slot(now)).then_some(0))
            .is_ok()
        {
            self.records.fetch_sub(1, Relaxed);
        }
    }

    /// Whether a value would skip the small queue: there is room for it, or its key has a recent ghost.
    ///
    /// Ghosts are recent as long as they would fit the main queue together. A limit on their number
    /// would keep small records out of a queue full of unread large ones.
    pub fn favours(&self, key: Key, bytes: usize) -> bool {
        let is_recent = |ghost: Slot| {
            ghost.ghost_age(self.ghost_clock.load(Relaxed)) <= self.main.words.len() as u64
        };
        self.main.free() >= record_words(bytes)
            || self.ghost(key).is_some_and(|(_, it)| is_recent(it))
    }

    pub(super) fn ghost(&self, key: Key) -> Option<(&'a AtomicU64, Slot)> {
        self.slots(key).find(|(_, slot)| slot.kind() == Kind::Ghost && slot.has_tag_of(key))
    }

    pub(super) fn slots(&self, key: Key) -> impl Iterator<Item = (&'a AtomicU64, Slot)> + use<'a> {
        self.index.bucket(key).slots.iter().map(|place| (place, Slot(place.load(Relaxed))))
    }

    pub fn usage(&self) -> Usage {
        Usage {
            records: (self.records.load(Relaxed) as i64).max(0) as u64,
            bytes: (self.small.used() + self.main.used()) as u64 * 8,
            capacity: (self.small.words.len() + self.main.words.len()) as u64 * 8,
        }
    }

    #[inline]
    pub(super) fn ring(&self, kind: Kind) -> Option<&Ring<'a>> {
        match kind {
            Kind::Small => Some(&self.small),
            Kind::Main => Some(&self.main),
            Kind::Empty | Kind::Ghost => None,
        }
    }
}
