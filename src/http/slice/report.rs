//! Slicing as the status location shows it.

use serde::Serialize;

use super::{Count, Slice};
use crate::nginx::Request;

#[derive(Serialize)]
pub struct SliceReport {
    /// Slices fetched from the origin ahead of the client.
    pub prefetched: u64,
    /// Cached slices refetched for being outdated or wrong.
    pub healed: u64,
    /// Slices asked for again after their fetch failed.
    pub resumed: u64,
    /// Responses broken off rather than completed with a wrong byte.
    pub broken_off: u64,
}

/// `None` where nothing is sliced.
pub fn report(request: &Request) -> Option<SliceReport> {
    let (_, counters) = request.main::<Slice>().shared?;
    let total = |what: Count| counters.total(what as usize);
    Some(SliceReport {
        prefetched: total(Count::Prefetched),
        healed: total(Count::Healed),
        resumed: total(Count::Resumed),
        broken_off: total(Count::BrokenOff),
    })
}
