//! Keeps a ledger and its state file in step.
//!
//! Several ledgers may share one file, as during a binary upgrade: each catches up with the file
//! before it adds to it. The file is compacted in place, since workers may have no right to its
//! folder. Everything here blocks, and all but `is_behind` needs the file's lock.

pub mod format;

use std::fs::File;
use std::io::Result;
use std::os::unix::fs::FileExt;

use self::format::{
    FRAME_HEAD, HEADER_SIZE, Header, decode_frame, frame_length, frames, next_generation,
};
use super::batch::Batch;
use super::entry::Entry;
use super::{Ledger, Word};

/// The file is compacted when it has grown by this much and by twice its snapshot.
const LEAST_GROWTH: u64 = 256 << 10;

/// The values of `Word::Debt`: the file lacks some purges, or is of no use at all.
const INCOMPLETE: u64 = 1;
const UNUSABLE: u64 = 2;

/// A file, or a test's stand-in for one.
pub trait Disk {
    fn length(&self) -> Result<u64>;
    fn read(&self, bytes: &mut [u8], at: u64) -> Result<()>;
    fn write(&self, bytes: &[u8], at: u64) -> Result<()>;
    fn truncate(&self, length: u64) -> Result<()>;
    fn sync(&self) -> Result<()>;
}

impl Disk for File {
    fn length(&self) -> Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, bytes: &mut [u8], at: u64) -> Result<()> {
        self.read_exact_at(bytes, at)
    }

    fn write(&self, bytes: &[u8], at: u64) -> Result<()> {
        self.write_all_at(bytes, at)
    }

    fn truncate(&self, length: u64) -> Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> Result<()> {
        self.sync_data()
    }
}

/// What was wrong with the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// A write that was never acknowledged had left this many bytes.
    Torn(u64),
    /// It cannot be read from this offset on, so everything has been purged.
    Damaged(u64),
}

pub struct Journal<'a, D> {
    pub ledger: Ledger<'a>,
    pub disk: &'a D,
}

