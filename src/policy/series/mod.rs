//! A hot cache of time series: aligned blocks in shared memory, and replies put together from them.
//!
//! A `BlockPlan` walks a `SeriesQuery` from its newest second to its oldest, naming the block for
//! each. A `BlockBuilder` makes a missing block from what Redis sends, the `BlockStore` keeps it,
//! and a `ReplyBuilder` turns blocks into JSON.

mod aggregate;
pub mod block;
pub mod builder;
mod columns;
pub mod field;
pub mod lease;
pub mod member;
pub mod plan;
pub mod query;
pub mod reply;
pub mod span;
pub mod store;

#[cfg(test)]
mod tests;
