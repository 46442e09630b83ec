//! What the fuzz targets share. Each file in `bin/` is one target, and `words/` has its dictionary.

pub mod ledger;

/// The input's first lines, and then all the rest. Those that are missing are empty.
pub fn lines<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut lines = input.splitn(N, |&byte| byte == b'\n');
    std::array::from_fn(|_| lines.next().unwrap_or_default())
}

/// Each line as a header's name and value.
pub fn headers(input: &[u8]) -> Vec<(&[u8], &[u8])> {
    let lines = input.split(|&byte| byte == b'\n');
    lines.filter_map(|line| cut(line, b':')).collect()
}

/// What stands before and after the first mark.
pub fn cut(text: &[u8], mark: u8) -> Option<(&[u8], &[u8])> {
    text.iter().position(|&byte| byte == mark).map(|at| (&text[..at], &text[at + 1..]))
}

/// The number that a run of digits spells.
pub fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

pub fn contains(text: &[u8], part: &[u8]) -> bool {
    part.is_empty() || text.windows(part.len()).any(|window| window == part)
}
