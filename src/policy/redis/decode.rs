//! Cuts a stream of replies into tokens as it arrives.
//!
//! The codec decodes whole frames, so on an array that arrives in pieces it would start over at
//! each piece, and it recurses without limit. It therefore gets one element at a time, and the
//! nesting is counted here.

use redis_protocol::resp2::decode::decode_range;
use redis_protocol::resp2::types::RangeFrame;

/// The longest string, in bytes.
pub const MAX_STRING: usize = 64 << 20;
/// The longest status, error or length line.
const MAX_LINE: usize = 64 << 10;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Nil,
    Integer(i64),
    /// A bulk string or a status such as `OK`.
    Text(&'a [u8]),
    Error(&'a [u8]),
    /// This many elements follow.
    Array(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the reply is not in the Redis protocol")]
    Syntax,
    #[error("the reply holds a string of over 64 MB")]
    TooLong,
    #[error("the reply is nested over 32 deep")]
    TooDeep,
}

#[derive(Default)]
pub struct Decoder {
    /// For each open array, the elements still to come.
    open: Vec<usize>,
}

impl Decoder {
    /// The token at the start of `input` and its length, or `None` until all of it is there.
    pub fn next<'a>(&mut self, input: &'a [u8]) -> Result<Option<(Token<'a>, usize)>, Malformed> {
        let Some((token, length)) = token(input)? else { return Ok(None) };
        if let Token::Array(count @ 1..) = token {
            if self.open.len() == MAX_DEPTH {
                return Err(Malformed::TooDeep);
            }
            self.open.push(count);
        } else {
            while self.open.pop_if(|left| *left == 1).is_some() {}
            if let Some(left) = self.open.last_mut() {
                *left -= 1;
            }
        }
        Ok(Some((token, length)))
    }

    /// Whether the last token ended a reply.
    pub fn is_between_replies(&self) -> bool {
        self.open.is_empty()
    }
}

fn token(input: &[u8]) -> Result<Option<(Token<'_>, usize)>, Malformed> {
    if input.first() == Some(&b'*') {
        let header = length_line(input)?;
        return Ok(header.map(|(count, used)| (count.map_or(Token::Nil, Token::Array), used)));
    }
    let Some((frame, used)) = decode_range(input).map_err(|_| Malformed::Syntax)? else {
        return match input.first() {
            Some(b'$') => match length_line(input)? {
                Some((Some(length), _)) if length > MAX_STRING => Err(Malformed::TooLong),
                _ => Ok(None),
            },
            _ if input.len() > MAX_LINE => Err(Malformed::Syntax),
            _ => Ok(None),
        };
    };
    let token = match frame {
        _ if !input[..used].ends_with(b"\r\n") => return Err(Malformed::Syntax),
        // The codec reads "-0" as a length, which `length_line` refuses.
        RangeFrame::BulkString(_) if input[1] == b'-' => return Err(Malformed::Syntax),
        RangeFrame::Null => Token::Nil,
        RangeFrame::Integer(number) => Token::Integer(number),
        RangeFrame::Error((start, end)) => Token::Error(&input[start..end]),
        RangeFrame::SimpleString((start, end)) | RangeFrame::BulkString((start, end)) => {
            Token::Text(&input[start..end])
        }
        RangeFrame::Array(_) => return Err(Malformed::Syntax),
    };
    Ok(Some((token, used)))
}

/// The length in a `*` or `$` line, which is `None` for nil, and the size of that line.
fn length_line(input: &[u8]) -> Result<Option<(Option<usize>, usize)>, Malformed> {
    let Some(end) = memchr::memchr(b'\n', input) else {
        return if input.len() > MAX_LINE { Err(Malformed::Syntax) } else { Ok(None) };
    };
    let length = match input[1..end].strip_suffix(b"\r").ok_or(Malformed::Syntax)? {
        b"-1" => None,
        digits => {
            let number = str::from_utf8(digits).ok().and_then(|text| text.parse().ok());
            Some(number.ok_or(Malformed::Syntax)?)
        }
    };
    Ok(Some((length, end + 1)))
}
