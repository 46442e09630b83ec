//! Hot entries in shared memory.
