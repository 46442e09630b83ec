//! The entries of the state file, and their encoding. docs/purge-formats.md describes them.
//!
//! A commit is some purges followed by a checkpoint. A snapshot, which compaction writes, holds the
//! ledger's contents instead of the purges that led to them.

use super::codec::{MAX_STORED_MICROS, Reader, Writer};
use super::gradual::GradualPurge;
use super::key::Kind;
use super::model::{Purge, StreamId};
use super::table::Record;
use super::words::HashRange;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JournalEntry {
    Purge {
        seq: u64,
        purge: Purge,
    },
    /// A purge that has yet to be published to the cluster.
    Outgoing {
        seq: u64,
        purge: Purge,
    },
    Checkpoint(Checkpoint),
    // The remaining kinds occur only in snapshots.
    Record(Record),
    Floor {
        part: HashRange,
        seq: u64,
        revision: u64,
    },
    PrefixFilter {
        part: HashRange,
        bits: u64,
    },
    Newest {
        kind: Kind,
        seq: u64,
    },
    GradualPurge(GradualPurge),
}

/// The values of the ledger's header, which end every commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub(super) first_seq: u64,
    pub(super) seq: u64,
    pub(super) revision: u64,
    pub(super) busy_until: u64,
    pub(super) lease: u64,
    pub(super) published: u64,
    pub(super) lost: u64,
    pub(super) position: StreamId,
}

impl JournalEntry {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut out = Writer(out);
        match self {
            Self::Purge { seq, purge } => out.byte(1).words(&[*seq]).purge(purge),
            Self::Outgoing { seq, purge } => out.byte(2).words(&[*seq]).purge(purge),
            Self::Checkpoint(it) => (out.byte(3))
                .words(&[it.first_seq, it.seq, it.revision, it.busy_until, it.lease])
                .words(&[it.published, it.lost, it.position.0, it.position.1]),
            Self::Record(record) => out.byte(4).words(&[record.id]).words(&record.pack()),
            Self::Floor { part, seq, revision } => {
                out.byte(5).part(*part).words(&[*seq, *revision])
            }
            Self::PrefixFilter { part, bits } => out.byte(6).part(*part).words(&[*bits]),
            Self::Newest { kind, seq } => out.byte(7).byte(kind.index() as u8).words(&[*seq]),
            Self::GradualPurge(it) => {
                out.byte(8).terms(it.revision, it.schedule, it.soft).text(&it.text)
            }
        };
    }

    /// Takes one entry off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut from = Reader(bytes);
        Some(match from.byte()? {
            1 => Self::Purge { seq: from.micros()?, purge: from.purge()? },
            2 => Self::Outgoing { seq: from.micros()?, purge: from.purge()? },
            3 => Self::Checkpoint(Checkpoint {
                first_seq: from.micros()?,
                seq: from.micros()?,
                revision: from.micros()?,
                busy_until: from.millis()?,
                lease: from.millis()?,
                published: from.micros()?,
                lost: from.micros()?,
                position: StreamId(from.word()?, from.word()?),
            }),
            4 => {
                let id = from.word().filter(|&id| id != Record::FOLDED)?;
                let record = Record::unpack(id, [from.word()?, from.word()?, from.word()?]);
                let fits = record.seq.max(record.revision) < MAX_STORED_MICROS;
                Self::Record(fits.then_some(record)?)
            }
            5 => Self::Floor { part: from.part()?, seq: from.micros()?, revision: from.micros()? },
            6 => Self::PrefixFilter { part: from.part()?, bits: from.word()? },
            7 => Self::Newest { kind: from.kind()?, seq: from.micros()? },
            8 => {
                let (revision, schedule, soft) = from.terms()?;
                Self::GradualPurge(GradualPurge { revision, schedule, soft, text: from.text()? })
            }
            _ => return None,
        })
    }
}
