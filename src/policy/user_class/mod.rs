//! Who sent a request: someone logged in, a bot or an anonymous visitor.
//!
//! - `agent` judges a User-Agent by the built-in rules, which `rules` reads from `rules.txt`.
//! - `patterns` are a site's own rules, and the files that hold them.
//! - `names` finds the cookies and headers that mean a login.
//! - `memo` remembers the agents seen lately.

mod agent;
mod memo;
mod names;
mod patterns;
mod rules;
#[cfg(test)]
mod tests;

pub use self::agent::{Agent, BuiltIn};
pub use self::memo::Memo;
pub use self::names::{NameError, Names};
pub use self::patterns::{
    MAX_FILE_SIZE, PatternError, Patterns, parse_pattern, parse_pattern_file,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Anonymous,
    Bot,
    LoggedIn,
}

impl Class {
    pub const ALL: [Self; 3] = [Self::Anonymous, Self::Bot, Self::LoggedIn];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Anonymous => "anonymous",
            Self::Bot => "bot",
            Self::LoggedIn => "logged_in",
        }
    }
}

/// Judges an agent by a site's patterns for people, then those for bots, then the built-in rules.
pub fn judge<'a>(agent: &[u8], humans: Option<&Patterns>, bots: Option<&'a Patterns>) -> Agent<'a> {
    if humans.is_some_and(|patterns| patterns.find(agent).is_some()) {
        return Agent::Human;
    }
    match bots.and_then(|patterns| patterns.find(agent)) {
        Some(name) => Agent::Bot(name),
        None => BuiltIn::get().judge(agent),
    }
}
