//! The hottest entries of the cache, in memory that all workers share.
//!
//! Eviction is S3-FIFO. A new record enters a small queue, and moves to the main queue only if it
//! is read before it reaches the end. Otherwise just its key is remembered, as a ghost, and a record
//! whose ghost is still there goes straight to the main queue. So one pass over cold content
//! displaces nothing but the small queue.
//!
//! - `ring` is a queue of records, packed end to end, so that no mix of sizes fragments it.
//! - `index` finds a record or a ghost by its key.
//! - `store` joins them for readers, which take no lock, and `writer` inserts and evicts.
//! - `allowance` lets a busy worker skip the small queue, and leave just the ghost.
//! - `simulation` compares the hit ratio with LRU's.

mod allowance;
mod index;
mod ring;
pub mod simulation;
mod store;
#[cfg(test)]
mod tests;
mod writer;

pub use self::allowance::Allowance;
pub use self::index::Key;
pub use self::ring::Words;
pub use self::store::{Record, Store, Usage};
pub use self::writer::{Insertion, Writer};
