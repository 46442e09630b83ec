//! A pipelined connection to Redis, which connects when it has something to send, and again after a
//! failure.
//!
//! Callers queue batches of commands. Each batch has a `Receiver`, and since Redis answers in
//! order, the batch at the front of the queue gets whatever arrives.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::BytesMut;

use super::receiver::Collector;
use super::session::Session;
use super::{Commands, Error, Receiver, RedisServer, Reply};
use crate::nginx::core::panic::guard;
use crate::nginx::event::socket::{Socket, Transport};
use crate::nginx::event::timer::Timer;
use crate::nginx::{Log, debug};
use crate::policy::redis::decode::Malformed;

/// After this many reads the connection yields to the rest of the event loop.
const READS_PER_TURN: usize = 4;
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Dropping a connection closes it, and callbacks that are still due never run.
pub struct Connection(Rc<Inner>);

/// Reaches a connection without keeping it open.
pub(super) struct Handle(Weak<Inner>);

struct Inner {
    server: &'static RedisServer,
    /// How long Redis may hold a command on purpose.
    blocks_for: Option<Duration>,
    /// Sends what an iteration of the event loop has queued, in one write.
    flush: Timer,
    timeout: Timer,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    unsent: BytesMut,
    batches: VecDeque<Batch>,
    /// How many of the server's addresses have been tried in vain for the batches now waiting.
    refusals: usize,
}

struct Batch {
    replies_due: usize,
    receiver: Box<dyn Receiver>,
}

impl Connection {
    pub(super) fn new(server: &'static RedisServer, blocks_for: Option<Duration>) -> Self {
        let inner = Rc::new_cyclic(|inner| {
            let timeout = Timer::new(run_callback(inner, true));
            Inner {
                server,
                blocks_for,
                flush: Timer::new(run_callback(inner, false)),
                timeout: if blocks_for.is_some() { timeout.cancelable() } else { timeout },
                state: RefCell::default(),
            }
        });
        let mut opened = server.opened.borrow_mut();
        opened.retain(|it| it.0.strong_count() > 0);
        opened.push(Handle(Rc::downgrade(&inner)));
        Self(inner)
    }

    /// Sends one or more commands. `done` gets a reply for each, which may be `Reply::Error`.
    ///
    /// It runs from an event, never inside this call, and may send more. Nothing is sent twice, and
    /// nothing waits before it reconnects: a caller that retries should pause first.
    pub fn send(
        &self,
        commands: &Commands,
        done: impl FnOnce(Result<Vec<Reply>, Error>) + 'static,
    ) {
        self.stream(commands, Collector::new(done));
    }

    /// As `send`, for replies too large to hold or to work through at once.
    pub fn stream(&self, commands: &Commands, receiver: Box<dyn Receiver>) {
        assert!(!commands.is_empty(), "a batch needs a command");
        debug!(
            Log::main(),
            "{} commands queued for Redis \"{}\"",
            commands.len(),
            self.0.server.name
        );
        let mut state = self.0.state.borrow_mut();
        if state.batches.is_empty() {
            state.session.take_if(|session| !session.socket.is_open());
            state.session.iter().for_each(|session| session.socket.set_idle(false));
            self.0.restart_timeout();
        }
        state.unsent.extend_from_slice(commands.wire());
        state.batches.push_back(Batch { replies_due: commands.len(), receiver });
        self.0.flush.post();
    }

    /// The number of batches that await their replies.
    pub fn pending(&self) -> usize {
        self.0.state.borrow().batches.len()
    }
}

impl Handle {
    pub fn close(&self) {
        if let Some(inner) = self.0.upgrade() {
            inner.state.borrow_mut().session = None;
        }
    }
}

fn run_callback(inner: &Weak<Inner>, is_overdue: bool) -> impl Fn() + 'static {
    let inner = inner.clone();
    move || _ = inner.upgrade().map(|inner| inner.run(is_overdue))
}

