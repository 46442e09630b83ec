//! cache-director makes stock nginx a CDN-grade cache tier.

pub mod policy;
