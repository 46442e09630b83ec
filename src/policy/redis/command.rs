//! Commands in wire form. Arguments go with their length, so no byte in one is special.

use bytes::BytesMut;
use redis_protocol::resp2::encode::extend_encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;
use smallvec::SmallVec;

/// Commands that are sent together, in order, with nothing between them: a pipeline, or
/// `MULTI` to `EXEC`.
#[derive(Clone, Default)]
pub struct Commands {
    wire: BytesMut,
    count: usize,
}

impl Commands {
    pub fn one(words: &[&[u8]]) -> Self {
        let mut commands = Self::default();
        commands.push(words);
        commands
    }

    /// Adds a command: its name, then its arguments.
    pub fn push(&mut self, words: &[&[u8]]) -> &mut Self {
        assert!(!words.is_empty(), "Redis does not answer an empty command");
        let words: SmallVec<[_; 8]> =
            words.iter().map(|it| BorrowedFrame::BulkString(it)).collect();
        extend_encode_borrowed(&mut self.wire, &BorrowedFrame::Array(&words), false)
            .expect("the encoder makes its own room");
        self.count += 1;
        self
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn wire(&self) -> &[u8] {
        &self.wire
    }
}
