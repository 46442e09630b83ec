//! What the ledger says of a key: whether an entry is purged, and the key's revision.

use std::sync::atomic::Ordering::SeqCst;

use super::subject::{Key, Kind, caseless_hashes, tag_hash};
use super::table::Record;
use super::tags::{self, Syntax};
use super::{Ledger, Word};

/// What purges have made of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Current,
    /// Softly purged at this Unix millisecond.
    Expired(u64),
    Purged,
}

/// Why an entry is being judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Use,
    /// A 304 is about to give it a new stamp, which would put its body beyond the reach of a hard
    /// purge whose moment is still to come. So that purge counts as due.
    Renewal,
}

/// A recorded purge that matches a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Match {
    /// How much of the key's path a prefix purge names; `None` for a purge of the URL.
    pub prefix: Option<usize>,
    pub every_host: bool,
    /// Whether it stands for older purges that had to make room.
    pub folded: bool,
    pub revision: u64,
    pub soft: bool,
    /// The key's moment, in Unix milliseconds.
    pub moment: u64,
    pub due: bool,
}

/// Entries that nginx dated read as whole seconds, which no cut is.
#[inline]
pub(super) fn is_cut(stamp: u64) -> bool {
    !stamp.is_multiple_of(1_000_000)
}

impl Ledger<'_> {
    /// Judges an entry by its stamp alone, where that is enough.
    #[inline]
    pub fn glance(&self, stamp: u64, wall_millis: u64) -> Option<Standing> {
        let cut = self.stamp();
        if stamp == cut {
            Some(Standing::Current)
        } else if stamp > cut {
            // One from the future, after the clock stepped back, would outrank the next purge.
            let ahead = stamp / 1000 > wall_millis + 1000;
            Some(if ahead { Standing::Purged } else { Standing::Current })
        } else {
            // An earlier ledger stamped it, and what that one knew is lost.
            (stamp < self.get(Word::Born) && is_cut(stamp)).then_some(Standing::Purged)
        }
    }

    /// Judges an entry with this key, stamp and response header.
    #[inline]
    pub fn judge<'h>(
        &self,
        key: &Key,
        stamp: u64,
        headers: impl IntoIterator<Item = (&'h [u8], &'h [u8])>,
        occasion: Occasion,
        wall_millis: u64,
    ) -> Standing {
        let mut standing = Standing::Current;
        let mut weigh = |record: Record| {
            let early = (occasion == Occasion::Renewal && !record.soft).then_some(0);
            let Some(moment) = early.or_else(|| self.due(&record, key, wall_millis)) else {
                return;
            };
            standing = match (standing, record.soft) {
                (Standing::Purged, _) | (_, false) => Standing::Purged,
                (Standing::Expired(since), true) => Standing::Expired(since.min(moment)),
                (Standing::Current, true) => Standing::Expired(moment),
            };
        };
        self.find(key, stamp, |_, _, record| weigh(record));

        let kinds = self.kinds_since(Kind::TAG, stamp);
        if kinds != [None; 2] {
            for (name, value) in headers {
                let Some(syntax) = Syntax::of_response(name) else { continue };
                let mut probe = |hash| self.probe(kinds, key, hash, stamp, |_, it| weigh(it));
                tags::each(syntax, value, |tag| match syntax {
                    Syntax::CacheTag => caseless_hashes(tag).into_iter().for_each(&mut probe),
                    _ => probe(tag_hash(tag)),
                });
            }
        }
        standing
    }

    /// The newest URL, prefix or zone purge now due for a key, or zero.
    pub fn revision(&self, key: &Key, wall_millis: u64) -> u64 {
        let mut revision = 0;
        self.find(key, 0, |_, _, record| {
            if record.revision > revision && self.due(&record, key, wall_millis).is_some() {
                revision = record.revision;
            }
        });
        revision
    }

    /// The URL, prefix and zone purges that match a key, newest first.
    pub fn explain(&self, key: &Key, wall_millis: u64) -> Vec<Match> {
        self.explain_since(key, 0, wall_millis)
    }

    /// Of those, the ones that an entry with this stamp is subject to.
    pub fn explain_since(&self, key: &Key, stamp: u64, wall_millis: u64) -> Vec<Match> {
        let mut matches = Vec::new();
        self.find(key, stamp, |kind, prefix, record| {
            let found = Match {
                prefix,
                every_host: kind.is_everywhere(),
                folded: record.id == Record::FOLDED,
                revision: record.revision,
                soft: record.soft,
                moment: record.schedule.moment(key.turn()),
                due: self.due(&record, key, wall_millis).is_some(),
            };
            if !matches.contains(&found) {
                matches.push(found);
            }
        });
        matches.sort_by_key(|found| std::cmp::Reverse(found.revision));
        matches
    }

    /// The key's moment, if it has come.
    fn due(&self, record: &Record, key: &Key, wall_millis: u64) -> Option<u64> {
        let moment = record.schedule.moment(key.turn());
        (!record.schedule.is_gradual() || moment <= self.now(wall_millis)).then_some(moment)
    }

    /// Of a kind's two scopes, those with a purge above this stamp.
    #[inline]
    fn kinds_since(&self, kind: Kind, stamp: u64) -> [Option<Kind>; 2] {
        let if_newer = |kind| (self.newest(kind).load(SeqCst) > stamp).then_some(kind);
        [if_newer(kind), if_newer(kind.everywhere())]
    }

    #[inline]
    fn probe(
        &self,
        kinds: [Option<Kind>; 2],
        key: &Key,
        hash: u64,
        stamp: u64,
        mut found: impl FnMut(Kind, Record),
    ) {
        for &kind in kinds.iter().flatten() {
            self.table.find(kind.id(key.site_hash, hash), stamp, |record| found(kind, record));
        }
    }

    /// Shows `found` the URL and prefix records above a stamp, each with its prefix's length.
    #[inline]
    fn find(&self, key: &Key, stamp: u64, mut found: impl FnMut(Kind, Option<usize>, Record)) {
        let urls = self.kinds_since(Kind::URL, stamp);
        self.probe(urls, key, key.path_hash, stamp, |kind, record| found(kind, None, record));

        let prefixes = self.kinds_since(Kind::PREFIX, stamp);
        if prefixes != [None; 2] {
            self.stems.walk(key.path, |length, hash| {
                self.probe(prefixes, key, hash, stamp, |kind, it| found(kind, Some(length), it));
            });
        }
    }
}
