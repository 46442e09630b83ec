//! The purges that this node has accepted and Redis has not yet confirmed: a ring, in cut order.
//!
//! Only the writer adds to it. Any worker may read it, publish what it finds and confirm that.
//! When it overflows, the purges that drop out are published as one purge of everything.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::purge::Purge;
use super::{entry, from_words, to_words};

#[derive(Clone, Copy)]
pub struct Outbox<'a> {
    /// Words ever added, and ever given up. An item is its cut, its length and its bytes.
    end: &'a AtomicU64,
    start: &'a AtomicU64,
    /// The newest cut that has been added, that Redis has confirmed, and that has dropped out.
    added: &'a AtomicU64,
    published: &'a AtomicU64,
    lost: &'a AtomicU64,
    /// Whether the last exchange with Redis went well, and how far behind the stream it left us.
    linked: &'a AtomicU64,
    lag: &'a AtomicU64,
    ring: &'a [AtomicU64],
}

impl<'a> Outbox<'a> {
    pub(super) const HEAD: usize = 8;

    pub(super) fn new(words: &'a [AtomicU64]) -> Self {
        let [end, start, added, published, lost, linked, lag] = std::array::from_fn(|n| &words[n]);
        Self { end, start, added, published, lost, linked, lag, ring: &words[Self::HEAD..] }
    }

    fn word(&self, at: u64) -> &AtomicU64 {
        &self.ring[at as usize % self.ring.len()]
    }

    /// The cut and the length of the item at this place, and the next one's place.
    fn item(&self, at: u64) -> (u64, usize, u64) {
        let length = self.word(at + 1).load(SeqCst).min(self.ring.len() as u64 * 8);
        (self.word(at).load(SeqCst), length as usize, at + 2 + length.div_ceil(8))
    }

    pub(super) fn push(&self, cut: u64, purge: &Purge) {
        if self.ring.is_empty() || cut <= self.added.load(SeqCst) {
            return;
        }
        let bytes = entry::encode_purge(purge);
        let (end, room) = (self.end.load(SeqCst), self.ring.len() as u64);
        let new_end = end + 2 + bytes.len().div_ceil(8) as u64;
        let mut start = self.start.load(SeqCst);
        while start < end {
            let (oldest, _, next) = self.item(start);
            if !self.is_published(oldest) {
                if new_end - start <= room {
                    break;
                }
                self.lost.fetch_max(oldest, SeqCst);
            }
            start = next;
        }
        self.start.store(start, SeqCst);
        if new_end - start > room {
            self.lost.fetch_max(cut, SeqCst);
        } else {
            let words = [cut, bytes.len() as u64].into_iter().chain(to_words(&bytes));
            (end..).zip(words).for_each(|(at, value)| self.word(at).store(value, SeqCst));
            self.end.store(new_end, SeqCst);
        }
        self.added.store(cut, SeqCst);
    }

    /// Shows `visit` each unpublished item until it returns false. Fails if the writer overtook it.
    fn scan(&self, mut visit: impl FnMut(u64, u64, usize) -> bool) -> bool {
        let (mut at, end) = (self.start.load(SeqCst), self.end.load(SeqCst));
        while at < end {
            let (cut, length, next) = self.item(at);
            let go_on = self.is_published(cut) || visit(cut, at + 2, length);
            if self.start.load(SeqCst) > at {
                return false;
            }
            at = if go_on { next } else { end };
        }
        true
    }

    /// The oldest purges that the ring holds and Redis lacks, with their cuts.
    pub(super) fn pending(&self, limit: usize) -> Vec<(u64, Purge)> {
        loop {
            let mut found = Vec::new();
            let whole = self.scan(|cut, at, length| {
                let bytes = from_words((at..).map(|at| self.word(at).load(SeqCst)), length);
                found.extend(entry::decode_purge(&bytes).map(|purge| (cut, purge)));
                found.len() < limit
            });
            if whole {
                return found;
            }
        }
    }

    /// What to publish next, in order.
    pub fn next(&self, limit: usize) -> Vec<(u64, Purge)> {
        let mut purges = self.pending(limit);
        let lost = self.lost.load(SeqCst);
        if !self.is_published(lost) {
            purges.retain(|&(cut, _)| cut > lost);
            purges.insert(0, (lost, Purge::everything()));
        }
        purges
    }

    /// About how many purges wait.
    pub fn waiting(&self) -> u64 {
        let mut count = u64::from(!self.is_published(self.lost.load(SeqCst)));
        self.scan(|_, _, _| {
            count += 1;
            true
        });
        count
    }

    pub fn is_published(&self, cut: u64) -> bool {
        cut <= self.published.load(SeqCst)
    }

    /// Redis has every purge up to this cut.
    pub fn confirm(&self, cut: u64) {
        self.published.fetch_max(cut, SeqCst);
    }

    pub(super) fn marks(&self) -> (u64, u64) {
        (self.published.load(SeqCst), self.lost.load(SeqCst))
    }

    pub(super) fn restore(&self, published: u64, lost: u64) {
        self.confirm(published);
        self.lost.fetch_max(lost, SeqCst);
    }

    /// How many milliseconds of the stream remain to be applied; `None` while Redis is away.
    pub fn lag(&self) -> Option<u64> {
        (self.linked.load(SeqCst) != 0).then(|| self.lag.load(SeqCst))
    }

    pub fn set_lag(&self, lag: Option<u64>) {
        self.lag.store(lag.unwrap_or(0), SeqCst);
        self.linked.store(lag.is_some().into(), SeqCst);
    }
}
