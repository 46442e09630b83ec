//! `upstream` blocks and their peers.

mod list;
mod upstream;

pub use upstream::{Server, Upstream};