impl<D: Disk> Journal<'_, D> {
    fn header(&self) -> Option<Header> {
        let mut bytes = [0; HEADER_SIZE as usize];
        self.disk.read(&mut bytes, 0).ok().and_then(|()| Header::decode(&bytes).ok())
    }

    fn sound_header(&self) -> Result<Header> {
        self.header().ok_or_else(|| std::io::Error::other("the file's header is damaged"))
    }

    fn put_header(&self, header: Header) -> Result<()> {
        self.disk.write(&header.encode(), 0)?;
        self.disk.sync()
    }

    /// Notes how much of the file the ledger holds. An offset of zero stands for the start.
    fn reach(&self, generation: u64, offset: u64) {
        self.ledger.set(Word::Offset, 0);
        self.ledger.set(Word::Generation, generation);
        self.ledger.set(Word::Offset, offset);
    }

    /// Whether the file may hold something that the ledger lacks.
    pub fn is_behind(&self) -> bool {
        let generation = self.header().map_or(0, |header| header.generation);
        generation != self.ledger.get(Word::Generation)
            || (self.ledger.get(Word::Debt) != UNUSABLE
                && self.disk.length().ok() != Some(self.ledger.get(Word::Offset)))
    }

    /// Whether the ledger holds something that the file lacks.
    pub fn is_ahead(&self) -> bool {
        self.ledger.get(Word::Debt) != 0
    }

    /// Applies what the ledger has not seen. After damage, `settle` writes the file anew.
    pub fn catch_up(&self, wall_micros: u64) -> Option<Finding> {
        let (ledger, header) = (&self.ledger, self.header());
        let generation = header.map_or(0, |header| header.generation);
        let known = generation == ledger.get(Word::Generation);
        if known && ledger.get(Word::Debt) == UNUSABLE {
            return None;
        }
        ledger.now(wall_micros / 1000);
        let finding = match (header, self.disk.length()) {
            (Some(header), Ok(length)) => self.replay(header, length, known),
            (None, Ok(0)) if ledger.stamp() == 0 => None,
            _ => Some(Finding::Damaged(0)),
        };
        if header.is_none() || matches!(finding, Some(Finding::Damaged(_))) {
            let mut batch = Batch::new(ledger, wall_micros);
            if finding.is_some() {
                batch.invalidate(wall_micros);
            }
            batch.finish().iter().for_each(|entry| ledger.apply(entry));
            ledger.set(Word::Debt, UNUSABLE);
            self.reach(generation, 0);
        } else if ledger.get(Word::Debt) == UNUSABLE {
            ledger.set(Word::Debt, INCOMPLETE);
        }
        finding
    }

    fn replay(&self, header: Header, length: u64, known: bool) -> Option<Finding> {
        let applied = if known { self.ledger.get(Word::Offset) } else { 0 };
        let end = if header.sealed { header.committed.min(length) } else { length };
        let mut at = applied.max(header.start);
        while at < end
            && let Some((entries, size)) = self.frame(at)
        {
            entries.iter().for_each(|entry| self.ledger.apply(entry));
            at += size;
        }
        if at < header.committed || at > length {
            return Some(Finding::Damaged(at.min(length)));
        }
        self.reach(header.generation, at);
        (at < length && self.disk.truncate(at).is_ok() && !header.sealed)
            .then(|| Finding::Torn(length - at))
    }

    fn frame(&self, at: u64) -> Option<(Vec<Entry>, u64)> {
        let mut frame = vec![0; FRAME_HEAD];
        self.disk.read(&mut frame, at).ok()?;
        frame.resize(frame_length(&frame)?, 0);
        self.disk.read(&mut frame[FRAME_HEAD..], at + FRAME_HEAD as u64).ok()?;
        Some((decode_frame(&frame)?, frame.len() as u64))
    }

    /// Writes a batch and applies it. With `sync`, success means that it is on the disk.
    pub fn commit(&self, entries: &[Entry], sync: bool) -> Result<()> {
        self.settle()?;
        let header = self.unsealed()?;
        let end = self.append(frames(entries), self.ledger.get(Word::Offset))?;
        entries.iter().for_each(|entry| self.ledger.apply(entry));
        self.ledger.set(Word::Offset, end);
        if sync {
            // After a failed sync the kernel may drop the pages, and then report success.
            self.disk.sync().inspect_err(|_| self.ledger.set(Word::Debt, INCOMPLETE))?;
            self.disk.write(&Header { committed: end, ..header }.encode(), 0)?;
        }
        Ok(())
    }

    /// Applies a batch that could not be written and cannot be refused.
    pub fn apply_unwritten(&self, entries: &[Entry]) {
        self.ledger.raise(Word::Debt, INCOMPLETE);
        entries.iter().for_each(|entry| self.ledger.apply(entry));
    }

    /// The header, once a compaction that was cut short has been finished.
    fn unsealed(&self) -> Result<Header> {
        let mut header = self.sound_header()?;
        if header.sealed {
            self.disk.truncate(header.committed)?;
            self.disk.sync()?;
            header.sealed = false;
            self.put_header(header)?;
        }
        Ok(header)
    }

    fn append(&self, mut frames: impl Iterator<Item = Vec<u8>>, from: u64) -> Result<u64> {
        let write =
            |at, frame: Vec<u8>| Ok(at + self.disk.write(&frame, at).map(|()| frame.len())? as u64);
        frames.try_fold(from, write).inspect_err(|_| _ = self.disk.truncate(from))
    }

    /// Gives the file whatever it lacks.
    pub fn settle(&self) -> Result<()> {
        match self.ledger.get(Word::Debt) {
            0 => return Ok(()),
            INCOMPLETE => self.compact()?,
            _ => self.rewrite()?,
        }
        self.ledger.set(Word::Debt, 0);
        Ok(())
    }

    /// Begins the file again. Until the last step it has no header, and so reads as damaged.
    fn rewrite(&self) -> Result<()> {
        let generation =
            self.ledger.stamp().max(next_generation(self.ledger.get(Word::Generation)));
        self.disk.write(&[0; HEADER_SIZE as usize], 0)?;
        self.reach(0, 0);
        self.disk.truncate(HEADER_SIZE)?;
        let committed = self.append(frames(self.ledger.snapshot()), HEADER_SIZE)?;
        self.disk.sync()?;
        let (start, snapshot) = (HEADER_SIZE, committed - HEADER_SIZE);
        self.put_header(Header { generation, start, committed, snapshot, sealed: false })?;
        self.reach(generation, committed);
        Ok(())
    }

    pub fn is_overgrown(&self) -> bool {
        let length = self.ledger.get(Word::Offset);
        length > LEAST_GROWTH
            && self.header().is_some_and(|it| length > LEAST_GROWTH + 3 * it.snapshot)
    }

    /// Adds a snapshot to the file's end, makes that the start, and then moves it to the front.
    pub fn compact(&self) -> Result<()> {
        let (old, start) = (self.unsealed()?, self.ledger.get(Word::Offset));
        let committed = self.append(frames(self.ledger.snapshot()), start)?;
        self.disk.sync()?;
        let (generation, snapshot) = (next_generation(old.generation), committed - start);
        let header = Header { generation, start, committed, snapshot, sealed: false };
        self.put_header(header)?;
        self.reach(generation, committed);
        if HEADER_SIZE + snapshot > start {
            return Ok(());
        }

        let mut buffer = vec![0; snapshot.min(1 << 20) as usize];
        for done in (0..snapshot).step_by(buffer.len()) {
            buffer.truncate((snapshot - done) as usize);
            self.disk.read(&mut buffer, start + done)?;
            self.disk.write(&buffer, HEADER_SIZE + done)?;
        }
        self.disk.sync()?;
        let generation = next_generation(generation);
        let (start, committed) = (HEADER_SIZE, HEADER_SIZE + snapshot);
        self.put_header(Header { generation, start, committed, snapshot, sealed: true })?;
        self.reach(generation, committed);
        self.unsealed().map(drop)
    }
}
