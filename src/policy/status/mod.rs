//! What the status location reads and writes.

pub mod exposition;
pub mod query;
