//! A ledger, and a state file in memory.

use std::cell::RefCell;
use std::io::{ErrorKind, Result};
use std::sync::atomic::AtomicU64;

use cache_director::policy::purge::batch::Batch;
use cache_director::policy::purge::check::{CheckFor, PurgeState};
use cache_director::policy::purge::codec::MAX_MICROS;
use cache_director::policy::purge::journal::{FileFault, Journal, Storage};
use cache_director::policy::purge::key::PurgeKey;
use cache_director::policy::purge::ledger::{Ledger, MIN_SIZE};
use cache_director::policy::purge::model::{Purge, Subject};

/// The wall clock.
pub const MILLIS: u64 = 1_800_000_000_000;
pub const MICROS: u64 = MILLIS * 1000;

#[derive(Default)]
pub struct File(pub RefCell<Vec<u8>>);

impl Storage for File {
    fn length(&self) -> Result<u64> {
        Ok(self.0.borrow().len() as u64)
    }

    fn read(&self, bytes: &mut [u8], at: u64) -> Result<()> {
        let all = self.0.borrow();
        let part = all.get(at as usize..).and_then(|rest| rest.get(..bytes.len()));
        bytes.copy_from_slice(part.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, bytes: &[u8], at: u64) -> Result<()> {
        self.truncate(self.length()?.max(at + bytes.len() as u64))?;
        self.0.borrow_mut()[at as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn truncate(&self, length: u64) -> Result<()> {
        self.0.borrow_mut().resize(length as usize, 0);
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }
}

/// A ledger on a state file, driven as nginx drives it.
pub struct Node {
    words: Vec<AtomicU64>,
    pub file: File,
    /// What loading found wrong.
    pub fault: Option<FileFault>,
}

impl Node {
    pub fn load(file: Vec<u8>) -> Self {
        let words = (0..MIN_SIZE / 8).map(|_| AtomicU64::new(0)).collect();
        let mut node = Self { words, file: File(file.into()), fault: None };
        node.fault = node.journal().catch_up(MICROS);
        node.ledger().resume();
        node.journal().repair().unwrap();
        node
    }

    /// The node after a restart, which must find its own file sound. Figures beyond any clock
    /// may instead have it purge everything.
    pub fn restart(self) -> Self {
        let is_absurd = self.ledger().seq().max(self.ledger().newest_revision()) > MAX_MICROS;
        let node = Self::load(self.file.0.into_inner());
        assert!(node.fault.is_none() || is_absurd);
        node
    }

    pub fn ledger(&self) -> Ledger<'_> {
        Ledger::new(&self.words, true)
    }

    pub fn journal(&self) -> Journal<'_, File> {
        Journal { ledger: self.ledger(), disk: &self.file }
    }

    pub fn commit<T>(&self, fill: impl FnOnce(&mut Batch) -> T) -> T {
        let mut batch = Batch::new(&self.ledger(), MICROS);
        let outcome = fill(&mut batch);
        self.journal().commit(&batch.finish(), true).unwrap();
        outcome
    }

    pub fn purge(&self, mut purge: Purge) {
        self.commit(|batch| batch.accept(&mut purge, true));
    }

    pub fn purge_path(&self, path: &str) {
        self.purge(Purge::of(Some(b""), Subject::Url(path.into())));
    }

    /// What has become of an entry by the time `wall`.
    pub fn state(
        &self,
        key: &[u8],
        tags: &[(&[u8], &[u8])],
        entry_seq: u64,
        wall: u64,
    ) -> PurgeState {
        let (ledger, tags) = (self.ledger(), tags.iter().copied());
        let judge =
            || ledger.state(&[PurgeKey::new(key)], entry_seq, tags, CheckFor::Serving, wall);
        ledger.state_by_seq(entry_seq, wall).unwrap_or_else(judge)
    }

    pub fn is_purged(&self, path: &str, entry_seq: u64) -> bool {
        self.state(path.as_bytes(), &[], entry_seq, MILLIS) == PurgeState::Purged
    }

    /// Whatever the node has read, a purge must still work, and outlast compaction and a restart.
    pub fn check_next_purge(self) {
        let entry_seq = self.ledger().seq();
        self.purge_path("/next");
        assert!(self.is_purged("/next", entry_seq));
        self.journal().compact().unwrap();
        assert!(self.restart().is_purged("/next", entry_seq));
    }
}
