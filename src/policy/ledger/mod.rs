//! The ledger of purges, in words that all workers share. Readers take no lock.
//!
//! Each purge gets a *cut*, which orders it on this node. A cache entry is stamped with the newest
//! cut at the moment its fetch begins, and a purge reaches the entries stamped below its own cut.
//! No clock takes part in that comparison. A purge also has a *revision*, which names it on every
//! node, and a schedule, which runs on a clock that never goes back.
//!
//! There is one writer at a time: whoever holds the state file's lock. Every step of a write leaves
//! the ledger readable and can be repeated, so a writer may be killed anywhere.
//!
//! - `request`, `tags` and `allow` read a PURGE; `purge` is what it asks for.
//! - `subject` hashes keys and tags; `table` and `stems` hold the records; `check` consults them.
//! - `batch` orders new purges; `entry` and `journal` keep them in the state file.
//! - `outbox` and `stream` carry them to other nodes; `notes` describes those in progress.

pub mod allow;
pub mod batch;
pub mod check;
pub mod entry;
pub mod journal;
pub mod notes;
pub mod outbox;
pub mod purge;
pub mod request;
mod stems;
pub mod stream;
pub mod subject;
mod table;
pub mod tags;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use self::entry::{Entry, Mark};
use self::notes::Notes;
use self::outbox::Outbox;
use self::purge::Purge;
use self::stems::Stems;
use self::stream::Position;
use self::subject::Kind;
use self::table::{Record, Table};

/// The smallest ledger, in bytes.
pub const MIN_SIZE: u64 = 64 << 10;
/// The smallest that has an outbox.
pub const MIN_CLUSTER_SIZE: u64 = 1 << 20;

/// The words that lead a ledger. Those that hits read come first, to share cache lines.
#[derive(Clone, Copy)]
enum Word {
    Cut,
    /// The cut at which the state file was begun.
    Born,
    /// The newest cut of each `Kind`.
    Newest,
    /// The ledger's clock, in Unix milliseconds.
    Clock = Word::Newest as isize + Kind::COUNT as isize,
    Revision,
    /// When the last gradual purge completes.
    BusyUntil,
    /// The time that the state file promises the clock has not passed.
    Lease,
    /// The monotonic time of the last `tick`.
    Tick,
    PositionTime,
    PositionCount,
    /// Tells this copy of the ledger from others.
    Identity,
    /// Which version of the state file has been applied, and how far.
    Generation,
    Offset,
    /// What the state file lacks.
    Debt,
}

const HEAD_WORDS: usize = 24;

/// A view of a ledger's words.
#[derive(Clone, Copy)]
pub struct Ledger<'a> {
    head: &'a [AtomicU64; HEAD_WORDS],
    stems: Stems<'a>,
    table: Table<'a>,
    pub notes: Notes<'a>,
    pub outbox: Outbox<'a>,
}

/// How full a ledger is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fill {
    pub records: u64,
    pub capacity: u64,
    /// Records folded into coarser ones since the ledger was loaded.
    pub folded: u64,
}

impl<'a> Ledger<'a> {
    /// Lays a ledger over at least `MIN_SIZE` bytes, which are zero or hold one of the same shape.
    pub fn new(words: &'a [AtomicU64], clustered: bool) -> Self {
        let lines = |share: usize| (words.len() / share).next_multiple_of(8);
        let (head, rest) = words.split_first_chunk().expect("a ledger of the least size");
        let (notes, rest) = rest.split_at(Notes::WORDS);
        let (outbox, rest) = rest.split_at(Outbox::HEAD + if clustered { lines(8) } else { 0 });
        let (stems, table) = rest.split_at(lines(64));
        Self {
            head,
            stems: Stems(stems),
            table: Table::new(table),
            notes: Notes(notes),
            outbox: Outbox::new(outbox),
        }
    }

    #[inline]
    fn word(&self, word: Word) -> &AtomicU64 {
        &self.head[word as usize]
    }

    #[inline]
    fn get(&self, word: Word) -> u64 {
        self.word(word).load(SeqCst)
    }

    fn set(&self, word: Word, value: u64) {
        self.word(word).store(value, SeqCst);
    }

    fn raise(&self, word: Word, value: u64) {
        self.word(word).fetch_max(value, SeqCst);
    }

    #[inline]
    fn newest(&self, kind: Kind) -> &AtomicU64 {
        &self.head[Word::Newest as usize + kind.index()]
    }

    /// The stamp for a fetch that begins now.
    #[inline]
    pub fn stamp(&self) -> u64 {
        self.get(Word::Cut)
    }

    /// The newest revision of any purge.
    pub fn newest_revision(&self) -> u64 {
        self.get(Word::Revision)
    }

    /// The ledger's time, given the wall clock's: never less than anyone has been told before.
    #[inline]
    pub fn now(&self, wall_millis: u64) -> u64 {
        let clock = self.get(Word::Clock);
        if clock < wall_millis {
            self.raise(Word::Clock, wall_millis);
        }
        clock.max(wall_millis)
    }

