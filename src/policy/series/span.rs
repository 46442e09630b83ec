//! The seconds that a block covers, and the name under which it is stored.

use super::field::Field;

/// The lengths of aligned blocks, longest first. Each divides the one before.
pub const LENGTHS: [u64; 5] = [3600, 600, 60, 10, 1];
/// A tail reaches as far ahead as a block's index can count, which is over a century.
const TAIL_LENGTH: u64 = u32::MAX as u64;
const TAIL_ALIGNMENT: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    pub start: u64,
    pub length: u64,
}

impl Span {
    #[inline]
    pub fn around(second: u64, length: u64) -> Self {
        Self { start: second - second % length, length }
    }

    /// Everything from shortly before `second` on, so that one query refreshes all young data.
    #[inline]
    pub fn tail(second: u64) -> Self {
        Self { length: TAIL_LENGTH, ..Self::around(second, TAIL_ALIGNMENT) }
    }

    pub fn is_tail(self) -> bool {
        self.length == TAIL_LENGTH
    }

    /// The first second after it.
    pub fn end(self) -> u64 {
        self.start + self.length
    }
}

/// What a score counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Seconds = 1,
    Milliseconds = 1000,
}

/// A digest of all that gives blocks their meaning. Blocks of another meaning are never found, so
/// a reload needs no flush, and old and new workers can share a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Meaning([u64; 2]);

impl Meaning {
    /// Of raw blocks without `fields`, of aggregated ones with them.
    pub fn new(server: &str, unit: Unit, fields: Option<&[Field]>) -> Self {
        let fields = fields.map(|all| Vec::from_iter(all.iter().map(|it| (&it.name, it.function))));
        Self([0; 2]).of_key(format!("{server:?} {unit:?} {fields:?}").as_bytes())
    }

    /// Narrows it to one sorted set. Clients may choose the key, so the hash resists collisions.
    pub fn of_key(self, key: &[u8]) -> Self {
        let mut secret = [0; 32];
        secret[..16].copy_from_slice(self.0.map(u64::to_le_bytes).as_flattened());
        let digest = blake3::keyed_hash(&secret, key);
        let words = digest.as_bytes().as_chunks().0;
        Self([words[0], words[1]].map(u64::from_le_bytes))
    }

    #[inline]
    pub fn name(self, span: Span) -> Name {
        Name([self.0[0], self.0[1], span.start << 16 | span.length & 0xffff])
    }
}

/// One block of one series.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name(pub [u64; 3]);

impl Name {
    #[inline]
    pub(super) fn mix(self) -> u64 {
        let fold = |word: u64| {
            let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        fold(fold(self.0[2] ^ self.0[0]) ^ self.0[1])
    }
}
