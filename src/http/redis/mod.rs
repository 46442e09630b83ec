//! The redis feature.

use crate::nginx::Feature;

pub struct Redis;

impl Feature for Redis {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