    /// Keeps time while the wall clock is behind, a tenth slow so that the two meet again.
    pub fn tick(&self, wall_millis: u64, monotonic_millis: u64) {
        let clock = self.get(Word::Clock);
        let before = self.word(Word::Tick).fetch_max(monotonic_millis, SeqCst);
        let elapsed = if before == 0 { 0 } else { monotonic_millis.saturating_sub(before) };
        // A lead as small as a restart gives is waited out.
        if clock > wall_millis + batch::LEASE {
            self.raise(Word::Clock, clock + elapsed * 9 / 10);
        }
        self.now(wall_millis);
    }

    pub fn fill(&self) -> Fill {
        self.table.fill()
    }

    /// The last entry of the cluster's stream that has been applied.
    pub fn position(&self) -> Position {
        Position(self.get(Word::PositionTime), self.get(Word::PositionCount))
    }

    pub fn identity(&self) -> u64 {
        self.get(Word::Identity)
    }

    pub fn set_identity(&self, identity: u64) {
        self.set(Word::Identity, identity);
    }

    /// Carries out one entry of the state file. Doing so twice changes nothing. Only for the writer.
    pub fn apply(&self, entry: &Entry) {
        match entry {
            Entry::Purge { cut, purge } => self.record(*cut, purge),
            Entry::Outgoing { cut, purge } => self.outbox.push(*cut, purge),
            Entry::Mark(mark) => self.adopt(mark),
            Entry::Record(record) => self.table.insert(*record, self.get(Word::Clock)),
            Entry::Floor { part, cut, revision } => self.table.restore(*part, *cut, *revision),
            Entry::Stems { part, bits } => self.stems.restore(*part, *bits),
            Entry::Newest { kind, cut } => _ = self.newest(*kind).fetch_max(*cut, SeqCst),
            Entry::Note(note) => self.notes.add(note),
        }
    }

    fn record(&self, cut: u64, purge: &Purge) {
        let (kind, now) = (Kind::of(purge), self.get(Word::Clock));
        let revision = if kind.is_tag() { 0 } else { purge.revision };
        for id in subject::ids(purge, |stem, bit| self.stems.add(stem, bit)) {
            let record = Record { id, cut, revision, schedule: purge.schedule, soft: purge.soft };
            self.table.insert(record, now);
        }
        if purge.schedule.is_gradual() {
            self.notes.add(&purge.into());
            self.raise(Word::BusyUntil, purge.schedule.end());
        }
        self.newest(kind).fetch_max(cut, SeqCst);
        self.raise(Word::Revision, purge.revision);
        // Last, so that whoever is stamped with this cut has seen its revision.
        self.raise(Word::Cut, cut);
    }

    fn mark(&self) -> Mark {
        let (published, lost) = self.outbox.marks();
        Mark {
            born: self.get(Word::Born),
            cut: self.get(Word::Cut),
            revision: self.get(Word::Revision),
            busy_until: self.get(Word::BusyUntil),
            lease: self.get(Word::Lease).max(self.get(Word::Clock)),
            published,
            lost,
            position: self.position(),
        }
    }

    fn adopt(&self, mark: &Mark) {
        self.raise(Word::Revision, mark.revision);
        self.raise(Word::BusyUntil, mark.busy_until);
        self.raise(Word::Lease, mark.lease);
        self.outbox.restore(mark.published, mark.lost);
        self.set(Word::PositionTime, mark.position.0);
        self.set(Word::PositionCount, mark.position.1);
        self.raise(Word::Cut, mark.cut);
        self.raise(Word::Born, mark.born);
    }

    /// Entries that rebuild this ledger in one of any size. Only for the writer.
    pub fn snapshot(&self) -> impl Iterator<Item = Entry> {
        let newest =
            Kind::all().map(|kind| Entry::Newest { kind, cut: self.newest(kind).load(SeqCst) });
        let outgoing = self.outbox.pending(usize::MAX).into_iter();
        (self.table.snapshot())
            .chain(self.stems.snapshot())
            .chain(newest)
            .chain(self.notes.running(self.get(Word::Clock)).into_iter().map(Entry::Note))
            .chain(outgoing.map(|(cut, purge)| Entry::Outgoing { cut, purge }))
            .chain([Entry::Mark(self.mark())])
    }
}

/// Which of `count` equal parts a hash falls in.
#[inline]
fn part_of(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

/// One of several equal parts of all hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    index: u32,
    of: u32,
}

impl Part {
    /// The parts that overlap this one when there are `count` of them.
    fn among(self, count: usize) -> std::ops::RangeInclusive<usize> {
        let (index, of) = (self.index as usize, self.of as usize);
        index * count / of..=((index + 1) * count - 1) / of
    }
}

/// Bytes as little-endian words, the last one padded with zeros.
fn to_words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(8).map(subject::first_word)
}

fn from_words(words: impl Iterator<Item = u64>, length: usize) -> Vec<u8> {
    words.flat_map(u64::to_le_bytes).take(length).collect()
}
