//! One request: its query, the blocks that it waits for, and the pieces of its reply.

use std::fmt::Display;
use std::rc::Rc;

use super::Series;
use super::flight::{Failure, Flight, Source};
use super::zone::Counter;
use crate::http::redis;
use crate::nginx::core::process;
use crate::nginx::http::handler::Handler;
use crate::nginx::http::writer::{Body, Step};
use crate::nginx::{Failed, Request, Result, Status, Text};
use crate::policy::series::answer::Answer;
use crate::policy::series::block::Block;
use crate::policy::series::plan::{Next, Plan};
use crate::policy::series::query::Query;
use crate::policy::series::span::{LENGTHS, Span};

const PIECE_BYTES: usize = 128 << 10;
/// The work of one turn of the event loop, counted in numbers added up.
const WORK_PER_TURN: usize = 256 << 10;
const WORK_PER_BLOCK: usize = 128;
/// A request has up to this many seconds on order or in hand: four long blocks, or 32 short ones.
const WINDOW: u64 = 4 * LENGTHS[0];
const LEAST_WEIGHT: u64 = WINDOW / 32;
const LOOKUPS_AHEAD: usize = 1024;
/// A worker with this many flights starts none that no request needs.
const BUSY_FLIGHTS: usize = 8;

pub struct Reading {
    source: Source,
    /// Empty if the key has no variables.
    key: Vec<u8>,
    plan: Plan,
    answer: Answer<'static>,
    /// The blocks ordered for it, each with its share of the window.
    flights: Vec<(Rc<Flight>, u64)>,
    /// The seconds before this one have not been looked at ahead of need.
    ahead: u64,
    has_missed: bool,
    has_sent: bool,
}

impl Handler for Reading {
    fn handle(request: &Request) -> Result<Status> {
        let refuse = |status, cause: &dyn Display| {
            request.reply(status, "application/json", error_body(cause).as_bytes())
        };
        if !request.is_get_or_head() {
            request.add_header("Allow", b"GET, HEAD")?;
            return refuse(405, &"use GET or HEAD");
        }
        let pass = request.location::<Series>().pass.ok_or(Failed)?;
        let merged = pass.merged.get().ok_or(Failed)?;
        let asked = process::unix_millis();
        let query = match Query::parse(request.args(), asked / 1000, pass.max_range) {
            Ok(query) => query,
            Err(fault) => return refuse(400, &fault),
        };

        let fields = (!query.is_raw()).then_some(merged.fields.as_slice());
        let (mut key, mut meaning) = (Vec::new(), merged.meanings[usize::from(fields.is_some())]);
        if merged.has_variables {
            key = pass.key.evaluate(request)?.to_vec();
            meaning = meaning.of_key(&key);
            if key.is_empty() {
                return refuse(400, &"the request names no series");
            }
        }
        request.stream(Self {
            source: Source { pass, zone: merged.zone, fields, meaning },
            key,
            plan: Plan { from: query.from, asked, timing: pass.timing },
            answer: Answer::new(query, &merged.fields),
            flights: Vec::new(),
            ahead: query.to + 1,
            has_missed: false,
            has_sent: false,
        })
    }
}

impl Body for Reading {
    const CONTENT_TYPE: &str = "application/json";

    #[inline]
    fn fill(&mut self, request: &Request, out: &mut Vec<u8>) -> Step {
        let mut work = 0;
        while let Some(second) = self.answer.next() {
            if self.has_missed {
                self.flights.retain(|(flight, _)| flight.span.start <= second);
                self.look_ahead(second);
            }
            if out.len() >= PIECE_BYTES {
                return self.send(second, request, out);
            } else if work >= WORK_PER_TURN {
                return Step::Yield;
            }
            work += WORK_PER_BLOCK;
            match next(&self.plan, &self.source, &self.flights, second) {
                Next::Ready { block, better } => {
                    work += self.answer.take(&block, PIECE_BYTES - out.len(), out);
                    better.into_iter().for_each(|span| self.improve(span));
                }
                Next::Missing { span, is_dense } => {
                    let flight = self.order(span, is_dense);
                    self.look_ahead(second);
                    if let Some(step) = self.await_flight(&flight, request, out) {
                        return step;
                    }
                }
            }
        }
        self.answer.finish(out);
        Step::Finish
    }
}

