//! `cache_status_header`: this cache's member of `Cache-Status`.

use super::StatusPage;
use crate::http::slice;
use crate::nginx::cache::CacheOutcome;
use crate::nginx::cache::CacheStatus;
use crate::nginx::cache::lookup::Freshness;
use crate::nginx::http::filter::NextHeader;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Conf, ConfResult, Request, Result, Status};
use crate::policy::status::member::{Forward, Member};

pub fn read(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<StatusPage>().header.is_some();
    conf.once(is_set)?;
    let name = conf.arguments()[0];
    if name.is("on") || name.0.is_empty() || !name.0.iter().all(|byte| (b' '..=b'~').contains(byte))
    {
        return Err(name.invalid("cache name", "printable ASCII such as edge-1 or $hostname"));
    }
    let name = if name.is("off") { None } else { Some(conf.complex_value(name)?) };
    conf.location::<StatusPage>().header = Some(name);
    Ok(())
}

#[inline]
pub fn filter(request: &Request, next: NextHeader) -> Status {
    match request.location::<StatusPage>().header {
        Some(Some(name)) if request.is_main() && append(request, name).is_err() => {
            Status::NGX_ERROR
        }
        _ => next.call(request),
    }
}

/// A line of its own, after any of the upstream's, puts the member last in the list.
#[inline(never)]
fn append(request: &Request, name: ComplexValue) -> Result {
    let Some(handling) = CacheOutcome::of(request) else { return Ok(()) };
    match name.evaluate(request)? {
        b"" => Ok(()),
        name => {
            request.add_header("Cache-Status", member(request, handling).serialize(name).as_bytes())
        }
    }
}

fn member(request: &Request, handling: CacheOutcome) -> Member {
    let (purge, forward_status) = (request.purge_met(), handling.origin_status());
    let mut member = Member { forward_status, ..Member::default() };
    let Some((status, entry)) = request.cache_status().zip(request.cache_entry()) else {
        let is_method = handling.has_cache() && !handling.caches_method();
        member.forward = Some(if is_method { Forward::Method } else { Forward::Bypass });
        if handling.has_cache() && !is_method {
            member.add_detail("disk", b"off");
        }
        return member;
    };

    let miss = match purge {
        Freshness::Purged => Forward::Miss,
        _ if handling.met_other_variant() => Forward::VaryMiss,
        _ => Forward::UriMiss,
    };
    let waited = handling.has_waited();
    member.forward = match status {
        CacheStatus::Hit if waited => Some(miss),
        // A stale entry is a hit unless the origin answered, with an error that it stands in for.
        CacheStatus::Hit | CacheStatus::Stale | CacheStatus::Updating => {
            forward_status.map(|_| Forward::Stale)
        }
        CacheStatus::Expired | CacheStatus::Revalidated => Some(Forward::Stale),
        CacheStatus::Miss => Some(miss),
        CacheStatus::Bypass => Some(Forward::Bypass),
    };
    member.collapsed = (waited && member.forward.is_some()).then_some(status == CacheStatus::Hit);
    match status {
        CacheStatus::Hit | CacheStatus::Stale | CacheStatus::Updating => {
            member.ttl = handling.remaining();
        }
        CacheStatus::Miss | CacheStatus::Bypass | CacheStatus::Expired => {
            member.ttl = handling.lifetime(entry);
            member.stored = Some(member.ttl.is_some());
        }
        // nginx works out the new lifetime after the header has gone.
        CacheStatus::Revalidated => {}
    }

    member.add_detail("disk", entry.zone().name());
    match purge {
        Freshness::Current => {}
        Freshness::Expired { .. } => member.add_detail("purge", b"soft"),
        Freshness::Purged => member.add_detail("purge", b"hard"),
    }
    if let Some(span) = slice::report::part_found(request) {
        member.add_detail("slice", format!("{}-{}", span.start, span.end - 1).as_bytes());
    }
    member
}
