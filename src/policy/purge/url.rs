//! The normal form of a URL, in which equivalent spellings are the same bytes.
//!
//! The path is what nginx makes `$uri`: decoded, with slashes merged and dot segments resolved. The
//! query is decoded too, with `+` as a space. That joins a few URLs that differ, such as `?a=%26`
//! and `?a=&`, which costs a needless miss at worst.

use std::borrow::Cow;

use memchr::{memchr, memchr2, memchr3};

/// The normal form of a request's target.
pub fn normalize(target: &[u8]) -> Cow<'_, [u8]> {
    let is_unresolved = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.']);
    if memchr3(b'%', b'+', b'#', target).is_none()
        && !target.ends_with(b"?")
        && !target.windows(2).any(is_unresolved)
    {
        return target.into();
    }
    let (path, query) = split_query(&target[..memchr(b'#', target).unwrap_or(target.len())]);
    with_query(&resolve(&decode(path, b'+')), query).into()
}

/// The normal form of a prefix of targets. Its last segment is incomplete, so `/.` stays as it is.
pub fn normalize_prefix(prefix: &[u8]) -> Vec<u8> {
    let mut normal = normalize(&[prefix, b"*"].concat()).into_owned();
    normal.pop_if(|last| *last == b'*');
    normal
}

/// Whether a query is in normal form.
#[inline]
pub fn is_normal_query(query: &[u8]) -> bool {
    query.is_empty() || memchr2(b'%', b'+', query).is_none()
}

/// Joins a path that is in normal form, such as `$uri`, to a query as it was sent.
pub fn with_query(path: &[u8], query: &[u8]) -> Vec<u8> {
    if query.is_empty() { path.to_vec() } else { [path, b"?", &decode(query, b' ')].concat() }
}

/// A target's path, and its query without the question mark.
pub fn split_query(target: &[u8]) -> (&[u8], &[u8]) {
    memchr(b'?', target).map_or((target, &[]), |at| (&target[..at], &target[at + 1..]))
}

/// Encodes the bytes that cannot be in a request line. Escapes that are already there stay.
pub fn escape(text: &[u8]) -> Vec<u8> {
    let escaped = text.iter().flat_map(|&byte| match byte {
        b'!'..=b'~' if byte != b'#' => vec![byte],
        _ => format!("%{byte:02X}").into_bytes(),
    });
    escaped.collect()
}

/// Decodes the valid escapes, and replaces each `+` with `plus`.
fn decode(mut text: &[u8], plus: u8) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut decoded = Vec::with_capacity(text.len());
    while let Some(&byte) = text.split_off_first() {
        if let (b'%', [high, low, rest @ ..]) = (byte, text)
            && let Some((high, low)) = digit(high).zip(digit(low))
        {
            decoded.push((high << 4 | low) as u8);
            text = rest;
        } else {
            decoded.push(if byte == b'+' { plus } else { byte });
        }
    }
    decoded
}

/// Merges slashes and resolves `.` and `..`. Text that is not a path is left alone.
fn resolve(path: &[u8]) -> Vec<u8> {
    let Some(segments) = path.strip_prefix(b"/") else { return path.to_vec() };
    let (mut resolved, mut is_folder) = (Vec::with_capacity(path.len()), true);
    for segment in segments.split(|&byte| byte == b'/') {
        is_folder = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            resolved.truncate(memchr::memrchr(b'/', &resolved).unwrap_or(0));
        } else if !is_folder {
            resolved.push(b'/');
            resolved.extend(segment);
        }
    }
    resolved.extend(is_folder.then_some(b'/'));
    resolved
}
