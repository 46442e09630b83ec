//! Remote redirect targets.
