//! Time series: `series_pass` serves a Redis sorted set from blocks in a `series_zone`.

mod directives;
mod flight;
mod reading;
pub mod report;
mod zone;

use std::cell::OnceCell;

use zone::Zone;

use crate::http::redis::Server;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature};
use crate::policy::series::field::Field;
use crate::policy::series::plan::Timing;
use crate::policy::series::span::{Meaning, Unit};

pub struct Series;

#[derive(Default)]
pub struct Zones(Vec<&'static Zone>);

#[derive(Default)]
pub struct Location {
    pass: Option<&'static Pass>,
    /// Empty after `series_field off`.
    fields: Option<Vec<Field>>,
}

/// One `series_pass`.
struct Pass {
    server: &'static Server,
    key: ComplexValue,
    unit: Unit,
    timing: Timing,
    /// In seconds.
    max_range: u64,
    zone_name: directives::ZoneName,
    merged: OnceCell<Merged>,
}

/// What a `series_pass` learns once the whole configuration has been read.
struct Merged {
    zone: &'static Zone,
    fields: Vec<Field>,
    /// Of raw and of aggregated blocks. They include the key unless that has variables.
    meanings: [Meaning; 2],
    has_variables: bool,
}

impl Feature for Series {
    type Main = Zones;
    type Server = ();
    type Location = Location;
    type State = ();

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"series_zone", Context::Http, directives::zone).arguments(1, 1),
        Directive::new(c"series_pass", Context::Location, directives::pass).arguments(2, 7),
        Directive::new(c"series_field", Context::Inherited, directives::field).arguments(1, 3),
    ];

    fn merge(conf: &mut Conf, parent: &Location, child: &mut Location) -> ConfResult {
        if child.fields.is_none() {
            child.fields.clone_from(&parent.fields);
        }
        match child.pass {
            Some(pass) => {
                directives::complete(conf, pass, child.fields.clone().unwrap_or_default())
            }
            // nginx keeps a location's handler inside its "if" and "limit_except" blocks.
            None => {
                child.pass = parent.pass;
                if parent.pass.is_some() {
                    conf.keep_handler_in_limit_except::<reading::Reading>();
                }
                Ok(())
            }
        }
    }

    fn start_worker(zones: &'static Zones) {
        // Frees the lock of a killed predecessor before its process id can be used again.
        zones.0.iter().for_each(|zone| drop(zone.writer()));
    }
}
