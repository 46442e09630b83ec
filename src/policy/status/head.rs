//! Reads a response's header as it stands in a cache file: the upstream's own bytes.

#[derive(Clone, Copy)]
pub struct Head<'a>(pub &'a [u8]);

impl<'a> Head<'a> {
    /// `None` without an HTTP status line, as from FastCGI.
    pub fn status(self) -> Option<u16> {
        let code = self.0.strip_prefix(b"HTTP/")?.split(u8::is_ascii_whitespace).nth(1)?;
        str::from_utf8(code).ok()?.parse().ok()
    }

    /// Each line's name and value.
    pub fn lines(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        // A FastCGI record's own eight bytes come first.
        let text = if self.0.starts_with(&[1, 6]) { self.0.get(8..) } else { Some(self.0) };
        text.unwrap_or_default().split(|&byte| byte == b'\n').filter_map(|line| {
            let at = memchr::memchr(b':', line)?;
            Some((&line[..at], line[at + 1..].trim_ascii()))
        })
    }

    pub fn first(self, name: &str) -> Option<&'a [u8]> {
        self.lines().find(|line| line.0.eq_ignore_ascii_case(name.as_bytes())).map(|line| line.1)
    }
}
