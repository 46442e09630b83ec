//! The redirect feature.

use crate::nginx::Feature;

pub struct Redirect;

impl Feature for Redirect {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
