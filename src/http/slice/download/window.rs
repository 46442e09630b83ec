//! The pieces of a download: started ahead of the client, poured in order, tried again, and freed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::{Body, Download, MAX_SPENT, Phase, Piece, WRONG_LENGTH};
use crate::http::slice::{Count, Fetch, Role, Slice, count, learn};
use crate::nginx::core::process;
use crate::nginx::http::subrequest::Side;
use crate::nginx::{Failed, Request, Result, Status, StatusExt};
use crate::policy::slice::facts::Fact;

/// A slice is asked for this many times before the response is broken off.
const MAX_TRIES: u8 = 3;
/// A piece that has waited this long for the client is checked again before it is sent.
const TRUSTED_MILLIS: u64 = 20;

pub(super) struct Slot {
    pub side: Side,
    piece: Rc<Piece>,
    start: u64,
    tries: u8,
    opened: u64,
}

impl Slot {
    /// Whether its disk has died under it. Once nginx fails to read a file, the response is lost.
    fn is_lost(&self) -> bool {
        let inbox = &self.piece.feed.borrow().inbox;
        self.side.outcome().is_some()
            && !inbox.is_empty()
            && process::monotonic_millis() - self.opened >= TRUSTED_MILLIS
            && !(inbox.is_intact() && self.side.request().trusts_entry())
    }
}

impl Download {
    /// Starts pieces until the window is full.
    pub(super) fn fill_window(&self, client: &Request) -> Result {
        let is_sending = match self.phase.get() {
            Phase::Anchor => {
                self.body.borrow().requested_to >= self.anchor.span.end && self.needs_anchor()
            }
            _ => client.is_congested(),
        };
        let room = self.settings.prefetch + usize::from(!is_sending);
        while self.window.borrow().len() < room && !self.awaits_spent(client) {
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

    /// Whether some spent pieces must go before another starts. That needs an event to wait for:
    /// a filter may drop a flush, as SSI's does, and keep what it has until it gets more.
    fn awaits_spent(&self, client: &Request) -> bool {
        let spent = self.spent.borrow();
        spent.len() >= MAX_SPENT
            && (!self.window.borrow().is_empty()
                || client.is_congested()
                || spent.iter().any(|(slot, _)| !slot.side.is_idle()))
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
        Ok(Slot { side, piece, start, tries, opened: process::monotonic_millis() })
    }

    /// Sends what the first piece has; returns whether that piece is done with.
    pub(super) fn pour_front(&self, client: &Request) -> Result<bool> {
        let window = self.window.borrow();
        let Some(slot) = window.front() else { return Ok(false) };
        let is_lost = slot.is_lost();
        let (mut body, mut feed) = (self.body.borrow_mut(), slot.piece.feed.borrow_mut());
        let Body { plan, outbox, requested_to, .. } = &mut *body;
        let outcome = slot.side.outcome();
        if slot.piece.changed.get() || matches!(outcome, Some(Status(404 | 410 | 416))) {
            learn(client, self.anchor.file, Fact::Outdated(self.anchor.version));
            return Err(self.break_off(client, "the file has changed at the origin"));
        }
        let poured = if is_lost { Ok(()) } else { feed.pour(client, plan, outbox) };
        let has_failed = is_lost || slot.side.was_cut_short();
        let ended = outcome.as_ref().is_some_and(|code| !code.is_failure()) && !has_failed;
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

    pub(super) fn abandon_window(&self) {
        self.window.borrow().iter().for_each(|slot| slot.side.abort());
        while !self.window.borrow().is_empty() {
            self.retire_front();
        }
    }

    /// Lets pieces go on whose buffers have come back, and frees those that are spent.
    pub(super) fn tend(&self, client: &Request) {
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
        if body.outbox.has_awaited_loans() {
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
}
