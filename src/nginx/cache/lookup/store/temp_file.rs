//! The temporary file of a response, and the calls on it that a disk's threads make.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::nginx::cache::marks::FixedHeader;
use crate::nginx::cache::{FileFacts, Zone};
use crate::nginx::event::thread::Progress;
use crate::os;

/// Dropping it removes the file unless that has been renamed, so it too belongs in a thread.
pub struct TempFile {
    file: File,
    path: PathBuf,
    is_renamed: AtomicBool,
}

impl TempFile {
    /// Creates the file as nginx does: beside the entry's, with a dot and ten digits added.
    pub fn create(entry: &Path, zone_folder: &Path, number: u32) -> io::Result<Self> {
        let (file, path) = Zone::create_beside(entry, zone_folder, |attempt| {
            format!(".{:010}", number.wrapping_add(attempt * 123_457))
        })?;
        Ok(Self { file, path, is_renamed: AtomicBool::new(false) })
    }

    pub fn descriptor(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn reserve(&self, from: u64, to: u64) -> io::Result<()> {
        os::reserve_blocks(self.descriptor(), from, to - from)
    }

    /// Makes the file the entry's, if it has all of its `length` bytes.
    pub fn commit(&self, plan: &Commit, progress: &Progress) -> io::Result<FileFacts> {
        if self.file.metadata()?.len() != plan.length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some(header) = &plan.header {
            self.file.write_all_at(&header.0, 0)?;
        }
        if plan.has_spare_room {
            self.file.set_len(plan.length)?;
        }
        // An entry that nobody waits for any longer could replace a newer one.
        progress.advance()?;
        fs::rename(&self.path, &plan.entry)?;
        self.is_renamed.store(true, Relaxed);
        Ok(FileFacts::of(&self.file.metadata()?))
    }
}

pub struct Commit {
    pub entry: PathBuf,
    pub length: u64,
    /// The header with what only the whole body could tell.
    pub header: Option<FixedHeader>,
    /// Whether room was reserved beyond the end.
    pub has_spare_room: bool,
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.is_renamed.load(Relaxed) {
            _ = fs::remove_file(&self.path);
        }
    }
}

impl Zone {
    /// Creates a file whose name is an entry's with a suffix, and the folders of `levels` above it.
    /// The zone's own folder is never created: where it is missing, so is the disk. It blocks.
    pub fn create_beside(
        entry: &Path,
        zone_folder: &Path,
        suffix: impl Fn(u32) -> String,
    ) -> io::Result<(File, PathBuf)> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true).mode(0o600);
        let mut error = io::Error::from(io::ErrorKind::AlreadyExists);
        for attempt in 0..8 {
            let mut path = entry.as_os_str().to_owned();
            path.push(suffix(attempt));
            error = match options.open(&path) {
                Ok(file) => return Ok((file, path.into())),
                Err(error) => error,
            };
            match error.kind() {
                io::ErrorKind::AlreadyExists => {}
                io::ErrorKind::NotFound => create_levels(entry, zone_folder)?,
                _ => break,
            }
        }
        Err(error)
    }
}

fn create_levels(below: &Path, zone_folder: &Path) -> io::Result<()> {
    let Some(folder) = below.parent().filter(|&it| it != zone_folder) else { return Ok(()) };
    create_levels(folder, zone_folder)?;
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        created => created,
    }
}
