//! The number of requests in each user class, for the status location.

use serde::Serialize;

use super::UserClass;
use crate::nginx::Request;
use crate::policy::user_class::Class;

#[derive(Serialize)]
pub struct ClassReport {
    pub name: &'static str,
    /// Client requests that read one of the variables, by their class at the first reading.
    pub requests: u64,
}

/// One entry for each class, or none if no directive reads the variables.
pub fn report(request: &Request) -> Vec<ClassReport> {
    let Some(counters) = request.main::<UserClass>().counters else { return Vec::new() };
    let entry =
        |class: Class| ClassReport { name: class.name(), requests: counters.total(class as usize) };
    Class::ALL.map(entry).into()
}
