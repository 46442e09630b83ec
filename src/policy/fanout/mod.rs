//! Purges sent to other caches.
