//! The disks feature.

use crate::nginx::Feature;

pub struct Disks;

impl Feature for Disks {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();
}
