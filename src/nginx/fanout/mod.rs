//! What the fanout feature needs of nginx.
