//! The short form of a whole cache.

use crate::nginx::Feature;

pub struct Director;

impl Feature for Director {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
