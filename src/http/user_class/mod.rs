//! The user_class feature.

use crate::nginx::Feature;

pub struct UserClass;

impl Feature for UserClass {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
