//! One fetch for all the clients that ask for an entry.

use crate::nginx::Feature;

pub struct Collapse;

impl Feature for Collapse {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
