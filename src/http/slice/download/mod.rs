//! One response's body: its anchor, then its pieces, sent at the client's pace.

mod feed;
mod window;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use self::feed::Feed;
pub(super) use self::feed::Piece;
use self::window::Slot;
use super::config::Settings;
use super::{Count, Found, Slice, count};
use crate::nginx::event::timer::Timer;
use crate::nginx::http::chain::{Mark, Outbox};
use crate::nginx::http::filter::{Chain, NextBody};
use crate::nginx::http::writer::{self, Progress, Source};
use crate::nginx::{Failed, Request, Result, Status};
use crate::policy::slice::plan::Plan;

/// Pieces that have been sent or given up, and still hold a file. At half this many the filters
/// are flushed; at this many new pieces wait for them.
const MAX_SPENT: usize = 8;
/// What one turn sends before other connections get theirs.
const TURN_BYTES: u64 = 2 << 20;
const TURN_PIECES: u64 = 64;

pub(super) struct Download {
    settings: &'static Settings,
    anchor: Found,
    phase: Cell<Phase>,
    /// Never borrowed across a call to the filters, which can call back.
    body: RefCell<Body>,
    /// In the file's order.
    window: RefCell<VecDeque<Slot>>,
    spent: RefCell<Vec<(Slot, Mark)>>,
    wake: OnceCell<Rc<Timer>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The client's own upstream is still sending.
    Anchor,
    Pieces,
    /// The last byte has gone to the filters, and the request waits to be handed back to nginx.
    Sent,
    /// Slices may still be filling the cache.
    Over,
}

struct Body {
    plan: Plan,
    outbox: Outbox,
    anchor: Feed,
    /// Where the next piece is looked for.
    requested_to: u64,
}

impl Download {
    pub fn start(
        client: &Request,
        settings: &'static Settings,
        anchor: Found,
        plan: Plan,
    ) -> Result<Rc<Self>> {
        let first = plan.needed_from(0);
        let starts_in_anchor = first.is_none_or(|first| anchor.span.contains(&first));
        let requested_to = if starts_in_anchor { anchor.span.end } else { 0 };
        let needs_pieces = plan.needed_from(requested_to).is_some();
        let mut feed = Feed::default();
        feed.expect(&anchor);

        let download = Rc::new(Self {
            settings,
            anchor,
            phase: Cell::new(Phase::Anchor),
            body: RefCell::new(Body {
                plan,
                outbox: Outbox::default(),
                anchor: feed,
                requested_to,
            }),
            window: RefCell::default(),
            spent: RefCell::default(),
            wake: OnceCell::new(),
        });
        if needs_pieces {
            download.wake(client)?;
        }
        Ok(download)
    }

    fn wake(self: &Rc<Self>, client: &Request) -> Result {
        let wake = match self.wake.get() {
            Some(wake) => wake,
            None => {
                let wake = writer::start(client, Rc::clone(self) as Rc<dyn Source>)?;
                self.wake.get_or_init(|| wake)
            }
        };
        wake.post();
        Ok(())
    }

    /// The body filter of the client's request.
    pub fn receive_anchor(self: &Rc<Self>, client: &Request, chain: Chain) -> Result<Status> {
        let mut body = self.body.borrow_mut();
        let Body { plan, outbox, anchor, .. } = &mut *body;
        let ended = anchor.inbox.receive(client, chain)?;
        let poured = anchor.pour(client, plan, outbox);
        if poured.is_err() || (ended && !anchor.rest.is_empty()) {
            return Err(self.break_off(client, WRONG_LENGTH));
        }

        if self.phase.get() == Phase::Anchor {
            if ended {
                outbox.release();
            }
            if plan.is_done() && !outbox.is_holding() {
                outbox.end(client)?;
                self.phase.set(Phase::Over);
            } else if ended {
                self.leave_anchor(client)?;
            }
        }
        drop(body);
        let code = self.send(client)?;
        if self.phase.get() == Phase::Over && !self.spent.borrow().is_empty() {
            self.wake(client)?;
        }
        Ok(code)
    }

