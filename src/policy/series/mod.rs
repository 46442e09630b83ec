//! A hot cache of time series: aligned blocks in shared memory, and replies put together from them.
//!
//! A `Plan` walks a `Query` from its newest second to its oldest, naming the block for each. A
//! `Builder` makes a missing block from what Redis sends, the `Store` keeps it, and an `Answer`
//! turns blocks into JSON.

pub mod answer;
pub mod block;
pub mod builder;
mod columns;
pub mod field;
pub mod lease;
pub mod member;
pub mod plan;
pub mod query;
pub mod span;
pub mod store;
mod tally;

#[cfg(test)]
mod tests;
