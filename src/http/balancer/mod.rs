//! The balancer feature.

use crate::nginx::Feature;

pub struct Balancer;

impl Feature for Balancer {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
