//! What the series feature needs of nginx.
