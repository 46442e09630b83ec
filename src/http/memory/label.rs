//! The words that come before the bytes of a cache file in its copy.

use crate::nginx::cache::Version;
use crate::policy::memory::Words;

#[derive(Clone, Copy)]
pub struct Label {
    pub version: Version,
    /// For a variant, the serial number of the key's own file when nginx went from that to this one.
    /// Once that file is replaced, nginx may no longer go here. Otherwise zero.
    pub primary_serial: u64,
    /// When the copy was made, in monotonic milliseconds.
    pub copied_at: u64,
    /// The length of the file up to its body. It is zero where the file has not been copied, and
    /// the label is followed by just the Vary header that leads to its variants.
    pub head_length: usize,
}

impl Label {
    pub const LENGTH: usize = 6 * 8;

    #[inline]
    pub fn read(value: Words) -> Self {
        let [node, inode, serial, primary_serial, copied_at, head_length] = value.first();
        let version = Version { node, inode, serial };
        Self { version, primary_serial, copied_at, head_length: head_length as usize }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let Version { node, inode, serial } = self.version;
        let words =
            [node, inode, serial, self.primary_serial, self.copied_at, self.head_length as u64];
        words.map(u64::to_ne_bytes).concat()
    }
}
