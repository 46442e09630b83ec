//! The anchor's header made the response's, and the bodies of all slices handed to the download.

use super::download::Download;
use super::{Anchor, Fetch, Found, Role, Slice};
use crate::nginx::cache::CacheStatus;
use crate::nginx::http::filter::{Chain, HeaderFilter, NextBody, NextHeader};
use crate::nginx::{Feature, Request, Result, Status, StatusExt};
use crate::policy::slice::plan::{Plan, content_range};
use crate::policy::slice::range::{self, Selection};

/// Shows the filters below a 200 for the whole file, so that conditions, `add_header` and gzip
/// treat it as they would without slicing.
#[inline]
pub(super) fn header(request: &Request, next: NextHeader) -> Status {
    match request.state::<Slice>() {
        Some(Fetch { role: Role::Piece(_), found, .. }) if found.borrow().is_some() => {
            Status::NGX_OK
        }
        // Not the slice: this ends the side request, with nothing stored.
        Some(Fetch { role: Role::Piece(_), .. }) => Status::http(request.status().max(300)),
        Some(fetch @ Fetch { role: Role::Anchor(anchor), .. }) => {
            anchor_header(request, fetch, anchor, next).unwrap_or(Status::NGX_ERROR)
        }
        _ => next.call(request),
    }
}

fn anchor_header(
    request: &Request,
    fetch: &Fetch,
    anchor: &Anchor,
    next: NextHeader,
) -> Result<Status> {
    if matches!(request.status(), 200 | 206) {
        request.judge_conditions_here();
    }
    let found = fetch.found.borrow().clone().filter(|_| matches!(request.status(), 200 | 206));
    let Some(found) = found else { return Ok(next.call(request)) };

    request.present_as_whole(found.total);
    anchor.plan.replace(Some(Plan::single(0..found.total)));
    let code = next.call(request);
    if let Some(plan) = anchor.plan.take()
        && !code.is_failure()
        && !request.is_header_only()
        && !is_all_of_it(request, &found, &plan)
    {
        let download = Download::start(request, fetch.settings, found, plan)?;
        anchor.download.get_or_init(|| download);
    }
    Ok(code)
}

/// Whether the anchor's cached body is the response's as it stands, as a small file's is.
fn is_all_of_it(request: &Request, found: &Found, plan: &Plan) -> bool {
    request.cache_status() == Some(CacheStatus::Hit)
        && found.is_measured
        && plan.is_only(&found.span)
}

#[inline]
pub(super) fn body(request: &Request, chain: Chain, next: NextBody) -> Status {
    match request.state::<Slice>().map(|fetch| &fetch.role) {
        Some(Role::Piece(piece)) => {
            piece.receive(request, chain).map_or(Status::NGX_ERROR, |()| Status::NGX_OK)
        }
        Some(Role::Anchor(anchor)) => match anchor.download.get() {
            Some(download) => download.receive_anchor(request, chain).unwrap_or(Status::NGX_ERROR),
            None => next.call(request, chain),
        },
        _ => next.call(request, chain),
    }
}

/// What the client's `Range` and `If-Range` select of a file with this ETag and Last-Modified.
pub(super) fn selection(
    request: &Request,
    total: u64,
    (etag, last_modified): (Option<&[u8]>, Option<&[u8]>),
) -> Selection {
    let holds = |condition: &[u8]| {
        range::tag_matches(condition, etag)
            .unwrap_or_else(|| last_modified.is_some_and(|it| Request::same_date(condition, it)))
    };
    match request.range() {
        Some(header) if request.if_range().is_none_or(holds) => {
            range::select(header, total, request.max_ranges())
        }
        _ => Selection::Whole,
    }
}

/// The module that applies the client's ranges. nginx's own cannot send several from slices.
pub struct Ranges;

impl Feature for Ranges {
    type Main = ();
    type Server = ();
    type Location = ();
    type State = ();

    const HEADER_FILTER: Option<HeaderFilter> = Some(|request, next| {
        if let Some(Fetch { role: Role::Anchor(anchor), .. }) = request.state::<Slice>()
            && anchor.plan.borrow().is_some()
        {
            match apply_ranges(request, anchor).unwrap_or(Status::NGX_ERROR) {
                Status::NGX_OK => {}
                refusal => return refusal,
            }
        }
        next.call(request)
    });
}

fn apply_ranges(request: &Request, anchor: &Anchor) -> Result<Status> {
    let allowed = request.take_over_ranges() && request.status() == 200 && request.max_ranges() > 0;
    let Some(total) = request.content_length().filter(|_| allowed) else {
        return Ok(Status::NGX_OK);
    };

    let plan = match selection(request, total, (request.etag(), request.last_modified())) {
        Selection::Unsatisfiable => {
            request.set_status(416);
            request.set_content_length(None);
            request.set_content_range(&format!("bytes */{total}"))?;
            return Ok(Status::http(416));
        }
        Selection::Parts(parts) if parts.len() == 1 => {
            request.set_content_range(&content_range(&parts[0], total))?;
            Some(Plan::single(parts[0].clone()))
        }
        Selection::Parts(parts) => {
            let boundary = Request::boundary();
            let plan = Plan::multipart(&parts, total, &boundary, &request.content_type());
            if plan.is_some() {
                let content_type = format!("multipart/byteranges; boundary={boundary}");
                request.set_content_type(content_type.as_bytes())?;
            }
            plan
        }
        Selection::Whole => None,
    };

    if let Some(plan) = plan {
        request.set_status(206);
        request.set_content_length(Some(plan.length()));
        anchor.plan.replace(Some(plan));
    } else {
        request.add_header("Accept-Ranges", b"bytes")?;
    }
    Ok(Status::NGX_OK)
}
