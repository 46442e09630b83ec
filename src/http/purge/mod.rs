//! The purge feature.

use crate::nginx::Feature;

pub struct Purge;

impl Feature for Purge {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
