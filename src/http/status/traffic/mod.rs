//! Counts the requests of every cached location, where a configuration has a status location.
//!
//! - `tables` is the shared memory, and each server name's place in it.
//! - `count` fills it when a request ends.
//! - `report` reads it.

mod count;
pub mod report;
mod tables;

pub use self::count::{Counting, count_subrequest};
pub use self::tables::{Site, Sites, Tables};
