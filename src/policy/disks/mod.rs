//! Decisions about the disks of a pool. Their order for a key comes from `placement`.

pub mod health;
pub mod sizing;
