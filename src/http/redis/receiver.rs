//! Where the replies to a batch of commands go.

use super::{Error, Reply};
use crate::policy::redis::Assembler;
use crate::policy::redis::decode::Token;

/// Takes replies token by token, as they arrive.
pub trait Receiver {
    /// The connection is borrowed meanwhile, so this must not send commands.
    fn token(&mut self, token: Token);

    /// Runs once: after the last token of the batch, or in place of the rest.
    fn finish(self: Box<Self>, outcome: Result<(), Error>);
}

/// Collects whole replies for a callback.
pub(super) struct Collector<F> {
    assembler: Assembler,
    replies: Vec<Reply>,
    done: F,
}

impl<F> Collector<F> {
    pub fn new(done: F) -> Box<Self> {
        Box::new(Self { assembler: Assembler::default(), replies: Vec::new(), done })
    }
}

impl<F: FnOnce(Result<Vec<Reply>, Error>)> Receiver for Collector<F> {
    fn token(&mut self, token: Token) {
        self.replies.extend(self.assembler.push(token));
    }

    fn finish(self: Box<Self>, outcome: Result<(), Error>) {
        let Self { done, replies, .. } = *self;
        done(outcome.map(|()| replies));
    }
}
