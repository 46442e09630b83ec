//! The text formats of the status location and of `Cache-Status`: the query that it reads, the
//! stored headers that it shows, and the metrics and list members that it writes.

pub mod exposition;
pub mod head;
pub mod member;
pub mod query;

#[cfg(test)]
mod tests;
