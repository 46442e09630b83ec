//! Client sockets on nginx's event loop.

pub mod address;
pub mod socket;
