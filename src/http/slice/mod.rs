//! The slice feature.

use crate::nginx::Feature;

pub struct Slice;

impl Feature for Slice {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}

pub struct Ranges;

impl Feature for Ranges {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
