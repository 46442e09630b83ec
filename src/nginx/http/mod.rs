//! HTTP requests: their headers and variables, the handlers and filters that they pass, and subrequests.

pub mod chain;
pub mod filter;
pub mod handler;
pub mod headers;
mod range;
pub mod request;
pub(super) mod server;
pub mod subrequest;
pub mod variable;
pub mod writer;
