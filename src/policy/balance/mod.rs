//! The choice of an upstream peer.
