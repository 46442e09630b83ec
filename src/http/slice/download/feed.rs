//! One slice's body, cut to the plan.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::super::Found;
use crate::nginx::event::timer::Timer;
use crate::nginx::http::chain::{Inbox, Outbox};
use crate::nginx::http::filter::Chain;
use crate::nginx::{Failed, Request, Result};
use crate::policy::slice::Span;
use crate::policy::slice::plan::{Plan, Step};

/// A body as it arrives.
#[derive(Default)]
pub(super) struct Feed {
    pub inbox: Inbox,
    /// The part of the file that has yet to be taken from it; empty before its header.
    pub rest: Span,
    /// Whether it is known to be as long as it claims. One that is not may hold other bytes
    /// altogether, so it must not complete the response before it has ended in the right place.
    pub is_measured: bool,
}

impl Feed {
    pub fn expect(&mut self, found: &Found) {
        (self.rest, self.is_measured) = (found.span.clone(), found.is_measured);
    }

    /// Moves what the plan needs of the inbox to the outbox, and drops the rest.
    pub fn pour(&mut self, client: &Request, plan: &mut Plan, outbox: &mut Outbox) -> Result {
        while let Some(chunk) = self.inbox.take() {
            let at_hand = self.rest.start..self.rest.start + chunk.length();
            if at_hand.end > self.rest.end && !self.is_measured {
                return Err(Failed);
            }
            let at_hand = at_hand.start..at_hand.end.min(self.rest.end);
            self.rest.start = at_hand.end;

            let last = plan.last_needed().filter(|it| !self.is_measured && at_hand.contains(it));
            let split = last.unwrap_or(at_hand.end);
            for (part, hold) in
                [(at_hand.start..split, false), (split..at_hand.end, last.is_some())]
            {
                if hold {
                    outbox.hold();
                }
                while let Some(step) = plan.take(&part) {
                    match step {
                        Step::Text(text) => outbox.add_text(client, &text)?,
                        Step::Bytes(span) => {
                            let within = span.start - at_hand.start..span.end - at_hand.start;
                            outbox.add_part(client, &chunk, within)?;
                        }
                    }
                }
            }
            outbox.finish_with(chunk);
        }
        Ok(())
    }
}

/// What a side request shares with the download that started it.
pub(in crate::http::slice) struct Piece {
    /// What it must join.
    pub anchor: Found,
    /// Whether it was started before the client needed it.
    pub is_ahead: bool,
    /// Whether earlier tries have failed, perhaps in storing it.
    pub is_last_try: bool,
    pub(super) feed: RefCell<Feed>,
    /// Whether the origin has another version of the file now.
    pub(super) changed: Cell<bool>,
    pub(super) wake: Rc<Timer>,
}

impl Piece {
    pub fn expect(&self, found: Found) {
        self.feed.borrow_mut().expect(&found);
    }

    pub fn mark_changed(&self) {
        self.changed.set(true);
    }

    pub fn receive(&self, request: &Request, chain: Chain) -> Result {
        let inbox = &mut self.feed.borrow_mut().inbox;
        inbox.receive(request, chain)?;
        if inbox.holds_memory() {
            request.pause_side();
        }
        if !inbox.is_empty() {
            self.wake.post();
        }
        Ok(())
    }
}
