//! The event loop's side of the journal thread: it queues jobs, and runs their callbacks when the
//! thread has done them or they have timed out.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::journal_writer::{Completions, Job, JobResult, JournalWriter};
use super::state_file::JournalFile;
use crate::nginx::core::clock;
use crate::nginx::event::notify::Notifier;
use crate::nginx::event::thread;
use crate::nginx::event::timer::Timer;

/// How long to wait for a job, as on a disk that hangs.
const TIMEOUT_MILLIS: u64 = 30_000;
/// The most jobs that may be queued or in progress.
const MAX_UNFINISHED: usize = 16_384;

type Done = Box<dyn FnOnce(JobResult)>;

pub struct JournalClient {
    jobs: Sender<(u64, Job)>,
    completions: Receiver<Completions>,
    /// The deadline and callback of each job, by its id.
    waiting: RefCell<BTreeMap<u64, (u64, Done)>>,
    next_id: Cell<u64>,
    unfinished: Cell<usize>,
    /// Pending while any job waits, which also keeps an exiting worker alive.
    deadline: Timer,
}

impl JournalClient {
    /// Starts the writer thread. The client lives as long as the worker.
    pub fn start(mut file: JournalFile) -> std::io::Result<&'static Self> {
        file.join();
        let client: &'static OnceCell<Self> = Box::leak(Box::default());
        let callback = |step: fn(&Self)| move || client.get().map_or((), step);
        let (jobs, writer_jobs) = mpsc::channel();
        let (writer_completions, completions) = mpsc::channel();
        let notifier = Notifier::new(callback(Self::run_callbacks))?;
        let writer =
            JournalWriter { file, jobs: writer_jobs, completions: writer_completions, notifier };
        thread::spawn("purge journal", move || writer.run())?;
        let (waiting, next_id, unfinished) = Default::default();
        let deadline = Timer::new(callback(Self::expire));
        Ok(client.get_or_init(|| Self {
            jobs,
            completions,
            waiting,
            next_id,
            unfinished,
            deadline,
        }))
    }

    /// Calls `done` from a later event, or returns why the job cannot be taken.
    pub fn submit(&self, job: Job, done: impl FnOnce(JobResult) + 'static) -> Result<(), String> {
        if self.unfinished.get() >= MAX_UNFINISHED {
            return Err("too many purges are waiting for the state file".into());
        }
        let id = self.next_id.replace(self.next_id.get() + 1);
        self.jobs.send((id, job)).map_err(|_| "this worker's writer has stopped")?;
        self.unfinished.set(self.unfinished.get() + 1);
        let deadline = clock::monotonic_millis() + TIMEOUT_MILLIS;
        self.waiting.borrow_mut().insert(id, (deadline, Box::new(done)));
        if !self.deadline.is_pending() {
            self.deadline.start(Duration::from_millis(TIMEOUT_MILLIS));
        }
        Ok(())
    }

    fn run_callbacks(&self) {
        for results in self.completions.try_iter() {
            self.unfinished.set(self.unfinished.get() - results.len());
            for (id, outcome) in results {
                let waiting = self.waiting.borrow_mut().remove(&id);
                if let Some((_, done)) = waiting {
                    done(outcome);
                }
            }
        }
        self.expire();
    }

    /// Gives up on the jobs that are overdue, and sets the timer for the next.
    fn expire(&self) {
        let now = clock::monotonic_millis();
        loop {
            let mut waiting = self.waiting.borrow_mut();
            let Some(oldest) = waiting.first_entry() else { return self.deadline.cancel() };
            if oldest.get().0 > now {
                return self.deadline.start(Duration::from_millis(oldest.get().0 - now));
            }
            let (_, done) = oldest.remove();
            drop(waiting);
            done(JobResult::Failed("the state file has not answered in 30 s".into()));
        }
    }
}
