//! Content-Disposition for a file name, by RFC 6266 and RFC 8187.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The header that saves a download under this name, which is UTF-8 or else Latin-1.
pub fn attachment(name: &[u8]) -> String {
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

/// Folder separators, controls, and the marks that reorder text to hide an extension.
fn is_misleading(character: char) -> bool {
    character.is_control()
        || matches!(character, '/' | '\\' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
