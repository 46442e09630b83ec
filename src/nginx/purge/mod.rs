//! What the purge feature needs of nginx.
