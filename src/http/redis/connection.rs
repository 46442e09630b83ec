//! A pipeline to Redis that connects when it has something to send, and again after a failure.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::BytesMut;

use super::receiver::Collector;
use super::wire::Wire;
use super::{Commands, Error, Receiver, Reply, Server};
use crate::nginx::Log;
use crate::nginx::core::panic::guard;
use crate::nginx::core::process;
use crate::nginx::event::socket::{Socket, Transport};
use crate::nginx::event::timer::Timer;
use crate::policy::redis::decode::Malformed;

/// After this many reads the rest of the event loop has its turn.
const READS_PER_TURN: usize = 4;
const LOG_INTERVAL_MILLIS: u64 = 10_000;

/// Dropping it closes it; callbacks that are still due never run.
pub struct Connection(Rc<Inner>);

/// Reaches a connection without keeping it open.
pub(super) struct Handle(Weak<Inner>);

struct Inner {
    server: &'static Server,
    /// How long Redis may hold a command on purpose.
    blocks_for: Option<Duration>,
    /// Sends what a turn of the event loop has queued, in one write.
    soon: Timer,
    silence: Timer,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    wire: Option<Wire>,
    unsent: BytesMut,
    batches: VecDeque<Batch>,
    /// The addresses that have refused the batches now waiting.
    refusals: usize,
}

struct Batch {
    replies_due: usize,
    receiver: Box<dyn Receiver>,
}

impl Connection {
    pub(super) fn new(server: &'static Server, blocks_for: Option<Duration>) -> Self {
        let inner = Rc::new_cyclic(|inner| {
            let silence = Timer::new(runner(inner, true));
            Inner {
                server,
                blocks_for,
                soon: Timer::new(runner(inner, false)),
                silence: if blocks_for.is_some() { silence.cancelable() } else { silence },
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
        let mut state = self.0.state.borrow_mut();
        if state.batches.is_empty() {
            state.wire.take_if(|wire| !wire.socket.is_open());
            state.wire.iter().for_each(|wire| wire.socket.set_idle(false));
            self.0.expect_answer();
        }
        state.unsent.extend_from_slice(commands.wire());
        state.batches.push_back(Batch { replies_due: commands.len(), receiver });
        self.0.soon.post();
    }

    /// The batches that await their replies.
    pub fn pending(&self) -> usize {
        self.0.state.borrow().batches.len()
    }
}

impl Handle {
    pub fn close(&self) {
        if let Some(inner) = self.0.upgrade() {
            inner.state.borrow_mut().wire = None;
        }
    }
}

fn runner(inner: &Weak<Inner>, is_overdue: bool) -> impl Fn() + 'static {
    let inner = inner.clone();
    move || _ = inner.upgrade().map(|inner| inner.run(is_overdue))
}

impl Inner {
    fn expect_answer(&self) {
        self.silence.start(self.server.timeout() + self.blocks_for.unwrap_or_default());
    }

    fn run(self: Rc<Self>, is_overdue: bool) {
        let (mut answered, mut failed) = (Vec::new(), VecDeque::new());
        let mut state = self.state.borrow_mut();
        // After a panic the place in the stream is unknown, so the connection must go.
        let outcome = guard(Err(Malformed::Syntax.into()), || {
            // A worker that was held up may find its timer due and the answer waiting.
            match self.exchange(&mut state, &mut answered)? {
                true => self.expect_answer(),
                false if is_overdue => return Err(Error::TimedOut),
                false => {}
            }
            Ok(())
        });
        if let Err(error) = &outcome {
            failed = self.fail(&mut state, error);
        } else if !answered.is_empty() && self.server.failing.take().is_some() {
            Log::main().notice(format_args!("Redis \"{}\" answers again", self.server.name));
        }
        if state.batches.is_empty() {
            state.refusals = 0;
            self.silence.cancel();
            state.wire.iter().for_each(|wire| wire.socket.set_idle(true));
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
        let State { wire, unsent, batches, .. } = state;
        let wire = match wire {
            Some(wire) => wire,
            None if batches.is_empty() => return Ok(false),
            None => wire.insert(self.connect()?),
        };
        for reads in 0..READS_PER_TURN {
            wire.write(unsent)?;
            let has_read = wire.read(|token, ends_reply| {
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
        self.soon.post_next();
        Ok(true)
    }

    fn connect(self: &Rc<Self>) -> Result<Wire, Error> {
        let settings = self.server.settings();
        let address = &settings.addresses[self.server.address.get()];
        Socket::connect(address, Transport::Stream, runner(&Rc::downgrade(self), false))
            .map(|socket| Wire::new(socket, &settings.login))
            .map_err(|error| Error::Unreachable(error.to_string()))
    }

    /// Closes the socket, and returns the batches that must hear of it.
    fn fail(&self, state: &mut State, error: &Error) -> VecDeque<Batch> {
        let was_connected = state.wire.take().is_some_and(|wire| wire.is_connected);
        if state.batches.is_empty() {
            return VecDeque::new();
        }
        let (server, addresses) = (self.server, &self.server.settings().addresses);
        let address = addresses[server.address.get()];
        if !was_connected {
            server.address.set((server.address.get() + 1) % addresses.len());
            state.refusals += 1;
            if state.refusals < addresses.len() {
                self.expect_answer();
                self.soon.post_next();
                return VecDeque::new();
            }
        }

        let now = process::monotonic_millis();
        if server.failing.get().is_none_or(|logged| now - logged >= LOG_INTERVAL_MILLIS) {
            server.failing.set(Some(now));
            Log::main().error(format_args!("Redis \"{}\" at {address}: {error}", server.name));
        }
        state.unsent = BytesMut::new();
        std::mem::take(&mut state.batches)
    }
}
