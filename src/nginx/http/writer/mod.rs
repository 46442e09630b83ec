//! Keeping a request open and writing to it.

mod output;
pub mod pump;
pub mod stream;
