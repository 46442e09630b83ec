//! Why commands got no replies.

use crate::policy::redis::decode::Malformed;

/// The commands may or may not have run, except after `Refused`.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the connection was lost: {0}")]
    Lost(String),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("no answer in time")]
    TimedOut,
    /// Redis refused `AUTH` or `SELECT`, in these words.
    #[error("the login was refused: {0}")]
    Refused(String),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}
