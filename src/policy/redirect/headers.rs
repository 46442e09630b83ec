//! Which headers and statuses pass between the client, the application and the store.

use super::{RemoteUrl, attachment};

/// All that the store hears from the client. Any other header may be a credential, or an
/// instruction to the store that the application did not sign.
const FORWARDED: [&str; 6] =
    ["Range", "If-*", "Accept", "Accept-Encoding", "Accept-Language", "User-Agent"];

const PRIVATE: [&str; 21] = [
    // The store's own affairs.
    "x-amz-*",
    "x-amzn-*",
    "x-bz-*",
    "x-goog-*",
    "x-guploader-*",
    "x-minio-*",
    "x-ms-*",
    "x-oss-*",
    // Orders to nginx, or to the browser in the site's name.
    "X-Accel-*",
    "Set-Cookie*",
    "Alt-Svc",
    "Clear-Site-Data",
    "NEL",
    "Report-To",
    "Reporting-Endpoints",
    "Strict-Transport-Security",
    "WWW-Authenticate",
    // Addresses.
    "Location",
    "Content-Location",
    "Link",
    "Refresh",
];

/// What is worth keeping of an error. The rest describes a body that the client does not get.
const KEPT_IN_ERRORS: [&str; 2] = ["Content-Range", "Retry-After"];

const CONTENT_DISPOSITION: &str = "Content-Disposition";
const CACHE_CONTROL: &str = "Cache-Control";
const EXPIRES: &str = "Expires";
const OVERRIDING: [&str; 4] = ["Content-Type", CONTENT_DISPOSITION, CACHE_CONTROL, EXPIRES];

/// A shorter query holds no signature, and may occur in a header by chance.
const SHORTEST_SECRET: usize = 16;

fn is_among(name: &[u8], list: &[&str]) -> bool {
    list.iter().any(|entry| match entry.strip_suffix('*') {
        Some(prefix) => {
            name.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix.as_bytes()))
        }
        None => name.eq_ignore_ascii_case(entry.as_bytes()),
    })
}

/// Whether the store gets this header of the client's.
pub fn is_forwarded(name: &[u8]) -> bool {
    is_among(name, &FORWARDED)
}

/// Whether nginx would carry this header of the application's across the redirect, where it would
/// stand beside the store's or on an error page.
pub fn is_held_back(name: &[u8]) -> bool {
    is_among(name, &OVERRIDING) || is_among(name, &["Accept-Ranges"])
}

pub fn is_kept_in_errors(name: &[u8]) -> bool {
    is_among(name, &KEPT_IN_ERRORS)
}

/// Whether the client must not see this line of the store's.
pub fn is_private(name: &[u8], value: &[u8], target: &RemoteUrl) -> bool {
    let query = target.query();
    is_among(name, &PRIVATE)
        || (SHORTEST_SECRET..=value.len()).contains(&query.len())
            && memchr::memmem::find(value, query).is_some()
}

/// What a status from the store amounts to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The file, a part of it, or word that the client's copy is current.
    File,
    /// Passed on without its body, in which stores quote the signed request.
    Error,
    /// A redirect or a demand for credentials, which only someone who knows the URL could act on.
    Unusable,
}

impl Outcome {
    pub fn of(status: u16) -> Self {
        match status {
            200..=299 | 304 => Self::File,
            401 | 407 => Self::Unusable,
            400..=599 => Self::Error,
            _ => Self::Unusable,
        }
    }
}

/// The application's headers that replace the store's: one line for each name.
#[derive(Debug, Default)]
pub struct Overrides(Vec<(&'static str, Vec<u8>)>);

impl Overrides {
    pub fn new<'a>(lines: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let (mut overrides, mut filename) = (Self::default(), None);
        for (name, value) in lines.filter(|(_, value)| !value.is_empty()) {
            if is_among(name, &["X-Accel-Filename"]) {
                filename = filename.or(Some(value));
            } else if let Some(name) = OVERRIDING.into_iter().find(|&it| is_among(name, &[it])) {
                overrides.add(name, value);
            }
        }
        if let Some(filename) = filename {
            overrides.0.retain(|(name, _)| *name != CONTENT_DISPOSITION);
            overrides.add(CONTENT_DISPOSITION, attachment(filename).as_bytes());
        }
        overrides
    }

    fn add(&mut self, name: &'static str, value: &[u8]) {
        match self.0.iter_mut().find(|line| line.0 == name) {
            None => self.0.push((name, value.into())),
            Some((CACHE_CONTROL, list)) => list.extend([b", ", value].concat()),
            Some(_) => {}
        }
    }

    /// Whether the store's header of this name gives way. Cache-Control and Expires go together.
    pub fn displace(&self, name: &[u8]) -> bool {
        self.0.iter().any(|&(ours, _)| match ours {
            CACHE_CONTROL | EXPIRES => is_among(name, &[CACHE_CONTROL, EXPIRES]),
            _ => is_among(name, &[ours]),
        })
    }

    pub fn lines(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        self.0.iter().map(|(name, value)| (*name, &value[..]))
    }
}
