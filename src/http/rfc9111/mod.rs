//! Caching by the rules of RFC 9111.

use crate::nginx::Feature;

pub struct Rfc9111;

impl Feature for Rfc9111 {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
