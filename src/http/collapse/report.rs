//! Collapsing as the status location shows it.

use serde::Serialize;

use super::Collapse;
use super::shared::Count;
use crate::nginx::Request;

#[derive(Serialize)]
pub struct CollapseReport {
    /// Requests that another request's fetch answered.
    pub fetches_saved: u64,
    /// Misses that went to the origin alone, since their key is uncacheable or the table is full.
    pub passed: u64,
    /// Responses that went on from a new fetch after theirs broke off.
    pub resumed: u64,
    /// Requests that failed without a fetch of their own, after two that they waited for had failed.
    pub failed: u64,
}

/// `None` where nothing collapses.
pub fn report(request: &Request) -> Option<CollapseReport> {
    let counters = request.main::<Collapse>().as_ref()?.counters;
    let total = |what: Count| counters.total(what as usize);
    Some(CollapseReport {
        fetches_saved: total(Count::Saved),
        passed: total(Count::Passed),
        resumed: total(Count::Resumed),
        failed: total(Count::Failed),
    })
}
