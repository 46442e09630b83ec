//! Helpers for data that is kept in 64-bit words, which is all that the ledger's shared memory
//! holds.

/// Maps a hash evenly onto `0..count`, keeping the order of hashes.
#[inline]
pub(super) fn scale(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

/// The `index`th of `of` equal ranges of hashes. Snapshots name buckets this way, so that they can
/// be loaded into a ledger of another size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashRange {
    pub(super) index: u32,
    pub(super) of: u32,
}

impl HashRange {
    /// The buckets that overlap this range in a table of `count` buckets.
    pub(super) fn buckets(self, count: usize) -> std::ops::RangeInclusive<usize> {
        let (index, of) = (self.index as usize, self.of as usize);
        index * count / of..=((index + 1) * count - 1) / of
    }
}

/// Bytes as little-endian words, the last one padded with zeros.
pub(super) fn to_words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(8).map(first_word)
}

pub(super) fn from_words(words: impl Iterator<Item = u64>, length: usize) -> Vec<u8> {
    words.flat_map(u64::to_le_bytes).take(length).collect()
}

/// The first eight bytes, padded with zeros.
#[inline]
pub(super) fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}
