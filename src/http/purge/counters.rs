//! The events that a revision zone counts for the status page.

use crate::nginx::core::shared::Counters;
use crate::nginx::{Conf, ConfResult};

#[derive(Clone, Copy)]
pub enum Count {
    /// PURGE requests answered with 200, 503, 403 and 400.
    Accepted,
    Refused,
    Forbidden,
    Malformed,
    /// Cache entries that a hard purge discarded, and that a soft one expired.
    Discarded,
    Expired,
    /// Purges received from other nodes, and gaps found in their stream.
    Received,
    Gaps,
}

#[derive(Clone, Copy)]
pub struct PurgeCounters(Counters);

impl PurgeCounters {
    pub fn declare(conf: &mut Conf, zone: &str) -> ConfResult<Self> {
        conf.counters(&format!("revisions:{zone}"), Count::Gaps as usize + 1).map(Self)
    }

    pub fn add(self, count: Count, amount: u64) {
        self.0.add(count as usize, amount);
    }

    pub fn total(self, count: Count) -> u64 {
        self.0.total(count as usize)
    }
}
