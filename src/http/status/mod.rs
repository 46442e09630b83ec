//! The status feature.

use crate::nginx::Feature;

pub struct Status;

impl Feature for Status {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
