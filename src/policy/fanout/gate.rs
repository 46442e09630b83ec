//! Limits the purges in flight, so that a burst of them leaves a worker connections for clients.
//!
//! Each peer has a limit of its own below the total, so a silent one cannot take every place.

use std::collections::{HashMap, VecDeque};

pub struct Gate<T> {
    per_peer: usize,
    free: usize,
    lanes: HashMap<String, Lane<T>>,
    /// Within their peers' limits, and waiting for a place under the total.
    ready: VecDeque<(String, T)>,
}

struct Lane<T> {
    /// Those that are ready or in flight.
    admitted: usize,
    waiting: VecDeque<T>,
}

impl<T> Gate<T> {
    pub fn new(per_peer: usize, total: usize) -> Self {
        Self { per_peer, free: total, lanes: HashMap::new(), ready: VecDeque::new() }
    }

    pub fn push(&mut self, peer: &str, item: T) {
        let lane = self.lanes.entry(peer.into());
        let lane = lane.or_insert(Lane { admitted: 0, waiting: VecDeque::new() });
        if lane.admitted < self.per_peer {
            lane.admitted += 1;
            self.ready.push_back((peer.into(), item));
        } else {
            lane.waiting.push_back(item);
        }
    }

    /// The next item that may go, and its peer. It holds a place until `release`.
    pub fn pop(&mut self) -> Option<(String, T)> {
        let free = self.free.checked_sub(1)?;
        self.ready.pop_front().inspect(|_| self.free = free)
    }

    pub fn release(&mut self, peer: &str) {
        let Some(lane) = self.lanes.get_mut(peer) else { return };
        self.free += 1;
        match lane.waiting.pop_front() {
            Some(item) => self.ready.push_back((peer.into(), item)),
            None if lane.admitted > 1 => lane.admitted -= 1,
            None => _ = self.lanes.remove(peer),
        }
    }
}
