//! Gives new purges their places in the ledger's order. A batch is one commit.

use super::check::is_cut;
use super::entry::{Entry, Mark};
use super::purge::Purge;
use super::stream::Position;
use super::{Ledger, Word};

/// How far ahead of the clock the state file is kept during a gradual purge, in milliseconds.
/// A restart resumes from there, so a key whose moment had come is never made to wait again.
pub(super) const LEASE: u64 = 1000;
/// How far in this node's future another node's purge may start, in milliseconds.
const MAX_SKEW: u64 = 60_000;

/// Purges on their way into a ledger. Only for the writer, once it has caught up with the file.
pub struct Batch {
    entries: Vec<Entry>,
    mark: Mark,
    wall_micros: u64,
    now: u64,
}

impl Batch {
    pub fn new(ledger: &Ledger, wall_micros: u64) -> Self {
        let now = ledger.now(wall_micros / 1000);
        let mut batch = Self { entries: Vec::new(), mark: ledger.mark(), wall_micros, now };
        if batch.mark.born == 0 {
            batch.mark.born = batch.next_cut();
        }
        batch
    }

    fn next_cut(&mut self) -> u64 {
        let cut = self.wall_micros.max(self.mark.cut + 1);
        self.mark.cut = cut + u64::from(!is_cut(cut));
        self.mark.cut
    }

    fn add(&mut self, purge: Purge) -> u64 {
        let cut = self.next_cut();
        self.mark.revision = self.mark.revision.max(purge.revision);
        if purge.schedule.is_gradual() {
            self.mark.busy_until = self.mark.busy_until.max(purge.schedule.end());
        }
        self.entries.push(Entry::Purge { cut, purge });
        cut
    }

    /// Adds a purge made on this node, gives it its revision and start, and returns its cut.
    pub fn accept(&mut self, purge: &mut Purge, publish: bool) -> u64 {
        purge.revision = self.wall_micros.max(self.mark.revision + 1);
        purge.schedule.start = self.now;
        let cut = self.add(purge.clone());
        if publish {
            self.entries.push(Entry::Outgoing { cut, purge: purge.clone() });
        }
        cut
    }

    /// Adds another node's purge. It reaches whatever was fetched before it arrived here.
    pub fn adopt(&mut self, mut purge: Purge) {
        if purge.schedule.start > self.now + MAX_SKEW {
            purge.schedule.start = self.now;
        }
        self.add(purge);
    }

    /// Purges everything, in place of purges that were missed, at this revision or a later one.
    pub fn invalidate(&mut self, revision: u64) {
        let revision = revision.max(self.mark.revision + 1);
        self.add(Purge { revision, ..Purge::everything() });
    }

    pub fn position(&self) -> Position {
        self.mark.position
    }

    pub fn advance(&mut self, position: Position) {
        self.mark.position = position;
    }

    pub fn finish(mut self) -> Vec<Entry> {
        self.mark.lease = self.mark.lease.max(self.mark.busy_until.min(self.now + LEASE));
        self.entries.push(Entry::Mark(self.mark));
        self.entries
    }
}

impl Ledger<'_> {
    /// Whether a gradual purge is about to outrun the state file, which an empty batch mends.
    pub fn needs_lease(&self) -> bool {
        self.get(Word::Lease) < self.get(Word::BusyUntil).min(self.get(Word::Clock) + LEASE / 2)
    }

    /// Sets the clock of a ledger just loaded to where it may have been when the last one stopped.
    pub fn resume(&self) {
        self.raise(Word::Clock, self.get(Word::Lease));
    }
}
