//! The fanout feature.

use crate::nginx::Feature;

pub struct Fanout;

impl Feature for Fanout {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
