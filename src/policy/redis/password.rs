//! The password file: one line, however an editor or a shell saved it.

/// The largest file, in bytes.
pub const MAX_FILE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("is empty, put the password in it")]
    Empty,
    #[error("is over 4096 bytes, keep only the password in it")]
    TooLong,
    #[error("has several lines, keep only the password in it")]
    SeveralLines,
    #[error("is not plain text, save it as UTF-8")]
    Encoding,
    #[error("has white space before or after the password, remove it")]
    Padded,
}

/// The password, without a byte-order mark, its line end and blank lines.
pub fn parse(file: &[u8]) -> Result<Vec<u8>, Unusable> {
    if file.len() > MAX_FILE {
        return Err(Unusable::TooLong);
    }
    let text = match file {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => file.to_vec(),
    };
    if text.contains(&0) {
        return Err(Unusable::Encoding);
    }
    // Redis compares bytes, so text in a legacy code page would only fail later and less clearly.
    let text = str::from_utf8(&text).map_err(|_| Unusable::Encoding)?;
    let mut lines = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
    match (lines.next(), lines.next()) {
        (None, _) => Err(Unusable::Empty),
        (Some(_), Some(_)) => Err(Unusable::SeveralLines),
        (Some(line), None) if line != line.trim() => Err(Unusable::Padded),
        (Some(line), None) => Ok(line.into()),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, Unusable> {
    let (pairs, []) = bytes.as_chunks() else { return Err(Unusable::Encoding) };
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.map(String::into_bytes).map_err(|_| Unusable::Encoding)
}
