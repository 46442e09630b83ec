//! Passing a purge on to other caches: the HTTP and HTCP messages, what the answers mean, and how
//! many may be in flight.

pub mod htcp;
pub mod http;
pub mod limiter;

/// The header that marks a purge sent by a fan-out. Its receiver passes it no further.
pub const FORWARDED: &str = "Purge-Forwarded";

/// A purge as a client asked for it.
pub struct ForwardedPurge<'a> {
    pub host: &'a [u8],
    /// The path and query, undecoded.
    pub target: &'a [u8],
    /// The header lines for which `is_purge_header` holds.
    pub headers: Vec<(&'a [u8], &'a [u8])>,
}

/// Whether a header says what to purge or how. No other is passed on.
pub fn is_purge_header(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"Surrogate-Key")
        || name.eq_ignore_ascii_case(b"Fastly-Soft-Purge")
        || name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case(b"Purge-"))
}

/// What a peer did with a purge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Purged,
    /// It had no copy, which serves as well.
    Absent,
}

/// Why a purge cannot be put into a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsendable {
    #[error("the host or the URL holds a space or a control character")]
    Url,
    #[error("a purge header holds a line break or a NUL")]
    Header,
    #[error("HTCP clears single URLs, not prefixes, tags or other hosts")]
    NotOneUrl,
    #[error("the URL is too long for an HTCP datagram")]
    TooLong,
}

impl ForwardedPurge<'_> {
    fn check_url(&self) -> Result<(), Unsendable> {
        let is_plain = self.host.iter().chain(self.target).all(|&byte| byte > b' ' && byte != 0x7f);
        if is_plain { Ok(()) } else { Err(Unsendable::Url) }
    }
}

#[cfg(test)]
mod tests;
