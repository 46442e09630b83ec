//! Slicing as the status location shows it.

use serde::Serialize;

use super::Slice;
use super::ctx::{FirstSlice, Role, SliceCtx};
use super::state::Count;
use crate::nginx::{Request, Result};
use crate::policy::slice::Span;
use crate::policy::status::bytes::Sources;

#[derive(Serialize)]
pub struct SliceReport {
    /// Slices fetched from the origin ahead of the client.
    pub prefetched: u64,
    /// Cached slices refetched for being outdated or wrong.
    pub healed: u64,
    /// Slices asked for again after their fetch failed.
    pub resumed: u64,
    /// Responses broken off rather than completed with a wrong byte.
    pub broken_off: u64,
}

/// `None` where nothing is sliced.
pub fn report(request: &Request) -> Option<SliceReport> {
    let counters = request.main::<Slice>().as_ref()?.counters;
    let total = |what: Count| counters.total(what as usize);
    Some(SliceReport {
        prefetched: total(Count::Prefetched),
        healed: total(Count::Healed),
        resumed: total(Count::Resumed),
        broken_off: total(Count::BrokenOff),
    })
}

/// The bytes that the request's own lookup found, if the file has others.
pub fn part_found(request: &Request) -> Option<Span> {
    let found = request.state::<Slice>()?.accepted.borrow();
    found
        .as_ref()
        .map(|it| &it.part)
        .filter(|it| it.span != (0..it.total))
        .map(|it| it.span.clone())
}

/// The bytes that slices have given the response, unless the first was sent as it stood.
#[inline]
pub fn bytes_forwarded(request: &Request) -> Option<Sources> {
    let Role::First(first) = &request.state::<Slice>()?.role else { return None };
    first.download.get()?.forwarded()
}

/// Has a dry run ask for the slice that holds this byte. Returns the size of a slice.
pub fn aim(request: &Request, offset: u64) -> Result<Option<u64>> {
    let Some(settings) = request.location::<Slice>().settings() else { return Ok(None) };
    let (role, start) = (Role::First(FirstSlice::default()), settings.start_of(offset));
    request.set_state::<Slice>(SliceCtx::new(settings, role, Some(start)))?;
    Ok(Some(settings.size))
}
