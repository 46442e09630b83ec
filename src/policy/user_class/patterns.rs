//! The patterns of `user_class_bot` and `user_class_human`, and the files that list them. A pattern
//! is plain text, found anywhere in a User-Agent and in any case, or else a regular expression.

use std::borrow::Cow;

use aho_corasick::{AhoCorasick, BuildError, MatchKind};

use super::notation::Matcher;

pub const MAX_FILE_SIZE: u64 = 4 << 20;
const MAX_PATTERN_LENGTH: usize = 1024;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("is empty and would match every agent, remove it")]
    Empty,
    #[error("is over {MAX_PATTERN_LENGTH} bytes long, keep the part that tells the agent apart")]
    TooLong,
    #[error("holds a tab or another control character, write one plain text on each line")]
    Control,
    #[error("is not valid text, save the file as UTF-8")]
    Encoding,
}

pub struct Patterns {
    automaton: AhoCorasick,
    texts: Vec<String>,
    expressions: Vec<(String, Matcher)>,
}

impl Patterns {
    pub fn new(texts: Vec<String>) -> Result<Self, BuildError> {
        let automaton = AhoCorasick::builder()
            .ascii_case_insensitive(true)
            .match_kind(MatchKind::LeftmostLongest)
            .build(&texts)?;
        Ok(Self { automaton, texts, expressions: Vec::new() })
    }

    /// Adds regular expressions, each with its spelling. They are tried in order, after the texts.
    pub fn with_expressions(self, expressions: Vec<(String, Matcher)>) -> Self {
        Self { expressions, ..self }
    }

    /// The first pattern that occurs in the agent, as the configuration spelled it.
    pub fn find(&self, agent: &[u8]) -> Option<&str> {
        let text = self.automaton.find(agent).map(|found| &self.texts[found.pattern()]);
        let expression = || Some(&self.expressions.iter().find(|it| it.1(agent))?.0);
        text.or_else(expression).map(String::as_str)
    }
}

pub fn parse_pattern(bytes: &[u8]) -> Result<String, PatternError> {
    match str::from_utf8(bytes) {
        Err(_) => Err(PatternError::Encoding),
        Ok(text) if text.contains(['\0', char::REPLACEMENT_CHARACTER]) => {
            Err(PatternError::Encoding)
        }
        Ok(text) if text.trim().is_empty() => Err(PatternError::Empty),
        Ok(text) if text.len() > MAX_PATTERN_LENGTH => Err(PatternError::TooLong),
        Ok(text) if text.contains(char::is_control) => Err(PatternError::Control),
        Ok(text) => Ok(text.into()),
    }
}

/// The patterns of a file, one a line; or the number of a bad line, and what is wrong with it.
pub fn parse_pattern_file(bytes: &[u8]) -> Result<Vec<String>, (usize, PatternError)> {
    // Padding is white space, the byte-order marks left inside concatenated files, zero-width
    // spaces, and DOS's end-of-file character.
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a');
    // A list that is pasted from a web page may have no-break spaces between its words.
    let text = decode(bytes).replace("\r\n", "\n").replace('\u{a0}', " ");
    let lines = text.split(['\n', '\r']).map(|line| {
        without_comment(line.trim_start_matches(is_padding)).trim_end_matches(is_padding)
    });
    (1..)
        .zip(lines)
        .filter(|(_, line)| !line.is_empty())
        .map(|(number, line)| parse_pattern(line.as_bytes()).map_err(|error| (number, error)))
        .collect()
}

/// A comment begins with a `#` that starts the line or follows a blank.
fn without_comment(line: &str) -> &str {
    let mut heads = line.match_indices('#').map(|(index, _)| &line[..index]);
    heads.find(|head| head.is_empty() || head.ends_with([' ', '\t'])).unwrap_or(line)
}

/// UTF-16 where a byte-order mark says so, else UTF-8. What is broken becomes U+FFFD.
fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let (rest, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        _ => return String::from_utf8_lossy(bytes),
    };
    let units: Vec<_> = rest.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit)).collect();
    String::from_utf16_lossy(&units).into()
}
