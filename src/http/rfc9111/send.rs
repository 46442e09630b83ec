//! Prepares a response for the client: `Age` and `Date`, hop-by-hop lines, conditions and ranges.

use super::Rfc9111;
use crate::nginx::cache::lookup::Response;
use crate::nginx::cache::lookup::rules::Condition;
use crate::nginx::cache::{CacheOutcome, Entry};
use crate::nginx::core::clock;
use crate::nginx::http::filter::NextHeader;
use crate::nginx::{Request, Result, Status};
use crate::policy::lookup::Times;
use crate::policy::rfc9111::date;
use crate::policy::rfc9111::header::{self, Header, Line, MAX_SECONDS, is_among};
use crate::policy::rfc9111::storing::Exchange;

/// When the entry's response was made and fetched, if that can be known.
#[inline]
pub(super) fn times<'h>(entry: Entry, lines: impl Iterator<Item = Line<'h>>) -> Option<Times> {
    entry.marks().times.or_else(|| estimate_times(entry, &lines.collect()))
}

/// For an entry that was stored without the rules.
#[cold]
fn estimate_times(entry: Entry, header: &Header) -> Option<Times> {
    let now = clock::unix_seconds();
    let dated = || date::parse(header.first("Date")?, now);
    let received_at = entry.stored_at().or_else(dated)?.min(now);
    Some(Times {
        generated_at: received_at.saturating_sub(Exchange::stored(200, header, received_at).age()),
        fetched_at: received_at * 1_000_000,
        is_revalidated: false,
    })
}

/// For a stored response that is sent without revalidation.
#[inline]
pub(super) fn prepare_stored(
    request: &Request,
    response: &Response,
    times: Option<Times>,
) -> Result {
    let is_special = |(name, value): Line| match name.len() {
        3 => name.eq_ignore_ascii_case(b"Age"),
        10 => !matches!(value, b"close" | b"keep-alive") && is_among(name, &["Connection"]),
        _ => header::is_always_hop_by_hop(name),
    };
    if response.headers().iter().any(is_special) {
        remove_hop_by_hop(response);
        response.remove_lines(|name, _| times.is_some() && name.eq_ignore_ascii_case(b"Age"));
    }
    if let Some(times) = times {
        let age = clock::unix_seconds().saturating_sub(times.generated_at).min(MAX_SECONDS);
        response.append(b"Age", itoa::Buffer::new().format(age).as_bytes())?;
        if times.is_revalidated {
            // The stored date is that of the first fetch.
            response.set_date(&date::format(times.generated_at))?;
        }
    }
    prepare_ranges(request, response);
    Ok(())
}

pub(super) fn remove_hop_by_hop(response: &Response) {
    if response.status() != 101 {
        let listed: Vec<_> =
            response.headers().all("Connection").flat_map(header::members).collect();
        response.remove_lines(|name, _| {
            header::is_always_hop_by_hop(name)
                || listed.iter().any(|it| it.eq_ignore_ascii_case(name))
        });
    }
}

#[inline]
pub(super) fn prepare_ranges(request: &Request, response: &Response) {
    if request.range().is_some()
        && request.is_main()
        && request.is_get_or_head()
        && response.status() == 200
        && !response.redirects()
    {
        response.allow_ranges();
    }
}

/// The header filter.
#[inline]
pub(super) fn filter(request: &Request, next: NextHeader) -> Status {
    if request.location::<Rfc9111>().settings().is_some()
        && request.is_main()
        && request.cache_entry().is_some()
        && CacheOutcome::of(request).is_some()
    {
        return send(request, next).unwrap_or(Status::NGX_ERROR);
    }
    next.call(request)
}

#[inline]
fn send(request: &Request, next: NextHeader) -> Result<Status> {
    request.pass_date()?;
    match request.if_modified_since().filter(|_| request.is_get_or_head()) {
        Some((since, has_tags)) => {
            let is_same = !has_tags && is_unchanged_since(request, since);
            let condition = if is_same { Condition::NotModified } else { Condition::Ignored };
            request.with_condition(condition, || next.call(request))
        }
        None => Ok(next.call(request)),
    }
}

/// `Date` stands in for a missing `Last-Modified` (RFC 9111 4.3.2).
fn is_unchanged_since(request: &Request, since: &[u8]) -> bool {
    let read = |text| date::parse(text, clock::unix_seconds());
    let changed = request.last_modified().or_else(|| request.stored_date());
    matches!((changed.and_then(read), read(since)), (Some(changed), Some(since)) if changed <= since)
}
