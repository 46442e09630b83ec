//! Everything that the features report, as one document.
//!
//! Sizes end in `_bytes` and lengths of time in `_seconds`. A moment is in seconds since 1970.

use serde::Serialize;

use crate::http::{balancer, disks, purge, series, slice, user_class};
use crate::nginx::core::process;
use crate::nginx::{Request, Text};

#[derive(Serialize)]
pub struct Report {
    pub version: &'static str,
    pub nginx: &'static str,
    pub hostname: String,
    pub time: f64,
    pub pools: Vec<disks::report::PoolReport>,
    pub slices: Option<slice::report::SliceReport>,
    pub revision_zones: Vec<purge::report::ZoneReport>,
    pub upstreams: Vec<balancer::report::UpstreamReport>,
    pub user_classes: Vec<user_class::report::ClassReport>,
    pub series_zones: Vec<series::report::ZoneReport>,
}

impl Report {
    pub fn new(request: &Request) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            nginx: process::nginx_version(),
            hostname: Text(process::hostname()).to_string(),
            time: process::unix_millis() as f64 / 1000.0,
            pools: disks::report::report(request),
            slices: slice::report::report(request),
            revision_zones: purge::report::report(request),
            upstreams: balancer::report::report(request),
            user_classes: user_class::report::report(request),
            series_zones: series::report::report(request),
        }
    }
}
