//! The event loop: timers, sockets, threads and their wake-ups, and a worker's graceful shutdown.

mod connection;
pub mod notify;
pub(super) mod shutdown;
pub mod socket;
pub mod thread;
pub mod timer;
