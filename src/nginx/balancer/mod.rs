//! `upstream` blocks, their peers, and balancing methods written in Rust.

mod list;
mod method;
mod peer;
mod upstream;

pub use method::{Balanced, Method, Tier};
pub use peer::Peer;
pub use upstream::{Server, Upstream};
