//! Gives a revalidated entry a new response header.
//!
//! The header lies before the body, and other requests may be sending the file, so a thread makes a
//! copy with the new header and exchanges the two. Until then, and if anything fails, the old file
//! is a good entry that nginx has renewed.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nginx_sys::*;
use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::nginx::cache::marks::{self, FixedHeader};
use crate::nginx::cache::{Entry, FileFacts, HashedKey, Indexed, Zone};
use crate::nginx::event::thread::JobQueue;
use crate::nginx::{Log, debug};
use crate::os;
use crate::policy::lookup::{Marks, Times, length_mark};

/// A longer file keeps its header, since copying it would cost more than the new lines are worth.
const MAX_LENGTH: u64 = 16 << 20;
/// The most copies that a worker has under way. Each holds a descriptor.
const MAX_COPIES: usize = 64;

thread_local! {
    static COPIES: Cell<usize> = const { Cell::new(0) };
}

/// What the thread needs.
struct Replacement {
    /// While this is open, no other file can have its inode number.
    old: File,
    body: std::ops::Range<u64>,
    path: PathBuf,
    zone_folder: &'static Path,
    /// All that comes before the body, still without its marks.
    head: Vec<u8>,
    marks: Marks,
    /// For the name of the temporary file.
    number: u32,
}

impl Entry<'_> {
    /// Starts the copy, with the lifetime that has been set. Returns false if there will be none.
    pub fn replace_header(self, header: &[u8], times: Times, jobs: &'static JobQueue) -> bool {
        let Some((zone, replacement)) = self.zone().zip(self.plan_replacement(header, times))
        else {
            return false;
        };
        let (key, old_inode) = (self.hashed_key(), self.fields().uniq);
        let body_start = replacement.head.len();
        // nginx reads only as much of a header as the node says that there is.
        zone.with_node(key, |node| node.body_start = 0);
        COPIES.set(COPIES.get() + 1);
        let work = move || Ok((replacement.carry_out(), replacement));
        jobs.run(work, move |outcome| {
            COPIES.set(COPIES.get() - 1);
            let Ok((outcome, replacement)) = outcome else { return };
            match outcome {
                Ok(new) if zone.record_replaced(key, old_inode, new, body_start) => {
                    debug!(Log::main(), "stored header replaced: {:?}", replacement.path);
                }
                Ok(new) => zone.unlink_later(key, Some(new.inode), jobs),
                Err(error) => debug!(Log::main(), "stored header not replaced: {error}"),
            }
            // The last close frees the old file's blocks.
            let close = move || {
                drop(replacement);
                Ok(())
            };
            jobs.run(close, drop);
        });
        true
    }

    fn plan_replacement(self, header: &[u8], times: Times) -> Option<Replacement> {
        let (request, cache, zone) = (self.request(), self.fields(), self.zone()?);
        let (settings, length) = (request.upstream_conf()?, u64::try_from(cache.length).ok()?);
        let mut head = [self.head().get(..cache.header_start)?, header].concat();
        let body_start = u16::try_from(head.len()).ok()?;
        let is_possible = cache.file.fd != -1
            && length <= MAX_LENGTH
            && head.len() <= settings.buffer_size
            && COPIES.get() < MAX_COPIES;
        // SAFETY: the array is null or holds complex values.
        if !is_possible || unsafe { request.any_holds(settings.no_cache) } {
            return None;
        }

        let mut fixed = FixedHeader::of(&head)?;
        fixed.change(|it| {
            (it.valid_sec, it.updating_sec) = (cache.valid_sec, cache.updating_sec);
            (it.error_sec, it.body_start) = (cache.error_sec, body_start);
            it.date = request.fetch_seq().to_date();
            if it.valid_msec != 0 {
                it.valid_msec = length_mark(u64::from(body_start) + self.body_length());
            }
        });
        head[..FixedHeader::LENGTH].copy_from_slice(&fixed.0);
        Some(Replacement {
            // SAFETY: the request has the file open.
            old: unsafe { BorrowedFd::borrow_raw(cache.file.fd) }.try_clone_to_owned().ok()?.into(),
            body: cache.body_start as u64..length,
            path: zone.path_of(self.hashed_key()),
            zone_folder: zone.path(),
            head,
            marks: Marks { times: Some(times), ..self.marks() },
            // SAFETY: an atomic counter.
            number: unsafe { ngx_next_temp_number(0) } as u32,
        })
    }
}

impl Replacement {
    /// It blocks.
    fn carry_out(&self) -> io::Result<FileFacts> {
        // The cache loader passes over a name that ends with a dot and ten digits.
        let suffix = |attempt: u32| format!(".{:010}", self.number.wrapping_add(attempt << 20));
        let (new, temporary) = Zone::create_beside(&self.path, self.zone_folder, suffix)?;
        let outcome =
            self.copy_to(&new).and_then(|facts| self.exchange(&temporary).map(|()| facts));
        _ = fs::remove_file(&temporary);
        outcome
    }

    fn copy_to(&self, mut new: &File) -> io::Result<FileFacts> {
        let (mut marks, mut fixed) = (self.marks, self.head[..FixedHeader::LENGTH].to_vec());
        new.write_all(&self.head)?;
        os::read_range(&self.old, self.body.clone(), |_| Ok(()), |bytes| new.write_all(bytes))?;
        if let Some(checksum) = &mut marks.checksum {
            // A damaged body must not get a checksum that fits it.
            if marks::checksum_of(&self.old, |_| Ok(()))? != *checksum {
                return Err(io::Error::other("the file does not match its checksum"));
            }
            *checksum = marks::checksum_of(new, |_| Ok(()))?;
        }
        marks::write(&mut fixed, marks);
        new.write_all_at(&fixed, 0)?;
        Ok(FileFacts::of(&new.metadata()?))
    }

    /// Unlike a plain rename, this neither brings back an entry that has been removed, nor loses one
    /// that has been stored meanwhile.
    fn exchange(&self, temporary: &Path) -> io::Result<()> {
        let old_inode = self.old.metadata()?.ino();
        let check = |path: &Path| match path.metadata()?.ino() == old_inode {
            true => Ok(()),
            false => Err(io::Error::other("the entry has been replaced")),
        };
        let swap = || renameat_with(CWD, temporary, CWD, &self.path, RenameFlags::EXCHANGE);
        check(&self.path)?;
        swap()?;
        check(temporary).inspect_err(|_| _ = swap())
    }
}

impl Zone {
    /// Returns false if the index no longer has the old file.
    fn record_replaced(
        self,
        key: HashedKey,
        old_inode: u64,
        new: FileFacts,
        body_start: usize,
    ) -> bool {
        let record = |node: &mut ngx_http_file_cache_node_t| {
            // A lookup that has found the new file already may have noted its inode.
            Indexed::of(node)?.inode().is_none_or(|it| it == old_inode || it == new.inode).then(
                || {
                    let blocks = self.blocks(new.bytes);
                    // SAFETY: the zone is mapped and locked.
                    unsafe { (*(*self.0).sh).size += blocks - node.fs_size };
                    (node.uniq, node.fs_size, node.body_start) = (new.inode, blocks, body_start);
                },
            )
        };
        self.with_node(key, record).flatten().is_some()
    }
}
