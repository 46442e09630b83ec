//! The event loop's side of the keeper: it hands over jobs, and calls back with their outcomes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::keeper::{Job, Keeper, News, Outcome};
use super::store::{self, Store};
use super::zone::Zone;
use crate::nginx::Log;
use crate::nginx::core::process;
use crate::nginx::event::notify::Notifier;
use crate::nginx::event::timer::Timer;

/// How long a job may take, as on a disk that hangs.
const PATIENCE_MILLIS: u64 = 30_000;
/// The most jobs that the keeper may owe an outcome.
const MAX_OWED: usize = 16_384;

type Done = Box<dyn FnOnce(Outcome)>;

pub struct Desk {
    jobs: Sender<(u64, Job)>,
    news: Receiver<News>,
    /// Each ticket's deadline and callback.
    waiting: RefCell<BTreeMap<u64, (u64, Done)>>,
    tickets: Cell<u64>,
    owed: Cell<usize>,
    /// Pending while anything waits, which also keeps an exiting worker alive.
    deadline: Timer,
}

impl Desk {
    pub fn open(zone: &'static Zone, mut store: Store) -> std::io::Result<Self> {
        store.join();
        let with_desk = move |step: fn(&Self)| move || zone.desk.get().map_or((), step);
        let (jobs, their_jobs) = mpsc::channel();
        let (their_news, news) = mpsc::channel();
        let bell = Notifier::new(with_desk(Self::hear))?;
        let keeper = Keeper { store, jobs: their_jobs, news: their_news, bell };
        process::spawn("purge keeper", move || keeper.run())?;
        let (waiting, tickets, owed) = Default::default();
        Ok(Self {
            jobs,
            news,
            waiting,
            tickets,
            owed,
            deadline: Timer::new(with_desk(Self::expire)),
        })
    }

    /// Calls `done` from a later event, or returns why the job cannot be taken.
    pub fn submit(&self, job: Job, done: impl FnOnce(Outcome) + 'static) -> Result<(), String> {
        if self.owed.get() >= MAX_OWED {
            return Err("too many purges are waiting for the state file".into());
        }
        let ticket = self.tickets.replace(self.tickets.get() + 1);
        self.jobs.send((ticket, job)).map_err(|_| "this worker's writer has stopped")?;
        self.owed.set(self.owed.get() + 1);
        let deadline = process::monotonic_millis() + PATIENCE_MILLIS;
        self.waiting.borrow_mut().insert(ticket, (deadline, Box::new(done)));
        if !self.deadline.is_pending() {
            self.deadline.start(Duration::from_millis(PATIENCE_MILLIS));
        }
        Ok(())
    }

    fn hear(&self) {
        for News { outcomes, messages } in self.news.try_iter() {
            store::log(Log::main(), messages);
            self.owed.set(self.owed.get() - outcomes.len());
            for (ticket, outcome) in outcomes {
                let waiting = self.waiting.borrow_mut().remove(&ticket);
                if let Some((_, done)) = waiting {
                    done(outcome);
                }
            }
        }
        self.expire();
    }

    /// Gives up on the jobs that are overdue, and sets the timer for the next.
    fn expire(&self) {
        let now = process::monotonic_millis();
        loop {
            let mut waiting = self.waiting.borrow_mut();
            let Some(oldest) = waiting.first_entry() else { return self.deadline.cancel() };
            if oldest.get().0 > now {
                return self.deadline.start(Duration::from_millis(oldest.get().0 - now));
            }
            let (_, done) = oldest.remove();
            drop(waiting);
            done(Outcome::Failed("the state file has not answered in 30 s".into()));
        }
    }
}
