//! Hot entries in shared memory.

use crate::nginx::Feature;

pub struct Memory;

impl Feature for Memory {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
