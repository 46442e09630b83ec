//! Choosing an upstream peer for a key: the first in the key's order that can take the request.
//!
//! The bound is that of consistent hashing with bounded loads: a peer may hold its share of the
//! active requests, this one included, times the bound, rounded up. The limits add up to more than
//! the requests, so some peer always has room.

mod layout;

use std::cell::LazyCell;

pub use layout::{Identity, Layout};

use crate::policy::placement::{KeyHash, mix};

#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    /// The percentage of its share of active requests that a peer may hold, 100 or more.
    pub bound: Option<u32>,
    /// Milliseconds over which a returning peer regains its keys; 0 for at once.
    pub rampup: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Up,
    /// Up for this many milliseconds since it was out.
    Returned(u64),
    /// At `max_conns`.
    Full,
    /// Out for `fail_timeout`, or already tried by this request.
    Failed,
    /// Marked so in the configuration.
    Down,
}

#[derive(Clone, Copy, Debug)]
pub struct Condition {
    pub state: State,
    /// Requests that the peer is serving.
    pub active: u64,
}

/// Why a request goes where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    /// To the key's first peer, among those not marked down.
    Home,
    /// Past a peer that has failed, or has not yet regained the key.
    Failover,
    /// Past a peer that is at the bound or at `max_conns`.
    Spill,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub peer: usize,
    pub route: Route,
}

impl Route {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Home => "first in the key's order",
            Self::Failover => "an earlier peer has failed or is ramping up",
            Self::Spill => "an earlier peer is busy",
        }
    }
}

impl State {
    pub fn is_usable(self) -> bool {
        matches!(self, Self::Up | Self::Returned(_))
    }
}

impl Rules {
    /// Whether a peer in this usable state has the key back. The moment depends on the key alone,
    /// so peers that return together do not trade keys.
    #[inline]
    pub fn has_regained(&self, state: State, key: KeyHash) -> bool {
        let State::Returned(since) = state else { return true };
        u128::from(since) >= (u128::from(mix(!key.0)) * u128::from(self.rampup)) >> 64
    }

    /// The peer for a request. Without one, the error says how a backup would be reached.
    ///
    /// Neither rule ever fails a request, and the bound comes before the ramp.
    #[inline]
    pub fn choose(
        &self,
        layout: &Layout,
        key: KeyHash,
        condition: impl Fn(usize) -> Condition,
    ) -> Result<Choice, Route> {
        let totals = LazyCell::new(|| {
            let peers =
                layout.shares().iter().enumerate().map(|(it, share)| (condition(it), share));
            peers.filter(|(it, _)| it.state.is_usable()).fold((1, 0), |sum, (it, &share)| {
                (sum.0 + u128::from(it.active), sum.1 + u128::from(share))
            })
        });
        let has_room = |peer: usize, active: u64| {
            self.bound.filter(|_| active > 0).is_none_or(|bound| {
                let (requests, shares) = *totals;
                let share = u128::from(layout.shares()[peer]);
                u128::from(active) * 100 * shares < u128::from(bound) * requests * share
            })
        };

        let peer = layout.first(key).ok_or(Route::Home)?;
        let Condition { state, active } = condition(peer);
        if state.is_usable() && self.has_regained(state, key) && has_room(peer, active) {
            return Ok(Choice { peer, route: Route::Home });
        }

        let (mut route, mut ramping) = (Route::Home, None);
        for peer in layout.order(key) {
            let Condition { state, active } = condition(peer);
            let detour = match state {
                State::Down => Route::Home,
                State::Failed => Route::Failover,
                State::Full => Route::Spill,
                _ if !has_room(peer, active) => Route::Spill,
                _ if self.has_regained(state, key) => return Ok(Choice { peer, route }),
                _ => {
                    ramping.get_or_insert(Choice { peer, route });
                    Route::Failover
                }
            };
            route = route.max(detour);
        }
        ramping.ok_or(route)
    }
}

#[cfg(test)]
mod tests;
