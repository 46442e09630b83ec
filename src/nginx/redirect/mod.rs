//! What the redirect feature needs of nginx.
