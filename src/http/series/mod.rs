//! The series feature.

use crate::nginx::Feature;

pub struct Series;

impl Feature for Series {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
