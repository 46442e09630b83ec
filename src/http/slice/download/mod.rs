//! One response's body: pieces started in a window ahead of the client, sent in order, and freed.

mod feed;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use self::feed::Feed;
pub(super) use self::feed::Piece;
use super::config::Settings;
use super::{Count, Fetch, Found, Role, Slice, count, learn};
use crate::nginx::download::buffers::{Mark, Outbox};
use crate::nginx::download::pump::{self, Progress, Source};
use crate::nginx::download::side::Side;
use crate::nginx::filter::{Chain, NextBody};
use crate::nginx::timer::Timer;
use crate::nginx::{Code, Failed, Request, Result};
use crate::policy::slice::facts::Fact;
use crate::policy::slice::plan::Plan;

/// A slice is asked for this many times before the response is broken off.
const MAX_TRIES: u8 = 3;
/// Pieces that have been sent or given up, and still hold a file. At half this many the filters
/// are flushed; at this many no piece is started.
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

struct Slot {
    side: Side,
    piece: Rc<Piece>,
    start: u64,
    tries: u8,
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
                let wake = pump::start(client, Rc::clone(self) as Rc<dyn Source>)?;
                self.wake.get_or_init(|| wake)
            }
        };
        wake.post();
        Ok(())
    }

    /// The body filter of the client's request.
    pub fn receive_anchor(self: &Rc<Self>, client: &Request, chain: Chain) -> Result<Code> {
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

    fn send(&self, client: &Request) -> Result<Code> {
        let batch = self.body.borrow_mut().outbox.batch();
        let code = batch.send(client, NextBody::after::<Slice>());
        self.body.borrow_mut().outbox.settle();
        if code == Code::ERROR { Err(Failed) } else { Ok(code) }
    }

    fn break_off(&self, client: &Request, cause: &str) -> Failed {
        count(client, Count::BrokenOff);
        client.log().error(format_args!("sliced response broken off: {cause}"));
        Failed
    }

    /// Starts pieces until the window is full.
    fn fill_window(&self, client: &Request) -> Result {
        let is_sending = match self.phase.get() {
            Phase::Anchor => {
                self.body.borrow().requested_to >= self.anchor.span.end && self.needs_anchor()
            }
            _ => client.is_congested(),
        };
        let room = self.settings.prefetch + usize::from(!is_sending);
        while self.window.borrow().len() < room && self.spent.borrow().len() < MAX_SPENT {
            let mut body = self.body.borrow_mut();
            let Some(needed) = body.plan.needed_from(body.requested_to) else { break };
            let start = self.settings.start_of(needed);
            body.requested_to = start + self.settings.size;
            drop(body);
            let is_ahead = is_sending || !self.window.borrow().is_empty();
            let slot = self.open(client, start, 1, is_ahead)?;
            self.window.borrow_mut().push_back(slot);
        }
        Ok(())
    }

    fn needs_anchor(&self) -> bool {
        let first = self.body.borrow().plan.needed_from(0);
        first.is_some_and(|first| self.anchor.span.contains(&first))
    }

    fn open(&self, client: &Request, start: u64, tries: u8, is_ahead: bool) -> Result<Slot> {
        let wake = Rc::clone(self.wake.get().ok_or(Failed)?);
        let side = Side::new(client, Rc::clone(&wake))?;
        let (anchor, feed, changed) = (self.anchor.clone(), RefCell::default(), Cell::new(false));
        let is_last_try = tries == MAX_TRIES;
        let piece = Rc::new(Piece { anchor, is_ahead, is_last_try, feed, changed, wake });
        let fetch = Fetch::new(self.settings, Role::Piece(Rc::clone(&piece)), Some(start));
        side.request().set_state::<Slice>(fetch)?;
        side.start();
        Ok(Slot { side, piece, start, tries })
    }

    /// Sends what the first piece has; returns whether that piece is done with.
    fn pour_front(&self, client: &Request) -> Result<bool> {
        let window = self.window.borrow();
        let Some(slot) = window.front() else { return Ok(false) };
        let (mut body, mut feed) = (self.body.borrow_mut(), slot.piece.feed.borrow_mut());
        let Body { plan, outbox, requested_to, .. } = &mut *body;
        let outcome = slot.side.outcome();
        if slot.piece.changed.get() || matches!(outcome, Some(Code(404 | 410 | 416))) {
            learn(client, self.anchor.file, Fact::Outdated(self.anchor.version));
            return Err(self.break_off(client, "the file has changed at the origin"));
        }
        let poured = feed.pour(client, plan, outbox);
        let ended = outcome.is_some_and(|code| !code.is_failure()) && !slot.side.was_cut_short();
        if poured.is_err() || (ended && !feed.is_measured && !feed.rest.is_empty()) {
            return Err(self.break_off(client, WRONG_LENGTH));
        }
        if ended {
            outbox.release();
        }

        let end = feed.rest.end.max(slot.start + self.settings.size);
        let is_whole = feed.rest.end > slot.start + self.settings.size;
        let has_given_all = plan.needed_from(0).is_none_or(|needed| needed >= end);
        let may_go = has_given_all && (feed.is_measured || ended);
        if !may_go && outcome.is_none() {
            return Ok(false);
        }
        // After a whole file has failed, the window starts anew where that left off.
        let retry = plan.needed_from(0).filter(|_| !may_go).map(|it| self.settings.start_of(it));
        let (start, tries) = (slot.start, slot.tries);
        if !may_go && (has_given_all || (retry == Some(start) && tries == MAX_TRIES)) {
            return Err(self.break_off(client, "a slice could not be fetched"));
        }
        if is_whole {
            *requested_to = retry.map_or(end, |start| start + self.settings.size);
        }
        drop((body, feed));
        drop(window);

        if is_whole {
            self.abandon_window();
        } else {
            self.retire_front();
        }
        if let Some(retry) = retry {
            count(client, Count::Resumed);
            let slot =
                self.open(client, retry, if retry == start { tries + 1 } else { 1 }, false)?;
            self.window.borrow_mut().push_front(slot);
        }
        Ok(true)
    }

    fn retire_front(&self) {
        let mark = self.body.borrow().outbox.mark();
        self.spent.borrow_mut().extend(self.window.borrow_mut().pop_front().map(|it| (it, mark)));
    }

    fn abandon_window(&self) {
        self.window.borrow().iter().for_each(|slot| slot.side.abort());
        while !self.window.borrow().is_empty() {
            self.retire_front();
        }
    }

    /// Lets pieces go on whose buffers have come back, and frees those that are spent.
    fn tend(&self, client: &Request) {
        let mut body = self.body.borrow_mut();
        // A spent piece may still be filling the cache.
        for (slot, _) in self.spent.borrow().iter() {
            while let Some(chunk) = slot.piece.feed.borrow_mut().inbox.take() {
                body.outbox.finish_with(chunk);
            }
        }
        body.outbox.settle();
        self.spent.borrow_mut().retain(|(slot, mark)| {
            !(slot.side.is_idle() && !slot.side.is_blocked() && body.outbox.is_sent(client, *mark))
        });
        if body.outbox.has_loans() {
            return;
        }
        drop(body);
        let (window, spent) = (self.window.borrow(), self.spent.borrow());
        for slot in spent.iter().map(|(slot, _)| slot).chain(window.front()) {
            if slot.piece.feed.borrow().inbox.is_empty() {
                slot.side.resume();
            }
        }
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
            } else if moved_on && self.spent.borrow().len() >= MAX_SPENT / 2 {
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
    fn pump(&self, client: &Request) -> Result<Progress> {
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
