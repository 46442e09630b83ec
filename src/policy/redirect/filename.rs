//! Content-Disposition for a file name, by RFC 6266 and RFC 8187.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The header that saves a download under this name, which is UTF-8 or else Latin-1, bare or in
/// RFC 2047 words.
pub fn attachment(name: &[u8]) -> String {
    let decoded = str::from_utf8(name).ok().and_then(decode_words);
    let name = decoded.as_deref().unwrap_or(name);
    let name = match str::from_utf8(name) {
        Ok(name) => name.to_owned(),
        Err(_) => name.iter().copied().map(char::from).collect(),
    };
    let name = name.trim().replace(is_misleading, "_");
    if name.chars().all(|character| character == '.') {
        return "attachment".into();
    }
    // Browsers disagree on escapes and percent signs inside quotes, so those go in `filename*`.
    let plain = name.replace(|c: char| !c.is_ascii() || matches!(c, '"' | '%' | ';'), "_");
    if plain == name {
        return format!("attachment; filename=\"{plain}\"");
    }
    let exact = utf8_percent_encode(&name, ESCAPED);
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}")
}

/// The bytes of a value that is all RFC 2047 words, such as `=?utf-8?b?0J8=?=`.
fn decode_words(value: &str) -> Option<Vec<u8>> {
    let words: Option<Vec<_>> = value.split_ascii_whitespace().map(decode_word).collect();
    Some(words?.concat())
}

fn decode_word(word: &str) -> Option<Vec<u8>> {
    let (charset, rest) = word.strip_prefix("=?")?.strip_suffix("?=")?.split_once('?')?;
    let known = ["utf-8", "utf8", "iso-8859-1", "us-ascii"];
    known.iter().find(|it| it.eq_ignore_ascii_case(charset))?;
    match rest.split_once('?')? {
        ("b" | "B", text) => STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok(),
        ("q" | "Q", text) => {
            let escaped = text.replace('%', "%25").replace('=', "%").replace('_', " ");
            Some(percent_decode_str(&escaped).collect())
        }
        _ => None,
    }
}

/// Folder separators, controls, and the marks that reorder text to hide an extension.
fn is_misleading(character: char) -> bool {
    character.is_control()
        || matches!(character, '/' | '\\' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
