//! Getting one missing block, once for all workers and requests.
//!
//! A worker's requests share a flight. The flight that wins the block's lease asks Redis; those of
//! other workers watch the zone for the block. Either way the flight ends with a copy of its own,
//! so a request gets on even if the zone cannot keep the block.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Pass;
use super::zone::{Counter, Warning, Zone};
use crate::http::redis::{self, Receiver};
use crate::nginx::core::process;
use crate::nginx::event::timer::Timer;
use crate::nginx::http::writer::Waiters;
use crate::nginx::{Log, Text};
use crate::policy::redis::decode::Token;
use crate::policy::series::block::{Block, Words};
use crate::policy::series::builder::{Builder, Fault, Limits};
use crate::policy::series::field::Field;
use crate::policy::series::lease::{Lease, TERM_MILLIS};
use crate::policy::series::span::{Meaning, Name, Span};

/// How often a block is offered to a zone that another worker is writing to, a millisecond apart.
const STORE_ATTEMPTS: u32 = 500;
const SHUN_FAILED_MILLIS: u64 = 1000;
const SHUN_TOO_LARGE_MILLIS: u64 = 3_600_000;

/// The raw or the aggregated blocks of one sorted set, apart from its key.
#[derive(Clone, Copy)]
pub struct Source {
    pub pass: &'static Pass,
    pub zone: &'static Zone,
    /// `None` for raw blocks.
    pub fields: Option<&'static [Field]>,
    pub meaning: Meaning,
}

