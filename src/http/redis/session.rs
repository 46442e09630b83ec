//! One socket to Redis, from its login to its first failure. It sends bytes, and cuts what comes
//! back into tokens.

use std::io::{self, ErrorKind};

use bytes::{Buf, BytesMut};

use super::{Commands, Error};
use crate::nginx::event::socket::Socket;
use crate::policy::redis::decode::{Decoder, Malformed, Token};

const READ_SIZE: usize = 64 << 10;

pub struct Session {
    pub socket: Socket,
    /// The part of the login that has not been sent, and the number of its replies that are due.
    /// Commands wait for those, or a failed `SELECT` would let them run on the wrong database.
    login: BytesMut,
    login_replies: usize,
    decoder: Decoder,
    /// Holds bytes to decode up to `filled`.
    input: Vec<u8>,
    filled: usize,
    /// Whether a byte has gone out, which shows that the connection was made.
    pub is_connected: bool,
}

impl Session {
    pub fn new(socket: Socket, login: &Commands) -> Self {
        Self {
            socket,
            login: login.wire().into(),
            login_replies: login.len(),
            decoder: Decoder::default(),
            input: Vec::new(),
            filled: 0,
            is_connected: false,
        }
    }

    pub fn is_logged_in(&self) -> bool {
        self.login_replies == 0
    }

    /// Sends what the socket takes, and removes it from `commands`.
    pub fn write(&mut self, commands: &mut BytesMut) -> Result<(), Error> {
        let output = if self.is_logged_in() { commands } else { &mut self.login };
        while !output.is_empty() {
            let Some(count) = transferred(self.socket.write(output), self.is_connected)? else {
                break;
            };
            output.advance(count);
            self.is_connected = true;
        }
        Ok(())
    }

    /// Reads once; false if there was nothing. `take` gets each token, and whether it ends a reply.
    pub fn read(
        &mut self,
        mut take: impl FnMut(Token, bool) -> Result<(), Malformed>,
    ) -> Result<bool, Error> {
        if self.input.len() < self.filled + READ_SIZE / 2 {
            self.input.resize(self.filled + READ_SIZE, 0);
        }
        let read = self.socket.read(&mut self.input[self.filled..]);
        match transferred(read, self.is_connected)? {
            None => return Ok(false),
            Some(0) => return Err(Error::Lost("Redis closed it".into())),
            Some(count) => self.filled += count,
        }

        let mut start = 0;
        while let Some((token, length)) = self.decoder.next(&self.input[start..self.filled])? {
            start += length;
            match token {
                _ if self.is_logged_in() => take(token, self.decoder.is_between_replies())?,
                Token::Text(b"OK") => self.login_replies -= 1,
                Token::Error(message) => return Err(refusal(message)),
                _ => return Err(Malformed::Syntax.into()),
            }
        }
        if start > 0 {
            self.input.copy_within(start..self.filled, 0);
            self.filled -= start;
            self.input.truncate(self.filled + READ_SIZE);
            self.input.shrink_to(4 * READ_SIZE);
        }
        Ok(true)
    }
}

fn transferred(outcome: io::Result<usize>, is_connected: bool) -> Result<Option<usize>, Error> {
    match outcome {
        Ok(count) => Ok(Some(count)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(error) if is_connected => Err(Error::Lost(error.to_string())),
        Err(error) => Err(Error::Unreachable(error.to_string())),
    }
}

/// A server without `AUTH` quotes the unknown command's arguments, and so the password.
fn refusal(message: &[u8]) -> Error {
    let message = String::from_utf8_lossy(message);
    Error::Refused(message.split(", with args").next().unwrap_or_default().into())
}
