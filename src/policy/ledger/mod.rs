//! The record of purges.