impl Source {
    #[inline]
    pub fn stored(&self, span: Span) -> Option<Block<'static>> {
        Block::stored(span, self.zone.store().find(self.meaning.name(span))?)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Redis(#[from] redis::Error),
    #[error(transparent)]
    Reply(#[from] Fault),
}

pub struct Flight {
    pub span: Span,
    pub landed: Rc<Waiters>,
    source: Source,
    key: Box<[u8]>,
    /// When it began, on the monotonic clock and in Unix time.
    began: (u64, u64),
    /// How often it has asked Redis.
    queries: Cell<u32>,
    lease: RefCell<Option<Lease<'static>>>,
    outcome: OnceCell<Result<Words, Failure>>,
    store_attempts: Cell<u32>,
    timer: Timer,
}

impl Flight {
    /// The flight for this block, which starts now unless it is under way.
    pub fn join(source: Source, key: &[u8], span: Span) -> Rc<Self> {
        let name = source.meaning.name(span);
        if let Some(flight) = source.zone.flights.borrow().get(&name) {
            return Rc::clone(flight);
        }
        let flight = Rc::new_cyclic(|flight: &std::rc::Weak<Self>| {
            let flight = flight.clone();
            Self {
                span,
                landed: Rc::default(),
                source,
                key: key.into(),
                began: (process::monotonic_millis(), process::unix_millis()),
                queries: Cell::new(0),
                lease: RefCell::default(),
                outcome: OnceCell::new(),
                store_attempts: Cell::new(0),
                timer: Timer::new(move || _ = flight.upgrade().map(|flight| flight.tick())),
            }
        });
        source.zone.flights.borrow_mut().insert(name, Rc::clone(&flight));
        flight.tick();
        flight
    }

    /// `None` while it is under way.
    pub fn outcome(&self) -> Option<Result<Block<'_>, &Failure>> {
        let block = |words| Block::own(self.span, words).expect("a whole block has its header");
        Some(self.outcome.get()?.as_deref().map(block))
    }

    fn name(&self) -> Name {
        self.source.meaning.name(self.span)
    }

    fn tick(self: &Rc<Self>) {
        let now = process::monotonic_millis();
        self.lease.borrow_mut().iter_mut().for_each(|lease| lease.renew(now));
        if let Some(Ok(words)) = self.outcome.get() {
            return self.store(words);
        } else if self.queries.get() > 0 {
            return self.timer.start(Duration::from_millis(TERM_MILLIS / 8));
        }

        // The lease comes first: its last holder stored the block before it let go.
        let lease = self.source.zone.store().leases.claim(self.name(), now);
        let waited = Duration::from_millis(now - self.began.0);
        if let Some(words) = self.copy_stored() {
            self.land(Ok(words));
            self.leave();
        } else if lease.is_some() || waited >= self.source.pass.server.timeout() {
            // Without that limit, workers would wait in turn for a Redis that does not answer.
            self.lease.replace(lease);
            self.ask();
        } else {
            self.timer
                .start((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(20)));
        }
    }

    fn copy_stored(&self) -> Option<Words> {
        let entry = self.source.zone.store().find(self.name())?;
        let (block, now) = (Block::stored(self.span, entry)?, process::unix_millis());
        if !self.source.pass.timing.trusts(&block, self.span.end() - 1, self.began.1, now) {
            return None;
        }
        let words = entry.words.iter().map(|word| word.load(Relaxed).into()).collect();
        entry.is_intact().then_some(words)
    }

    fn ask(self: &Rc<Self>) {
        let Source { pass, zone, fields, .. } = self.source;
        let builder = Builder::new(self.span, pass.unit, fields, Limits::of(self.span));
        let command = builder.command(&self.key);
        let fetch = Fetch { flight: Rc::clone(self), builder, sent: process::unix_millis() };
        pass.server.stream(&command, Box::new(fetch));
        zone.count(Counter::Queries, 1);
        self.queries.set(self.queries.get() + 1);
        self.timer.start(Duration::from_millis(TERM_MILLIS / 8));
    }

    fn land(&self, outcome: Result<Words, Failure>) -> &Result<Words, Failure> {
        self.landed.wake_all();
        self.outcome.get_or_init(|| outcome)
    }

    fn store(&self, words: &Words) {
        let zone = self.source.zone;
        if !zone.store().admits(words.len()) {
            zone.count(Counter::Uncached, 1);
            zone.shun(self.name(), SHUN_TOO_LARGE_MILLIS);
            if zone.may_warn(Warning::TooLarge) {
                let (size, key) = (words.len() * 8, Text(&self.key));
                Log::main().warn(format_args!(
                    "a block of {size} bytes of \"{key}\" is too large for series zone \"{}\" and \
                     is served uncached",
                    zone.name
                ));
            }
        } else if let Some(mut writer) = zone.writer() {
            zone.count(Counter::Evictions, writer.insert(self.name(), words));
        } else if self.store_attempts.replace(self.store_attempts.get() + 1) < STORE_ATTEMPTS {
            return self.timer.start(Duration::from_millis(1));
        } else {
            zone.count(Counter::Uncached, 1);
        }
        self.leave();
    }

    /// From now on only the requests that hold it know of it.
    fn leave(&self) {
        self.timer.cancel();
        self.lease.take();
        self.source.zone.flights.borrow_mut().remove(&self.name());
    }
}

/// A flight's query, on its way.
struct Fetch {
    flight: Rc<Flight>,
    builder: Builder<'static>,
    sent: u64,
}

impl Receiver for Fetch {
    fn token(&mut self, token: Token) {
        self.builder.token(token);
    }

    fn finish(self: Box<Self>, outcome: Result<(), redis::Error>) {
        let Self { flight, builder, sent } = *self;
        // Redis may close an idle connection just as it is used, and a query can be repeated.
        if matches!(outcome, Err(redis::Error::Lost(_))) && flight.queries.get() == 1 {
            return flight.ask();
        }
        let zone = flight.source.zone;
        let built = outcome.map_err(Failure::from).and_then(|()| Ok(builder.finish(sent)?));
        let Ok(words) = flight.land(built) else {
            zone.count(Counter::Errors, 1);
            zone.shun(flight.name(), SHUN_FAILED_MILLIS);
            return flight.leave();
        };
        flight.store(words);

        zone.count(Counter::Skipped, builder.skipped);
        if builder.skipped > 0 && zone.may_warn(Warning::NotJson) {
            let (count, key, start) = (builder.skipped, Text(&flight.key), flight.span.start);
            Log::main().warn(format_args!(
                "skipped {count} members of \"{key}\" that are not JSON, at or after second {start}"
            ));
        }
    }
}