impl Inner {
    fn restart_timeout(&self) {
        self.timeout.start(self.server.timeout() + self.blocks_for.unwrap_or_default());
    }

    fn run(self: Rc<Self>, is_overdue: bool) {
        let (mut answered, mut failed) = (Vec::new(), VecDeque::new());
        let mut state = self.state.borrow_mut();
        // After a panic the place in the stream is unknown, so the connection must go.
        let outcome = guard(Err(Malformed::Syntax.into()), || {
            // A worker that was held up may find its timer due and the answer waiting.
            match self.exchange(&mut state, &mut answered)? {
                true => self.restart_timeout(),
                false if is_overdue => return Err(Error::TimedOut),
                false => {}
            }
            Ok(())
        });
        if let Err(error) = &outcome {
            failed = self.fail(&mut state, error);
        } else if !answered.is_empty() && self.server.failure_log.reset() {
            Log::main().notice(format_args!("Redis \"{}\" answers again", self.server.name));
        }
        if state.batches.is_empty() {
            state.refusals = 0;
            self.timeout.cancel();
            state.session.iter().for_each(|session| session.socket.set_idle(true));
        }
        drop(state);

        let answered = answered.into_iter().map(|batch| (batch, Ok(())));
        for (batch, outcome) in answered.chain(failed.into_iter().map(|it| (it, outcome.clone()))) {
            // A callback may have dropped the connection.
            if Rc::strong_count(&self) > 1 {
                guard((), || batch.receiver.finish(outcome));
            }
        }
    }

    /// Writes and reads what it can; true if anything came.
    fn exchange(
        self: &Rc<Self>,
        state: &mut State,
        answered: &mut Vec<Batch>,
    ) -> Result<bool, Error> {
        let State { session, unsent, batches, .. } = state;
        let session = match session {
            Some(session) => session,
            None if batches.is_empty() => return Ok(false),
            None => session.insert(self.connect()?),
        };
        for reads in 0..READS_PER_TURN {
            session.write(unsent)?;
            let has_read = session.read(|token, ends_reply| {
                let batch = batches.front_mut().ok_or(Malformed::Syntax)?;
                batch.receiver.token(token);
                batch.replies_due -= usize::from(ends_reply);
                if batch.replies_due == 0 {
                    answered.extend(batches.pop_front());
                }
                Ok(())
            })?;
            if !has_read {
                return Ok(reads > 0);
            }
        }
        self.flush.post_next();
        Ok(true)
    }

    fn connect(self: &Rc<Self>) -> Result<Session, Error> {
        let settings = self.server.settings();
        let address = &settings.addresses[self.server.address.get()];
        debug!(Log::main(), "connecting to Redis \"{}\" at {address}", self.server.name);
        Socket::connect(address, Transport::Stream, run_callback(&Rc::downgrade(self), false))
            .and_then(|socket| Session::new(socket, settings))
            .map_err(|error| Error::Unreachable(error.to_string()))
    }

    /// Closes the socket, and returns the batches that must hear of it.
    fn fail(&self, state: &mut State, error: &Error) -> VecDeque<Batch> {
        let was_connected = state.session.take().is_some_and(|session| session.is_connected);
        if state.batches.is_empty() {
            return VecDeque::new();
        }
        let (server, addresses) = (self.server, &self.server.settings().addresses);
        let address = addresses[server.address.get()];
        debug!(Log::main(), "Redis \"{}\" at {address} failed: {error}", server.name);
        if !was_connected {
            server.address.set((server.address.get() + 1) % addresses.len());
            state.refusals += 1;
            if state.refusals < addresses.len() {
                self.restart_timeout();
                self.flush.post_next();
                return VecDeque::new();
            }
        }

        if server.failure_log.allows(LOG_INTERVAL) {
            Log::main().error(format_args!("Redis \"{}\" at {address}: {error}", server.name));
        }
        state.unsent = BytesMut::new();
        std::mem::take(&mut state.batches)
    }
}
