//! Reads and writes the module's [`Marks`] in a cache file's header.
//!
//! They lie in the unused end of the `vary` field, or of `etag` where Vary is too long to leave room.
//! nginx never reads those bytes, and zeroes them whenever it writes the header.

use std::ffi::OsStr;
use std::fs::OpenOptions;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use nginx_sys::ngx_http_file_cache_header_t as Header;
use nginx_sys::{NGX_HTTP_CACHE_ETAG_LEN, NGX_HTTP_CACHE_VARY_LEN};

use super::entry::Entry;
use crate::policy::lookup::Marks;

/// The offset of the marks in a file that begins with these bytes, if it has room for them.
fn offset(head: &[u8]) -> Option<usize> {
    let fields = [
        (offset_of!(Header, vary_len), offset_of!(Header, vary), NGX_HTTP_CACHE_VARY_LEN),
        (offset_of!(Header, etag_len), offset_of!(Header, etag), NGX_HTTP_CACHE_ETAG_LEN),
    ];
    let head = head.get(..size_of::<Header>())?;
    fields.into_iter().find_map(|(length, start, room)| {
        let free_from = room as usize - Marks::LENGTH;
        (usize::from(head[length]) <= free_from).then_some(start + free_from)
    })
}

/// The marks of a file that begins with these bytes. A file without any has the default ones.
#[inline]
pub fn read(head: &[u8]) -> Marks {
    offset(head).and_then(|at| head[at..].first_chunk()).map(Marks::decode).unwrap_or_default()
}

/// Puts marks in the start of a file that is yet to be written.
pub fn write(head: &mut [u8], marks: Marks) {
    if let Some(at) = offset(head).filter(|_| marks != Marks::default()) {
        head[at..at + Marks::LENGTH].copy_from_slice(&marks.encode());
    }
}

impl Entry<'_> {
    /// The marks of the file that has been read.
    #[inline]
    pub fn marks(self) -> Marks {
        read(self.head())
    }

    /// Puts marks back after nginx has rewritten the file's header, unless the file has been replaced.
    pub(super) fn rewrite_marks(self, marks: Marks) {
        let rewrite = || {
            let path = OsStr::from_bytes(self.file_name());
            let file = OpenOptions::new().read(true).write(true).open(path).ok()?;
            let (found, mut header) = (file.metadata().ok()?, [0; size_of::<Header>()]);
            file.read_exact_at(&mut header, 0).ok()?;
            let is_same =
                (found.ino(), found.len()) == (self.fields().uniq, self.fields().length as u64);
            file.write_all_at(&marks.encode(), offset(&header).filter(|_| is_same)? as u64).ok()
        };
        if marks != Marks::default() {
            rewrite();
        }
        self.end_copies();
    }
}