    fn leave_anchor(self: &Rc<Self>, client: &Request) -> Result {
        self.phase.set(Phase::Pieces);
        client.stay_open();
        self.wake(client)
    }

    /// The origin broke off the anchor, whose remainder becomes a piece like any other.
    pub fn anchor_failed(self: &Rc<Self>, client: &Request) {
        if self.phase.get() == Phase::Anchor && self.leave_anchor(client).is_ok() {
            count(client, Count::Resumed);
            self.abandon_window();
            self.body.borrow_mut().requested_to = 0;
        }
    }

    fn send(&self, client: &Request) -> Result<Status> {
        let batch = self.body.borrow_mut().outbox.batch();
        let code = batch.send(client, NextBody::after::<Slice>());
        self.body.borrow_mut().outbox.settle();
        if code == Status::NGX_ERROR { Err(Failed) } else { Ok(code) }
    }

    fn break_off(&self, client: &Request, cause: &str) -> Failed {
        count(client, Count::BrokenOff);
        client.log().error(format_args!("sliced response broken off: {cause}"));
        Failed
    }

    fn pump_pieces(&self, client: &Request) -> Result<Progress> {
        let turn = (TURN_BYTES / self.settings.size).clamp(1, TURN_PIECES);
        for _ in 0..turn {
            let moved_on = !client.is_congested() && self.pour_front(client)?;
            let mut body = self.body.borrow_mut();
            if body.plan.is_done() && body.outbox.is_holding() && self.window.borrow().is_empty() {
                return Err(self.break_off(client, "a slice could not be fetched"));
            }
            let is_done = body.plan.is_done() && !body.outbox.is_holding();
            if is_done {
                body.outbox.end(client)?;
            } else if self.spent.borrow().len() >= MAX_SPENT / 2 && !client.is_paused() {
                body.outbox.flush(client)?;
            }
            let has_news = body.outbox.has_ready();
            drop(body);
            if has_news {
                self.send(client)?;
            }
            if is_done {
                self.phase.set(Phase::Sent);
                return Ok(self.hand_back());
            }
            self.tend(client);
            self.fill_window(client)?;
            if !moved_on {
                return Ok(Progress::Waiting);
            }
        }
        Ok(Progress::Yielding)
    }

    /// nginx would never close a request that ended while a thread worked for an aborted piece.
    fn hand_back(&self) -> Progress {
        let spent = self.spent.borrow();
        if spent.iter().any(|(slot, _)| slot.side.is_idle() && slot.side.is_blocked()) {
            return Progress::Waiting;
        }
        self.phase.set(Phase::Over);
        self.wake.get().into_iter().filter(|_| !spent.is_empty()).for_each(|wake| wake.post());
        Progress::Complete
    }
}

const WRONG_LENGTH: &str = "a slice's body is not as long as its Content-Range says";

impl Source for Download {
    fn write(&self, client: &Request) -> Result<Progress> {
        match self.phase.get() {
            // The anchor goes on into the cache, and nginx ends the request after it.
            Phase::Anchor if client.is_abandoned() => self.abandon_window(),
            Phase::Anchor => self.fill_window(client)?,
            Phase::Pieces => {
                if !client.is_paused() && client.has_backlog() {
                    self.send(client)?;
                }
                self.tend(client);
                return self.pump_pieces(client);
            }
            Phase::Sent => return Ok(self.hand_back()),
            Phase::Over => self.tend(client),
        }
        Ok(Progress::NotOurs)
    }

    fn cancel(&self) {
        let (window, spent) = (self.window.borrow(), self.spent.borrow());
        window.iter().chain(spent.iter().map(|(slot, _)| slot)).for_each(|slot| slot.side.abort());
    }
}
