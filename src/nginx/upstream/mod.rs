//! `upstream` blocks, their peers, and balancing methods written in Rust.

mod block;
mod handlers;
mod list;
mod method;
mod peer;
mod request;

pub use block::{ServerAddress, Upstream};
pub(in crate::nginx) use handlers::find_module;
pub use handlers::{CacheSettings, UpstreamHandlers, UpstreamSettings, unmerged};
pub use method::{BalancedUpstream, Method, Tier};
pub use peer::Peer;
