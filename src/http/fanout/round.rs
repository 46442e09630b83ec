//! One purge on its way to all peers at once. It belongs to no request, so it outlives its client.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::{Rc, Weak};
use std::time::Duration;

use serde::Serialize;

use super::exchange::{Exchange, Message, Outcome};
use crate::nginx::event::socket::{self, Address};
use crate::nginx::event::timer::Timer;
use crate::nginx::upstream::Server;
use crate::nginx::{Log, Text};
use crate::policy::fanout::gate::Gate;
use crate::policy::fanout::{Answer, Purge, Unsendable};

/// Purges that one worker has in flight to one peer, at the most.
const PER_PEER: usize = 16;
const RESEND_INTERVAL: Duration = Duration::from_millis(500);

thread_local! {
    /// Half of a worker's connections stay free for other work.
    static GATE: RefCell<Gate<(Weak<Round>, usize)>> = {
        let total = (socket::capacity() / 2).max(1);
        RefCell::new(Gate::new(PER_PEER.min(total.div_ceil(8)), total))
    };
}

/// One entry of `peers` in the reply to a purge.
#[derive(Clone, Serialize)]
pub struct PeerResult {
    /// As the `server` line spells it.
    pub server: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    pub ok: bool,
    /// `purged`, `absent`, `down` or `failed`.
    pub result: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

type Done = Box<dyn FnOnce(Vec<PeerResult>)>;

enum Progress {
    Queued(Address, Message),
    /// It holds a place at the gate.
    Flying(Exchange),
    Ended(Outcome),
    /// The server is marked `down`.
    Skipped,
}

struct Delivery {
    server: String,
    address: Option<String>,
    progress: RefCell<Progress>,
}

struct Round {
    url: String,
    deliveries: Vec<Delivery>,
    unfinished: Cell<usize>,
    /// Fires at the time-out, or as soon as every peer has answered.
    end: Timer,
    resend: Timer,
    /// The round owns itself until it ends.
    pending: Cell<Option<(Rc<Round>, Done)>>,
}

pub fn start(
    purge: &Purge,
    message: Result<Message, Unsendable>,
    mut servers: Vec<Server>,
    timeout: Duration,
    done: Done,
) {
    let mut seen = HashSet::new();
    servers.retain(|it| it.is_down || it.address.is_none_or(|it| seen.insert(it.to_string())));
    let round = Rc::new_cyclic(|round: &Weak<Round>| {
        let timer = |step: fn(&Round)| {
            let round = round.clone();
            Timer::new(move || _ = round.upgrade().inspect(|round| step(round)))
        };
        Round {
            url: format!("{}{}", Text(purge.host), Text(purge.target)),
            deliveries: servers.iter().map(|it| Delivery::new(it, &message)).collect(),
            unfinished: Cell::new(0),
            end: timer(Round::end),
            resend: timer(Round::resend),
            pending: Cell::new(None),
        }
    });
    round.pending.set(Some((Rc::clone(&round), done)));
    round.end.start(timeout);
    round.resend.start(RESEND_INTERVAL);

    for (index, delivery) in round.deliveries.iter().enumerate() {
        if matches!(*delivery.progress.borrow(), Progress::Queued(..)) {
            round.unfinished.update(|count| count + 1);
            GATE.with_borrow_mut(|gate| gate.push(delivery.lane(), (Rc::downgrade(&round), index)));
        }
    }
    if round.unfinished.get() == 0 {
        round.end.post();
    }
    launch_waiting();
}

/// Starts the deliveries, of any round, for which the gate has a place.
fn launch_waiting() {
    while let Some((lane, (round, index))) = GATE.with_borrow_mut(Gate::pop) {
        if !round.upgrade().is_some_and(|round| round.launch(index)) {
            GATE.with_borrow_mut(|gate| gate.release(&lane));
        }
    }
}

impl Round {
    /// Whether the delivery took over its place at the gate.
    fn launch(self: Rc<Self>, index: usize) -> bool {
        let progress = &self.deliveries[index].progress;
        let round = Rc::downgrade(&self);
        let on_ready = move || {
            round.upgrade().inspect(|round| round.advance(index));
            launch_waiting();
        };
        let opened = match &*progress.borrow() {
            Progress::Queued(address, message) => {
                Exchange::open(address, message.clone(), on_ready)
            }
            _ => return false,
        };
        match opened {
            Ok(exchange) => {
                progress.replace(Progress::Flying(exchange));
                self.advance(index);
                true
            }
            Err(error) => {
                self.finish(index, Outcome::failed(error));
                false
            }
        }
    }

    fn advance(&self, index: usize) {
        let outcome = match &mut *self.deliveries[index].progress.borrow_mut() {
            Progress::Flying(exchange) => exchange.advance(),
            _ => None,
        };
        if let Some(outcome) = outcome {
            self.finish(index, outcome);
        }
    }

    fn finish(&self, index: usize, outcome: Outcome) {
        let delivery = &self.deliveries[index];
        if let Progress::Flying(_) = delivery.progress.replace(Progress::Ended(outcome)) {
            GATE.with_borrow_mut(|gate| gate.release(delivery.lane()));
        }
        self.unfinished.update(|count| count - 1);
        if self.unfinished.get() == 0 {
            self.end.post();
        }
    }

    fn resend(&self) {
        self.resend.start(RESEND_INTERVAL);
        for (index, delivery) in self.deliveries.iter().enumerate() {
            if let Progress::Flying(exchange) = &mut *delivery.progress.borrow_mut() {
                exchange.rewind();
            }
            self.advance(index);
        }
        launch_waiting();
    }

    fn end(&self) {
        let Some((_own, done)) = self.pending.take() else { return };
        for (index, delivery) in self.deliveries.iter().enumerate() {
            let cause = match *delivery.progress.borrow() {
                Progress::Queued(..) => "timed out behind other purges",
                Progress::Flying(_) => "timed out",
                Progress::Ended(_) | Progress::Skipped => continue,
            };
            self.finish(index, Outcome::failed(cause));
        }
        let results: Vec<_> = self.deliveries.iter().map(Delivery::result).collect();
        for PeerResult { server, address, error, .. } in &results {
            if let Some(error) = error {
                let (url, peer) = (&self.url, address.as_ref().unwrap_or(server));
                Log::main().error(format_args!("purge of \"{url}\" failed at {peer}: {error}"));
            }
        }
        launch_waiting();
        done(results);
    }
}

impl Delivery {
    fn new(server: &Server, message: &Result<Message, Unsendable>) -> Self {
        let progress = match (server.address, message) {
            _ if server.is_down => Progress::Skipped,
            (None, _) => Progress::Ended(Outcome::failed("the name has no address")),
            (_, Err(cause)) => Progress::Ended(Outcome::failed(cause)),
            (Some(address), Ok(message)) => Progress::Queued(address, message.clone()),
        };
        Self {
            server: Text(&server.name).to_string(),
            address: server.address.map(|address| address.to_string()),
            progress: progress.into(),
        }
    }

    fn lane(&self) -> &str {
        self.address.as_deref().unwrap_or_default()
    }

    fn result(&self) -> PeerResult {
        let (result, status, error) = match &*self.progress.borrow() {
            Progress::Ended(Outcome { answer, status }) => match answer {
                Ok(Answer::Purged) => ("purged", *status, None),
                Ok(Answer::Absent) => ("absent", *status, None),
                Err(cause) => ("failed", *status, Some(cause.clone())),
            },
            _ => ("down", None, None),
        };
        let (server, address) = (self.server.clone(), self.address.clone());
        PeerResult { server, address, ok: error.is_none(), result, status, error }
    }
}
