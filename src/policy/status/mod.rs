//! What the status location and `Cache-Status` read and write.

pub mod exposition;
pub mod head;
pub mod member;
pub mod query;

#[cfg(test)]
mod tests;
