//! A whole reply, put together from tokens.

use super::decode::Token;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    Integer(i64),
    /// A bulk string or a status such as `OK`.
    Text(Vec<u8>),
    /// Redis refused this command, or this part of a transaction.
    Error(String),
    Array(Vec<Reply>),
}

impl Reply {
    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    pub fn text(&self) -> Option<&[u8]> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn error(&self) -> Option<&str> {
        if let Self::Error(message) = self { Some(message) } else { None }
    }

    pub fn array(&self) -> Option<&[Self]> {
        if let Self::Array(elements) = self { Some(elements) } else { None }
    }
}

#[derive(Default)]
pub struct Assembler {
    /// The open arrays, each with its full length.
    open: Vec<(Vec<Reply>, usize)>,
}

impl Assembler {
    /// Takes the next token, and returns the reply that it ends.
    pub fn push(&mut self, token: Token) -> Option<Reply> {
        let mut reply = match token {
            Token::Nil => Reply::Nil,
            Token::Integer(number) => Reply::Integer(number),
            Token::Text(text) => Reply::Text(text.to_vec()),
            Token::Error(text) => Reply::Error(String::from_utf8_lossy(text).into_owned()),
            Token::Array(0) => Reply::Array(Vec::new()),
            Token::Array(length) => {
                self.open.push((Vec::with_capacity(length.min(1024)), length));
                return None;
            }
        };
        while let Some((elements, length)) = self.open.last_mut() {
            elements.push(reply);
            if elements.len() < *length {
                return None;
            }
            reply = Reply::Array(self.open.pop()?.0);
        }
        Some(reply)
    }
}
