//! The read side of the ledger: whether a cache entry has been purged, and a key's revision.
//!
//! This runs on every hit. Most entries are settled by their sequence number alone. The others cost
//! one probe of the table for each kind of purge that has been made since they were fetched.

use std::sync::atomic::Ordering::SeqCst;

use super::key::{Kind, PurgeKey, caseless_hashes, tag_hash};
use super::ledger::{Field, Ledger, is_seq};
use super::table::Record;
use super::tags::{self, TagSyntax};

/// The effect of all purges on one cache entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeState {
    Current,
    /// A soft purge expired it at this Unix time, in milliseconds.
    Expired(u64),
    Purged,
}

/// What is about to be done with the entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckFor {
    Serving,
    /// A 304 is about to give the old body a new sequence number. A hard gradual purge that is not
    /// due yet would then never apply to it, so that purge counts as due.
    Revalidation,
}

/// A recorded purge that matches a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Match {
    /// The length of the purged prefix, or `None` for a purge of the URL.
    pub prefix: Option<usize>,
    pub every_host: bool,
    /// Whether this is a bucket's floor, which stands in for evicted records.
    pub folded: bool,
    pub revision: u64,
    pub soft: bool,
    /// When it is due for this key, in Unix milliseconds.
    pub due_at: u64,
    pub due: bool,
}

impl Ledger<'_> {
    /// The state of a cache entry, if its sequence number alone decides it.
    #[inline]
    pub fn state_by_seq(&self, entry_seq: u64, wall_millis: u64) -> Option<PurgeState> {
        let seq = self.seq();
        if entry_seq == seq {
            Some(PurgeState::Current)
        } else if entry_seq > seq {
            // After the clock was set back, a number from the future would outrank the next purge.
            let ahead = entry_seq / 1000 > wall_millis + 1000;
            Some(if ahead { PurgeState::Purged } else { PurgeState::Current })
        } else {
            // The entry was cached under an earlier state file, whose purges are lost.
            (entry_seq < self.get(Field::FirstSeq) && is_seq(entry_seq))
                .then_some(PurgeState::Purged)
        }
    }

    /// The state of the cache entry that has this key, sequence number and response header.
    #[inline]
    pub fn state<'h>(
        &self,
        key: &PurgeKey,
        entry_seq: u64,
        headers: impl IntoIterator<Item = (&'h [u8], &'h [u8])>,
        purpose: CheckFor,
        wall_millis: u64,
    ) -> PurgeState {
        let mut state = PurgeState::Current;
        let mut combine = |record: Record| {
            let early = (purpose == CheckFor::Revalidation && !record.soft).then_some(0);
            let Some(due_at) = early.or_else(|| self.due(&record, key, wall_millis)) else {
                return;
            };
            state = match (state, record.soft) {
                (PurgeState::Purged, _) | (_, false) => PurgeState::Purged,
                (PurgeState::Expired(since), true) => PurgeState::Expired(since.min(due_at)),
                (PurgeState::Current, true) => PurgeState::Expired(due_at),
            };
        };
        self.find(key, entry_seq, |_, _, record| combine(record));

        let kinds = self.kinds_since(Kind::TAG, entry_seq);
        if kinds != [None; 2] {
            for (name, value) in headers {
                let Some(syntax) = TagSyntax::of_response(name) else { continue };
                let mut probe = |hash| self.probe(kinds, key, hash, entry_seq, |_, it| combine(it));
                tags::each(syntax, value, |tag| match syntax {
                    TagSyntax::CacheTag => caseless_hashes(tag).into_iter().for_each(&mut probe),
                    _ => probe(tag_hash(tag)),
                });
            }
        }
        state
    }

    /// `$cache_revision`: that of the newest URL, prefix or zone purge now due for a key, or zero.
    pub fn revision(&self, key: &PurgeKey, wall_millis: u64) -> u64 {
        let mut revision = 0;
        self.find(key, 0, |_, _, record| {
            if record.revision > revision && self.due(&record, key, wall_millis).is_some() {
                revision = record.revision;
            }
        });
        revision
    }

    /// The URL, prefix and zone purges that match a key, newest first.
    pub fn explain(&self, key: &PurgeKey, wall_millis: u64) -> Vec<Match> {
        self.explain_since(key, 0, wall_millis)
    }

    /// As `explain`, but only the purges that are newer than a cache entry.
    pub fn explain_since(&self, key: &PurgeKey, entry_seq: u64, wall_millis: u64) -> Vec<Match> {
        let mut matches = Vec::new();
        self.find(key, entry_seq, |kind, prefix, record| {
            let found = Match {
                prefix,
                every_host: kind.is_on_all_hosts(),
                folded: record.id == Record::FOLDED,
                revision: record.revision,
                soft: record.soft,
                due_at: record.schedule.due_at(key.rollout_hash()),
                due: self.due(&record, key, wall_millis).is_some(),
            };
            if !matches.contains(&found) {
                matches.push(found);
            }
        });
        matches.sort_by_key(|found| std::cmp::Reverse(found.revision));
        matches
    }

    /// The time at which a record became due for a key; `None` while that is still to come.
    fn due(&self, record: &Record, key: &PurgeKey, wall_millis: u64) -> Option<u64> {
        let due_at = record.schedule.due_at(key.rollout_hash());
        (!record.schedule.is_gradual() || due_at <= self.now(wall_millis)).then_some(due_at)
    }

    /// A kind and its all-hosts twin, each only if it has a purge newer than the cache entry.
    #[inline]
    fn kinds_since(&self, kind: Kind, entry_seq: u64) -> [Option<Kind>; 2] {
        let if_newer = |kind| (self.newest(kind).load(SeqCst) > entry_seq).then_some(kind);
        [if_newer(kind), if_newer(kind.on_all_hosts())]
    }

    #[inline]
    fn probe(
        &self,
        kinds: [Option<Kind>; 2],
        key: &PurgeKey,
        hash: u64,
        entry_seq: u64,
        mut found: impl FnMut(Kind, Record),
    ) {
        for &kind in kinds.iter().flatten() {
            self.table.find(kind.id(key.host_hash, hash), entry_seq, |record| found(kind, record));
        }
    }

    /// Calls `found` with each URL and prefix record that matches a key and is newer than the cache
    /// entry, and with the length of the prefix.
    #[inline]
    fn find(
        &self,
        key: &PurgeKey,
        entry_seq: u64,
        mut found: impl FnMut(Kind, Option<usize>, Record),
    ) {
        let urls = self.kinds_since(Kind::URL, entry_seq);
        self.probe(urls, key, key.path_hash, entry_seq, |kind, record| found(kind, None, record));

        let prefixes = self.kinds_since(Kind::PREFIX, entry_seq);
        if prefixes != [None; 2] {
            self.prefixes.walk(key.path, |length, hash| {
                self.probe(prefixes, key, hash, entry_seq, |kind, it| {
                    found(kind, Some(length), it)
                });
            });
        }
    }
}
