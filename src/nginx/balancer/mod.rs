//! What the balancer feature needs of nginx.
