//! A purge: what it reaches, how hard, and when.

use super::part_of;

/// The longest that a purge may be spread over, in milliseconds: 30 days.
pub const MAX_OVER: u32 = 30 * 86_400_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// A key's path and query.
    Url(Vec<u8>),
    Prefix(Vec<u8>),
    Tags(Vec<Vec<u8>>),
}

impl Target {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Url(_) => "url",
            Self::Prefix(_) => "prefix",
            Self::Tags(_) => "tags",
        }
    }
}

/// When a purge falls due, in Unix milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    pub start: u64,
    /// Zero for an instant purge, which is due whatever the clock says.
    pub over: u32,
}

impl Schedule {
    #[inline]
    pub fn is_gradual(self) -> bool {
        self.over != 0
    }

    pub fn end(self) -> u64 {
        self.start + u64::from(self.over)
    }

    /// The moment of the key that has this `Key::turn`.
    #[inline]
    pub fn moment(self, turn: u64) -> u64 {
        self.start + part_of(turn, self.over as usize) as u64
    }

    /// Whether every key's moment has come.
    pub fn is_complete(self, now: u64) -> bool {
        !self.is_gradual() || self.end() <= now
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purge {
    /// The part of the key before its path, or `None` for every host.
    pub site: Option<Vec<u8>>,
    pub target: Target,
    pub soft: bool,
    pub schedule: Schedule,
    /// Zero until a ledger has accepted it.
    pub revision: u64,
}

impl Purge {
    /// A hard, instant purge of the whole zone.
    pub fn everything() -> Self {
        Self::of(None, Target::Prefix(Vec::new()))
    }

    /// A hard, instant purge.
    pub fn of(site: Option<&[u8]>, target: Target) -> Self {
        let site = site.map(<[u8]>::to_vec);
        Self { site, target, soft: false, schedule: Schedule::default(), revision: 0 }
    }

    /// What it reaches, for people: `example.com/img/*`, `*/a.css`, `example.com tags: a b`.
    pub fn describe(&self) -> Vec<u8> {
        let site = self.site.as_deref().unwrap_or(b"*");
        match &self.target {
            Target::Url(path) => [site, path].concat(),
            Target::Prefix(path) if path.is_empty() => [site, b"/*"].concat(),
            Target::Prefix(path) => [site, path, b"*"].concat(),
            Target::Tags(tags) => [site, b" tags: ", &tags.join(&b' ')].concat(),
        }
    }
}
