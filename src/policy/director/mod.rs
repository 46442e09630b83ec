//! The short form of a whole cache.
