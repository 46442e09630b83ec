//! The binary encoding that the state file and the Redis stream share. docs/purge-formats.md
//! describes it, and it never changes.
//!
//! The reader refuses numbers that would not fit a ledger's records, since its input may be
//! damaged.

use super::key::Kind;
use super::model::{MAX_OVER, Purge, Schedule, Subject};
use super::words::HashRange;

/// The limit for a revision that comes from another node. In microseconds it is the year 2112.
pub const MAX_MICROS: u64 = 1 << 52;
/// The limit for a number in the state file. It leaves room to count on from `MAX_MICROS`, and to
/// count on from here within the 53 bits of a record.
pub(super) const MAX_STORED_MICROS: u64 = MAX_MICROS + MAX_MICROS / 2;
const MAX_MILLIS: u64 = (1 << 42) - 1;

pub(super) struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    pub fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    pub fn half(&mut self, half: u32) -> &mut Self {
        self.0.extend(half.to_le_bytes());
        self
    }

    pub fn words(&mut self, words: &[u64]) -> &mut Self {
        words.iter().for_each(|word| self.0.extend(word.to_le_bytes()));
        self
    }

    pub fn text(&mut self, text: &[u8]) -> &mut Self {
        self.half(text.len() as u32).0.extend(text);
        self
    }

    pub fn part(&mut self, part: HashRange) -> &mut Self {
        self.half(part.index).half(part.of)
    }

    pub fn terms(&mut self, revision: u64, schedule: Schedule, soft: bool) -> &mut Self {
        self.words(&[revision, schedule.start]).half(schedule.over).byte(soft.into())
    }

    pub fn purge(&mut self, purge: &Purge) -> &mut Self {
        self.terms(purge.revision, purge.schedule, purge.soft).byte(Kind::of(purge).index() as u8);
        if let Some(host) = &purge.host {
            self.text(host);
        }
        match &purge.subject {
            Subject::Url(path) | Subject::Prefix(path) => self.text(path),
            Subject::Tags(tags) => {
                tags.iter().fold(self.half(tags.len() as u32), |out, tag| out.text(tag))
            }
        }
    }
}

pub(super) struct Reader<'a, 'b>(pub &'a mut &'b [u8]);

impl Reader<'_, '_> {
    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.take().map(u8::from_le_bytes)
    }

    pub fn half(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    pub fn word(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    pub fn micros(&mut self) -> Option<u64> {
        self.word().filter(|&micros| micros < MAX_STORED_MICROS)
    }

    pub fn millis(&mut self) -> Option<u64> {
        self.word().filter(|&millis| millis <= MAX_MILLIS)
    }

    pub fn text(&mut self) -> Option<Vec<u8>> {
        let length = self.half()? as usize;
        self.0.split_off(..length).map(<[u8]>::to_vec)
    }

    pub fn kind(&mut self) -> Option<Kind> {
        Kind::all().nth(self.byte()?.into())
    }

    pub fn part(&mut self) -> Option<HashRange> {
        Some(HashRange { index: self.half()?, of: self.half()? })
            .filter(|part| part.index < part.of)
    }

    pub fn terms(&mut self) -> Option<(u64, Schedule, bool)> {
        let (revision, start) = (self.micros()?, self.millis()?);
        let over = self.half().filter(|&over| over <= MAX_OVER)?;
        if start + u64::from(over) > MAX_MILLIS {
            return None;
        }
        Some((revision, Schedule { start, over }, self.byte().filter(|&soft| soft <= 1)? == 1))
    }

    pub fn purge(&mut self) -> Option<Purge> {
        let ((revision, schedule, soft), kind) = (self.terms()?, self.kind()?);
        let host = if kind.is_on_all_hosts() { None } else { Some(self.text()?) };
        let subject = if kind.is_tag() {
            Subject::Tags((0..self.half()?).map(|_| self.text()).collect::<Option<_>>()?)
        } else if kind.on_all_hosts() == Kind::URL.on_all_hosts() {
            Subject::Url(self.text()?)
        } else {
            Subject::Prefix(self.text()?)
        };
        Some(Purge { host, subject, soft, schedule, revision })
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

/// Decodes any number of purges that follow one another.
pub fn decode_purges(mut bytes: &[u8]) -> Option<Vec<Purge>> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| Reader(&mut bytes).purge())).collect()
}