impl Drop for Reading {
    #[inline]
    fn drop(&mut self) {
        self.source.zone.count(if self.has_missed { Counter::Misses } else { Counter::Hits }, 1);
    }
}

impl Reading {
    fn key(&self) -> &[u8] {
        if self.key.is_empty() { self.source.pass.key.source() } else { &self.key }
    }

    /// Before the status goes out, waits for the first missing block, so that a Redis that is down
    /// gives an error and not half a reply.
    fn send(&mut self, second: u64, request: &Request, out: &mut Vec<u8>) -> Step {
        if !self.has_sent {
            self.look_ahead(second);
            let mut flights = self.flights.iter();
            if let Some(step) = flights.find_map(|it| self.await_flight(&it.0, request, out)) {
                return step;
            }
        }
        self.has_sent = true;
        Step::Send
    }

    /// What to do, unless the flight has brought its block.
    fn await_flight(&self, flight: &Flight, request: &Request, out: &mut Vec<u8>) -> Option<Step> {
        let failure = match flight.outcome() {
            None => return Some(Step::Wait(Rc::clone(&flight.landed))),
            Some(outcome) => outcome.err()?,
        };
        let (key, server) = (Text(self.key()), self.source.pass.server.name());
        request
            .log()
            .error(format_args!("cannot read \"{key}\" from Redis \"{server}\": {failure}"));
        *out = error_body(&format_args!("Redis: {failure}")).into();
        let is_late = matches!(failure, Failure::Redis(redis::Error::TimedOut));
        Some(Step::Fail(if is_late { 504 } else { 502 }))
    }

    fn order(&mut self, span: Span, is_dense: bool) -> Rc<Flight> {
        if let Some((flight, _)) = self.flights.iter().find(|it| it.0.span == span) {
            return Rc::clone(flight);
        }
        let flight = Flight::join(self.source, self.key(), span);
        let weight =
            if is_dense { LENGTHS[0] } else { span.length.clamp(LEAST_WEIGHT, LENGTHS[0]) };
        self.flights.push((Rc::clone(&flight), weight));
        (self.ahead, self.has_missed) = (span.start, true);
        flight
    }

    /// Orders the missing blocks that come next, so that they travel in one pipeline.
    fn look_ahead(&mut self, second: u64) {
        self.ahead = self.ahead.min(second + 1);
        for _ in 0..LOOKUPS_AHEAD {
            let is_split =
                |flight: &Flight| matches!(flight.outcome(), Some(Ok(it)) if it.is_split);
            let held = self.flights.iter().filter(|it| !is_split(&it.0)).map(|it| it.1);
            if self.ahead <= self.plan.from || held.sum::<u64>() >= WINDOW {
                break;
            }
            self.ahead = match next(&self.plan, &self.source, &self.flights, self.ahead - 1) {
                Next::Ready { block, .. } => block.span.start,
                Next::Missing { span, is_dense } => self.order(span, is_dense).span.start,
            };
        }
    }

    /// Fetches, without waiting for it, a long block whose seconds are cached in short ones.
    fn improve(&self, span: Span) {
        let zone = self.source.zone;
        if zone.flights.borrow().len() < BUSY_FLIGHTS && !zone.shuns(self.source.meaning.name(span))
        {
            Flight::join(self.source, self.key(), span);
        }
    }
}

#[inline]
fn next<'a>(
    plan: &Plan,
    source: &Source,
    flights: &'a [(Rc<Flight>, u64)],
    second: u64,
) -> Next<'a> {
    let own = |span| -> Option<Block<'a>> {
        flights.iter().find(|it| it.0.span == span)?.0.outcome()?.ok()
    };
    plan.next(second, process::unix_millis(), |span| own(span).or_else(|| source.stored(span)))
}

fn error_body(cause: &dyn Display) -> String {
    serde_json::json!({ "error": cause.to_string() }).to_string()
}
