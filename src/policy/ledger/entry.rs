//! The entries of a state file, as bytes. docs/purge-formats.md describes them.

use super::Part;
use super::notes::Note;
use super::purge::{MAX_OVER, Purge, Schedule, Target};
use super::stream::Position;
use super::subject::Kind;
use super::table::Record;

/// Above any cut or revision, with room to count on from one: the year 2112.
pub const MAX_MICROS: u64 = 1 << 52;
/// What a state file may hold: room to count on from those, and from this within a record's 53 bits.
const MAX_STORED_MICROS: u64 = MAX_MICROS + MAX_MICROS / 2;
const MAX_MILLIS: u64 = (1 << 42) - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Purge {
        cut: u64,
        purge: Purge,
    },
    /// A purge that other nodes are yet to hear of.
    Outgoing {
        cut: u64,
        purge: Purge,
    },
    Mark(Mark),
    // Only snapshots hold the rest.
    Record(Record),
    Floor {
        part: Part,
        cut: u64,
        revision: u64,
    },
    Stems {
        part: Part,
        bits: u64,
    },
    Newest {
        kind: Kind,
        cut: u64,
    },
    Note(Note),
}

/// The ledger's own figures, which end every commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub(super) born: u64,
    pub(super) cut: u64,
    pub(super) revision: u64,
    pub(super) busy_until: u64,
    pub(super) lease: u64,
    pub(super) published: u64,
    pub(super) lost: u64,
    pub(super) position: Position,
}

struct Writer<'a>(&'a mut Vec<u8>);

impl Writer<'_> {
    fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    fn half(&mut self, half: u32) -> &mut Self {
        self.0.extend(half.to_le_bytes());
        self
    }

    fn words(&mut self, words: &[u64]) -> &mut Self {
        words.iter().for_each(|word| self.0.extend(word.to_le_bytes()));
        self
    }

    fn text(&mut self, text: &[u8]) -> &mut Self {
        self.half(text.len() as u32).0.extend(text);
        self
    }

    fn part(&mut self, part: Part) -> &mut Self {
        self.half(part.index).half(part.of)
    }

    fn terms(&mut self, revision: u64, schedule: Schedule, soft: bool) -> &mut Self {
        self.words(&[revision, schedule.start]).half(schedule.over).byte(soft.into())
    }

    fn purge(&mut self, purge: &Purge) -> &mut Self {
        self.terms(purge.revision, purge.schedule, purge.soft).byte(Kind::of(purge).index() as u8);
        if let Some(site) = &purge.site {
            self.text(site);
        }
        match &purge.target {
            Target::Url(path) | Target::Prefix(path) => self.text(path),
            Target::Tags(tags) => {
                tags.iter().fold(self.half(tags.len() as u32), |out, tag| out.text(tag))
            }
        }
    }
}

struct Reader<'a, 'b>(&'a mut &'b [u8]);

impl Reader<'_, '_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn byte(&mut self) -> Option<u8> {
        self.take().map(u8::from_le_bytes)
    }

    fn half(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn word(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn micros(&mut self) -> Option<u64> {
        self.word().filter(|&micros| micros < MAX_STORED_MICROS)
    }

    fn millis(&mut self) -> Option<u64> {
        self.word().filter(|&millis| millis <= MAX_MILLIS)
    }

    fn text(&mut self) -> Option<Vec<u8>> {
        let length = self.half()? as usize;
        self.0.split_off(..length).map(<[u8]>::to_vec)
    }

    fn kind(&mut self) -> Option<Kind> {
        Kind::all().nth(self.byte()?.into())
    }

    fn part(&mut self) -> Option<Part> {
        Some(Part { index: self.half()?, of: self.half()? }).filter(|part| part.index < part.of)
    }

    fn terms(&mut self) -> Option<(u64, Schedule, bool)> {
        let (revision, start) = (self.micros()?, self.millis()?);
        let over = self.half().filter(|&over| over <= MAX_OVER)?;
        if start + u64::from(over) > MAX_MILLIS {
            return None;
        }
        Some((revision, Schedule { start, over }, self.byte().filter(|&soft| soft <= 1)? == 1))
    }

    fn purge(&mut self) -> Option<Purge> {
        let ((revision, schedule, soft), kind) = (self.terms()?, self.kind()?);
        let site = if kind.is_everywhere() { None } else { Some(self.text()?) };
        let target = if kind.is_tag() {
            Target::Tags((0..self.half()?).map(|_| self.text()).collect::<Option<_>>()?)
        } else if kind.everywhere() == Kind::URL.everywhere() {
            Target::Url(self.text()?)
        } else {
            Target::Prefix(self.text()?)
        };
        Some(Purge { site, target, soft, schedule, revision })
    }
}

impl Entry {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut out = Writer(out);
        match self {
            Self::Purge { cut, purge } => out.byte(1).words(&[*cut]).purge(purge),
            Self::Outgoing { cut, purge } => out.byte(2).words(&[*cut]).purge(purge),
            Self::Mark(it) => (out.byte(3))
                .words(&[it.born, it.cut, it.revision, it.busy_until, it.lease])
                .words(&[it.published, it.lost, it.position.0, it.position.1]),
            Self::Record(record) => out.byte(4).words(&[record.id]).words(&record.pack()),
            Self::Floor { part, cut, revision } => {
                out.byte(5).part(*part).words(&[*cut, *revision])
            }
            Self::Stems { part, bits } => out.byte(6).part(*part).words(&[*bits]),
            Self::Newest { kind, cut } => out.byte(7).byte(kind.index() as u8).words(&[*cut]),
            Self::Note(it) => out.byte(8).terms(it.revision, it.schedule, it.soft).text(&it.text),
        };
    }

    /// Takes one entry off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut from = Reader(bytes);
        Some(match from.byte()? {
            1 => Self::Purge { cut: from.micros()?, purge: from.purge()? },
            2 => Self::Outgoing { cut: from.micros()?, purge: from.purge()? },
            3 => Self::Mark(Mark {
                born: from.micros()?,
                cut: from.micros()?,
                revision: from.micros()?,
                busy_until: from.millis()?,
                lease: from.millis()?,
                published: from.micros()?,
                lost: from.micros()?,
                position: Position(from.word()?, from.word()?),
            }),
            4 => {
                let id = from.word().filter(|&id| id != Record::FOLDED)?;
                let record = Record::unpack(id, [from.word()?, from.word()?, from.word()?]);
                let fits = record.cut.max(record.revision) < MAX_STORED_MICROS;
                Self::Record(fits.then_some(record)?)
            }
            5 => Self::Floor { part: from.part()?, cut: from.micros()?, revision: from.micros()? },
            6 => Self::Stems { part: from.part()?, bits: from.word()? },
            7 => Self::Newest { kind: from.kind()?, cut: from.micros()? },
            8 => {
                let (revision, schedule, soft) = from.terms()?;
                Self::Note(Note { revision, schedule, soft, text: from.text()? })
            }
            _ => return None,
        })
    }
}

pub fn encode_purge(purge: &Purge) -> Vec<u8> {
    let mut bytes = Vec::new();
    Writer(&mut bytes).purge(purge);
    bytes
}

pub fn decode_purge(mut bytes: &[u8]) -> Option<Purge> {
    Reader(&mut bytes).purge().filter(|_| bytes.is_empty())
}
