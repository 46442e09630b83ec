//! Time-series blocks and queries.
