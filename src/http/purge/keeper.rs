//! The thread that does a worker's work on the state file.
//!
//! Whatever has queued up while it waited for the lock or the disk goes into one commit. Between
//! commits it keeps the ledger's clock, takes in what other ledgers wrote, and compacts the file.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::store::{Message, Store, wall_micros};
use crate::nginx::event::notify::Notifier;
use crate::os::steady_millis;
use crate::policy::ledger::batch::Batch;
use crate::policy::ledger::purge::Purge;
use crate::policy::ledger::stream::{Followed, Reading};

const INTERVAL: Duration = Duration::from_millis(100);
/// While another ledger shares the file, its purges wait for this one to notice them.
const SHARED_INTERVAL: Duration = Duration::from_millis(5);
/// How long a purge waits for other ledgers.
const SHARED_PATIENCE: Duration = Duration::from_secs(5);
/// How long the file is left alone after upkeep has failed.
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const MAX_BATCH: usize = 1024;

pub enum Job {
    Accept { purge: Purge, publish: bool },
    Follow(Reading),
}

pub enum Outcome {
    Accepted {
        cut: u64,
        purge: Purge,
    },
    Followed(Followed),
    /// Why a job is not durable.
    Failed(String),
}

/// The outcomes of jobs, by their tickets.
pub struct News {
    pub outcomes: Vec<(u64, Outcome)>,
    pub messages: Vec<Message>,
}

pub struct Keeper {
    pub store: Store,
    pub jobs: Receiver<(u64, Job)>,
    pub news: Sender<News>,
    pub bell: Notifier,
}

impl Keeper {
    pub fn run(mut self) {
        let (mut next_round, mut next_upkeep) = (Instant::now(), Instant::now());
        loop {
            match self.jobs.recv_timeout(next_round.saturating_duration_since(Instant::now())) {
                Ok(first) => {
                    let outcomes = self.commit(first);
                    self.tell(outcomes);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= next_round {
                self.store.ledger.tick(wall_micros() / 1000, steady_millis());
                self.keep_up();
                if Instant::now() >= next_upkeep && self.upkeep().is_err() {
                    next_upkeep = Instant::now() + RETRY_PAUSE;
                }
                self.tell(Vec::new());
                let interval = if self.store.has_company() { SHARED_INTERVAL } else { INTERVAL };
                next_round = Instant::now() + interval;
            }
        }
    }

    fn tell(&mut self, outcomes: Vec<(u64, Outcome)>) {
        let messages = self.store.take_messages();
        if !outcomes.is_empty() || !messages.is_empty() {
            _ = self.news.send(News { outcomes, messages });
            self.bell.ring();
        }
    }

    fn keep_up(&mut self) {
        if self.store.journal().is_behind() {
            _ = self.store.turn();
        }
        self.store.show_progress();
    }

    fn upkeep(&mut self) -> std::io::Result<()> {
        let (ledger, journal) = (self.store.ledger, self.store.journal());
        if !journal.is_ahead() && !journal.is_overgrown() && !ledger.needs_lease() {
            return Ok(());
        }
        let outcome = self.store.turn().and_then(|_turn| {
            let journal = self.store.journal();
            journal.settle()?;
            if ledger.needs_lease() {
                journal.commit(&Batch::new(&ledger, wall_micros()).finish(), true)?;
            }
            if journal.is_overgrown() { journal.compact() } else { Ok(()) }
        });
        self.store.watch(outcome)
    }

    fn commit(&mut self, first: (u64, Job)) -> Vec<(u64, Outcome)> {
        let turn = self.store.turn();
        let jobs = std::iter::once(first).chain(self.jobs.try_iter().take(MAX_BATCH));
        let turn = match turn {
            Ok(turn) => turn,
            Err(error) => {
                let cause = format!("the state file cannot be locked: {error}");
                return jobs.map(|(ticket, _)| (ticket, Outcome::Failed(cause.clone()))).collect();
            }
        };

        let (mut purges, mut readings) = (Vec::new(), Vec::new());
        for (ticket, job) in jobs {
            match job {
                Job::Accept { purge, publish } => purges.push((ticket, purge, publish)),
                Job::Follow(reading) => readings.push((ticket, reading)),
            }
        }
        let mut outcomes: Vec<_> =
            readings.into_iter().map(|(ticket, it)| (ticket, self.follow(it))).collect();
        if purges.is_empty() {
            return outcomes;
        }

        let mut batch = Batch::new(&self.store.ledger, wall_micros());
        let cuts: Vec<_> =
            purges.iter_mut().map(|(_, purge, publish)| batch.accept(purge, *publish)).collect();
        let written = self.store.journal().commit(&batch.finish(), true);
        drop(turn);
        let failure = match self.store.watch(written) {
            Ok(()) => self.wait_for_others(cuts[cuts.len() - 1]),
            Err(error) => Some(format!("the state file cannot be written: {error}")),
        };
        outcomes.extend(purges.into_iter().zip(cuts).map(|((ticket, purge, _), cut)| {
            (ticket, failure.clone().map_or(Outcome::Accepted { cut, purge }, Outcome::Failed))
        }));
        outcomes
    }

    /// Needs no sync: what a crash loses of it is read from the stream again.
    fn follow(&mut self, reading: Reading) -> Outcome {
        let ledger = self.store.ledger;
        let mut batch = Batch::new(&ledger, wall_micros());
        let followed = reading.add_to(&mut batch, ledger.identity().to_string().as_bytes());
        let entries = batch.finish();
        let written = self.store.journal().commit(&entries, false);
        if self.store.watch(written).is_err() {
            self.store.journal().apply_unwritten(&entries);
        }
        Outcome::Followed(followed)
    }

    /// Returns the complaint, if another ledger does not take a purge in.
    fn wait_for_others(&mut self, cut: u64) -> Option<String> {
        let began = Instant::now();
        while self.store.others_lack(cut) {
            if began.elapsed() > SHARED_PATIENCE {
                return Some("a worker that shares the state file has not applied it".into());
            }
            std::thread::sleep(Duration::from_millis(1));
            // They may be waiting for this one too.
            self.keep_up();
        }
        None
    }
}
