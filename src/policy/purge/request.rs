//! Reads a PURGE request.

use super::key::split;
use super::model::{MAX_OVER, Purge, Subject};
use super::tags::{self, TagSyntax};

/// The most tags that one request may name.
pub const MAX_TAGS: usize = 4096;
/// The most bytes of key and tags in one request.
pub const MAX_TEXT: usize = 64 << 10;

/// Why a request is not a purge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid Purge-Scope, use \"host\" or \"zone\"")]
    Scope,
    #[error("invalid Purge-Mode, use \"hard\" or \"soft\"")]
    Mode,
    #[error("invalid Fastly-Soft-Purge, use 1 or 0")]
    FastlySoft,
    #[error("invalid Purge-Over, use a time such as 90s, 30m or 8h, up to 30d")]
    Over,
    #[error("the request's headers contradict each other about its {0}, send one")]
    Contradiction(&'static str),
    #[error("a tag header names no tag")]
    NoTags,
    #[error("invalid Cache-Groups, use quoted strings parted by commas")]
    Groups,
    #[error("a purge names tags or a prefix, not both, send tags to a path without \"*\"")]
    TagsAndPrefix,
    #[error("the purge names over 4096 tags or 64 KB of text, send it in parts")]
    TooLarge,
    #[error("the \"*\" is not part of the key of \"cache_revision\", put it where the key has it")]
    StarNotInKey,
    #[error("the only regular expression supported is a path followed by \".*\"")]
    Regex,
}

/// What a request's headers say.
#[derive(Default)]
struct Options {
    every_host: Option<bool>,
    soft: Option<bool>,
    over: Option<u32>,
    tags: Option<Vec<Vec<u8>>>,
    regex: bool,
}

/// Reads a purge from the request's target as it was sent, its key, and its header lines.
pub fn parse<'h>(
    target: &[u8],
    key: &[u8],
    headers: impl IntoIterator<Item = (&'h [u8], &'h [u8])>,
) -> Result<Purge, Malformed> {
    let mut options = Options::default();
    headers.into_iter().try_for_each(|(name, value)| options.read(name, value.trim_ascii()))?;
    let every_host = options.every_host == Some(true);

    // A star that the configuration put in the key counts too, but not one that was sent encoded.
    let encoded = target.windows(3).any(|it| it.eq_ignore_ascii_case(b"%2a"));
    let wildcard = target.ends_with(b"*") || (key.ends_with(b"*") && !encoded);

    let (host, target) = match options.tags {
        Some(_) if wildcard => return Err(Malformed::TagsAndPrefix),
        Some(tags) => (split(key).0, Subject::Tags(tags)),
        None if every_host && target == b"/*" => (key, Subject::Prefix(Vec::new())),
        None if wildcard => {
            let (host, path) = split(key);
            let path = prefix(path, options.regex)?;
            (host, Subject::Prefix(if path == b"/" { Vec::new() } else { path.to_vec() }))
        }
        None if options.regex => return Err(Malformed::Regex),
        None => (split(key).0, Subject::Url(split(key).1.to_vec())),
    };
    let mut purge = Purge::of((!every_host).then_some(host), target);
    purge.soft = options.soft == Some(true);
    purge.schedule.over = options.over.unwrap_or(0);
    if purge.describe().len() > MAX_TEXT { Err(Malformed::TooLarge) } else { Ok(purge) }
}

/// What precedes the star. Where the key goes on after the URL, that is the first star.
fn prefix(path: &[u8], regex: bool) -> Result<&[u8], Malformed> {
    let before_first = || memchr::memchr(b'*', path).map(|star| &path[..star]);
    let prefix = path.strip_suffix(b"*").or_else(before_first).ok_or(Malformed::StarNotInKey)?;
    if !regex {
        return Ok(prefix);
    }
    let is_plain = |text: &&[u8]| !text.iter().any(|byte| b"*+()[]{}|^$\\".contains(byte));
    prefix.strip_suffix(b".").filter(is_plain).ok_or(Malformed::Regex)
}

impl Options {
    fn read(&mut self, name: &[u8], value: &[u8]) -> Result<(), Malformed> {
        let choice = |no: &str, yes: &str| {
            let position =
                [no, yes].iter().position(|it| value.eq_ignore_ascii_case(it.as_bytes()));
            position.map(|position| position == 1)
        };
        match name.to_ascii_lowercase().as_slice() {
            b"purge-scope" => agree(
                &mut self.every_host,
                choice("host", "zone").ok_or(Malformed::Scope)?,
                "scope",
            ),
            b"purge-mode" => {
                agree(&mut self.soft, choice("hard", "soft").ok_or(Malformed::Mode)?, "mode")
            }
            b"fastly-soft-purge" => {
                agree(&mut self.soft, choice("0", "1").ok_or(Malformed::FastlySoft)?, "mode")
            }
            b"purge-over" => agree(&mut self.over, millis(value).ok_or(Malformed::Over)?, "time"),
            b"x-purge-method" => {
                self.regex |= value.eq_ignore_ascii_case(b"regex");
                Ok(())
            }
            b"xkey-purge" => {
                agree(&mut self.soft, false, "mode")?;
                self.add_tags(TagSyntax::Xkey, value)
            }
            b"xkey-softpurge" => {
                agree(&mut self.soft, true, "mode")?;
                self.add_tags(TagSyntax::Xkey, value)
            }
            _ => TagSyntax::of_response(name).map_or(Ok(()), |syntax| self.add_tags(syntax, value)),
        }
    }

    fn add_tags(&mut self, syntax: TagSyntax, line: &[u8]) -> Result<(), Malformed> {
        let all = self.tags.get_or_insert_default();
        let before = all.len();
        if !tags::each(syntax, line, |tag| all.push(tag.to_vec())) {
            Err(Malformed::Groups)
        } else if all.len() == before {
            Err(Malformed::NoTags)
        } else if all.len() > MAX_TAGS {
            Err(Malformed::TooLarge)
        } else {
            Ok(())
        }
    }
}

fn agree<T: PartialEq + Copy>(
    setting: &mut Option<T>,
    value: T,
    what: &'static str,
) -> Result<(), Malformed> {
    if *setting.get_or_insert(value) == value {
        Ok(())
    } else {
        Err(Malformed::Contradiction(what))
    }
}

/// A time such as `90`, `500ms` or `1h 30m`, with its units in falling order.
fn millis(mut text: &[u8]) -> Option<u32> {
    let (mut total, mut previous) = (None, u32::MAX);
    while !text.is_empty() {
        let (digits, rest) =
            text.split_at(text.iter().take_while(|it| it.is_ascii_digit()).count());
        let (unit, rest) =
            rest.split_at(rest.iter().take_while(|it| it.is_ascii_alphabetic()).count());
        let unit = match unit {
            b"ms" => 1,
            b"s" | b"" => 1000,
            b"m" => 60_000,
            b"h" => 3_600_000,
            b"d" => 86_400_000,
            b"w" => 7 * 86_400_000,
            _ => return None,
        };
        let number: u32 = str::from_utf8(digits).ok()?.parse().ok().filter(|_| unit < previous)?;
        total = Some(number.checked_mul(unit)?.checked_add(total.unwrap_or(0))?);
        (text, previous) = (rest.trim_ascii_start(), unit);
    }
    total.filter(|&total| total <= MAX_OVER)
}
