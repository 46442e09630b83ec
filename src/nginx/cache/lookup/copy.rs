//! A copy of an entry that a hook offers in place of the file that nginx would open.

use std::fs::File;
use std::rc::Rc;

use crate::nginx::cache::CheckedHead;
use crate::nginx::event::timer::Timer;

pub struct Offer<'r> {
    pub head: CheckedHead<'r>,
    pub body: OfferedBody<'r>,
}

pub enum OfferedBody<'r> {
    /// `parsed_header` is what `Entry::parsed_header` gave, copied for this request alone.
    Memory {
        body: &'r [u8],
        parsed_header: &'r [u8],
    },
    /// The whole cache file, which is `length` bytes long. `name` is for the error log.
    File {
        file: File,
        length: u64,
        name: &'r [u8],
    },
    Growing(Rc<dyn GrowingFile>),
}

/// A cache file that another request is still writing.
pub trait GrowingFile {
    fn file(&self) -> Option<&File>;

    fn name(&self) -> &[u8];

    fn growth(&self) -> Growth;

    /// Posts the timer once, when `growth` has changed.
    fn wake_on_change(&self, timer: Rc<Timer>);
}

/// How many bytes of a file have been written, its head included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    Partial(u64),
    Complete(u64),
    /// No more will come.
    BrokenOff(u64),
}
