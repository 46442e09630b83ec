//! What the redis feature needs of nginx.
