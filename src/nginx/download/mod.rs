//! Joining the bodies of several requests into one response.
//!
//! - `side` runs a subrequest beside the client's request.
//! - `buffers` takes in their bodies and sends stretches of them, without copying.
//! - `pump` keeps the client's request open and calls back when there may be more to do.
//! - `head` makes a slice's header the whole file's.

pub mod buffers;
mod head;
pub mod pump;
pub mod side;
