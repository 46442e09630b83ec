//! The event loop: timers, sockets, wake-ups from other threads, and a worker's graceful shutdown.

pub mod notify;
pub(super) mod shutdown;
pub mod socket;
pub mod thread;
pub mod timer;
