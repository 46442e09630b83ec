//! Reading `cache_slice`.

use std::cell::Cell;

use super::Slice;
use crate::nginx::core::conf::SourcePos;
use crate::nginx::core::process;
use crate::nginx::{Conf, ConfResult, Request};
use crate::policy::slice::answer::Validate;

const MAX_SIZE: u64 = 1 << 40;
/// nginx counts a request's waits for locks and threads in eight bits.
const MAX_PREFETCH: u64 = 64;
const WARNING_INTERVAL_MILLIS: u64 = 60_000;

pub(super) struct Settings {
    pub size: u64,
    pub prefetch: usize,
    pub validate: Validate,
    place: SourcePos,
    /// When this worker last named each `Omission`.
    warned: [Cell<Option<u64>>; 2],
}

/// Where the configuration has left `$slice_range` out.
#[derive(Clone, Copy)]
pub(super) enum Omission {
    Key,
    RangeHeader,
}

impl Settings {
    /// The start of the slice that holds this offset.
    pub fn start_of(&self, offset: u64) -> u64 {
        offset - offset % self.size
    }

    /// Logs the cure, once a minute at the most.
    pub fn warn(&self, request: &Request, omission: Omission) {
        let (warned, now) = (&self.warned[omission as usize], process::monotonic_millis());
        if warned.get().is_some_and(|then| now - then < WARNING_INTERVAL_MILLIS) {
            return;
        }
        warned.set(Some(now));
        let (part, cure) = match omission {
            Omission::Key => ("cache key", "add it to \"proxy_cache_key\""),
            Omission::RangeHeader => {
                ("Range header", "add \"proxy_set_header Range $slice_range;\"")
            }
        };
        request.log().error(format_args!(
            "$slice_range is missing from the {part} under \"cache_slice\" in {}, {cure}",
            self.place
        ));
    }
}

pub(super) fn read(conf: &mut Conf) -> ConfResult {
    let already_set = conf.location::<Slice>().settings.is_some();
    conf.once(already_set)?;
    let arguments = conf.arguments();
    let size = if arguments[0].is("off") { 0 } else { arguments[0].size("slice size")? };
    if size > MAX_SIZE {
        return Err(arguments[0].invalid("slice size", "1024g or less"));
    }

    let (mut prefetch, mut validate) = (0, Validate::Auto);
    for &word in &arguments[1..] {
        if size == 0 {
            return Err(word.invalid("parameter", "none where slicing is off"));
        } else if let Some(value) = word.value_of("prefetch") {
            prefetch = value.number("prefetch", 0..=MAX_PREFETCH)? as usize;
        } else if word.is("validate=auto") {
            validate = Validate::Auto;
        } else if word.is("validate=length") {
            validate = Validate::Length;
        } else {
            return Err(word.invalid("parameter", "prefetch=N, validate=auto or validate=length"));
        }
    }

    // Zero is off, as it is for stock `slice`.
    let settings =
        Settings { size, prefetch, validate, place: conf.position(), warned: Default::default() };
    let settings = if size == 0 { None } else { Some(conf.keep(settings)?) };
    conf.location::<Slice>().settings = Some(settings);
    Ok(())
}
