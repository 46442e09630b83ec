//! Turns keys, prefixes and tags into the ids under which purges are recorded.
//!
//! State files hold these ids and nodes must agree on `Key::turn`, so the hashes never change. Two
//! subjects with one id would purge each other, which costs a miss and nothing else.

use xxhash_rust::xxh3::xxh3_64;

use super::purge::{Purge, Target};
use super::stems::DEEPER;

/// What a record is about, and whether on one host or on all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(u8);

impl Kind {
    pub(super) const COUNT: usize = 6;
    pub(super) const URL: Self = Self(0);
    pub(super) const PREFIX: Self = Self(2);
    pub(super) const TAG: Self = Self(4);

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    pub(super) fn of(purge: &Purge) -> Self {
        let kind = match purge.target {
            Target::Url(_) => Self::URL,
            Target::Prefix(_) => Self::PREFIX,
            Target::Tags(_) => Self::TAG,
        };
        if purge.site.is_some() { kind } else { kind.everywhere() }
    }

    #[inline]
    pub(super) fn everywhere(self) -> Self {
        Self(self.0 | 1)
    }

    #[inline]
    pub(super) fn is_everywhere(self) -> bool {
        self.0 & 1 != 0
    }

    pub(super) fn is_tag(self) -> bool {
        self.0 >= Self::TAG.0
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.into()
    }

    /// The id of a subject with this hash on the site with that one. Never zero.
    #[inline]
    pub(super) fn id(self, site: u64, subject: u64) -> u64 {
        let site = if self.is_everywhere() { 0 } else { site };
        mix(subject ^ site.rotate_left(17).wrapping_add(self.0.into())).max(1)
    }
}

/// A request's key, ready to be looked up.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub(super) path: &'a [u8],
    pub(super) site_hash: u64,
    pub(super) path_hash: u64,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(key: &'a [u8]) -> Self {
        let (site, path) = split(key);
        Self::of(site, path)
    }

    /// From the parts that `split` would give.
    #[inline]
    pub fn of(site: &[u8], path: &'a [u8]) -> Self {
        Self { path, site_hash: xxh3_64(site), path_hash: xxh3_64(path) }
    }

    /// Where in a gradual purge this key's moment lies, as a fraction of 2^64.
    #[inline]
    pub fn turn(&self) -> u64 {
        mix(self.path_hash.wrapping_add(self.site_hash))
    }
}

/// Parts a key into its site and its path, at the first slash that is not part of a scheme.
#[inline]
pub fn split(key: &[u8]) -> (&[u8], &[u8]) {
    let slash = |from: usize| memchr::memchr(b'/', &key[from..]).map(|at| from + at);
    key.split_at(match slash(0) {
        Some(at) if key[..at].ends_with(b":") && key.get(at + 1) == Some(&b'/') => {
            slash(at + 2).unwrap_or(key.len())
        }
        at => at.unwrap_or(0),
    })
}

/// The hash of a path's first whole words. Prefixes are hashed a word at a time, so that one pass
/// over a path meets them all.
#[derive(Clone, Copy)]
pub(super) struct Stem(pub u64);

impl Stem {
    pub const ROOT: Self = Self(0x9e37_79b9_7f4a_7c15);

    #[inline]
    pub fn then(self, word: u64) -> Self {
        Self(mix(self.0 ^ word))
    }

    /// The hash of the prefix that ends after `length` bytes of the next word, at most seven.
    #[inline]
    pub fn ending(self, word: u64, length: u32) -> u64 {
        self.0 ^ (word & ((1 << (8 * length)) - 1)) ^ (u64::from(length) << 56)
    }
}

/// The first eight bytes, padded with zeros.
#[inline]
pub(super) fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

#[inline]
pub(super) fn tag_hash(tag: &[u8]) -> u64 {
    xxh3_64(tag)
}

/// The hashes under which a tag that ignores case may have been purged: as if in lower case, and
/// in any other spelling.
pub(super) fn caseless_hashes(tag: &[u8]) -> [u64; 2] {
    let mut lower = smallvec::SmallVec::<[u8; 64]>::from_slice(tag);
    lower.make_ascii_lowercase();
    let hash = tag_hash(&lower);
    [hash, !hash]
}

/// The ids that a purge is recorded under. `on_stem` hears of each stem that leads to a prefix.
pub(super) fn ids(purge: &Purge, mut on_stem: impl FnMut(Stem, u16)) -> Vec<u64> {
    let (kind, site) = (Kind::of(purge), xxh3_64(purge.site.as_deref().unwrap_or_default()));
    let hashes = match &purge.target {
        Target::Url(path) => vec![xxh3_64(path)],
        Target::Prefix(path) => {
            let (words, tail) = path.as_chunks::<8>();
            let stem = words.iter().fold(Stem::ROOT, |stem, word| {
                on_stem(stem, DEEPER);
                stem.then(u64::from_le_bytes(*word))
            });
            on_stem(stem, 1 << tail.len());
            vec![stem.ending(first_word(tail), tail.len() as u32)]
        }
        Target::Tags(tags) => {
            let mixed = tags.iter().filter(|tag| tag.iter().any(u8::is_ascii_uppercase));
            let exact = tags.iter().map(|tag| tag_hash(tag));
            exact.chain(mixed.map(|tag| caseless_hashes(tag)[1])).collect()
        }
    };
    hashes.into_iter().map(|hash| kind.id(site, hash)).collect()
}

/// SplitMix64's finaliser.
#[inline]
fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}
