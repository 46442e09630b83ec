//! Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

const PREFIX: &str = "cache_director_";

/// Samples, which are added in any order and written grouped by metric family.
#[derive(Default)]
pub struct Exposition(BTreeMap<&'static str, Family>);

struct Family {
    help: &'static str,
    /// Values by their formatted labels. Prometheus refuses a scrape that repeats a set of labels,
    /// so the values of a repeated set are added up.
    samples: BTreeMap<String, f64>,
}

impl Exposition {
    /// `name` lacks the prefix. One that ends in `_total` is a counter's.
    pub fn add(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &[(&str, &str)],
        value: f64,
    ) {
        let pairs = labels.iter().map(|(name, value)| {
            let value = value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            format!("{name}=\"{value}\"")
        });
        let pairs = pairs.collect::<Vec<_>>().join(",");
        let labels = if pairs.is_empty() { pairs } else { format!("{{{pairs}}}") };
        let family = self.0.entry(name).or_insert(Family { help, samples: BTreeMap::new() });
        *family.samples.entry(labels).or_default() += value;
    }
}

impl Display for Exposition {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (name, Family { help, samples }) in &self.0 {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            writeln!(out, "# HELP {PREFIX}{name} {help}\n# TYPE {PREFIX}{name} {kind}")?;
            for (labels, value) in samples {
                writeln!(out, "{PREFIX}{name}{labels} {value}")?;
            }
        }
        Ok(())
    }
}
