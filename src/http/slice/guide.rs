//! Judging each answer to a slice request, before any of it is stored or sent.

use smallvec::SmallVec;

use super::config::Omission;
use super::download::Piece;
use super::filters::selection;
use super::{Anchor, Count, Fetch, Found, Role, Slice, count, facts, learn};
use crate::nginx::cache::lookup::{Freshness, Guide, Response, Verdict};
use crate::nginx::cache::{CacheStatus, Entry};
use crate::nginx::{Request, Result, Status};
use crate::policy::slice::answer::{Answer, Version, classify};
use crate::policy::slice::facts::{Fact, FileId};
use crate::policy::slice::range::Selection;

/// These are about the file, and would be misread as being about the slice.
const WITHHELD: [&str; 6] =
    ["Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"];

pub(super) struct Slicing;

impl Guide for Slicing {
    fn begin(&self, request: &Request, _first: bool) -> Result {
        if let Some(fetch) = Fetch::of(request)? {
            fetch.found.take();
        }
        Ok(())
    }

    fn keyed(&self, request: &Request, entry: Entry) -> Verdict {
        let Some(fetch) = request.state::<Slice>() else { return Verdict::Proceed };
        let Some(start) = fetch.start.get() else { return Verdict::Proceed };
        let (mut key, range) = (SmallVec::<[u8; 256]>::new(), fetch.range.borrow());
        entry.key().for_each(|piece| key.extend_from_slice(piece));
        let at_end = key.strip_suffix(range.as_bytes()).map(<[u8]>::len);
        let file = match at_end.or_else(|| memchr::memmem::rfind(&key, range.as_bytes())) {
            Some(at) => FileId::new(&key[..at], &key[at + range.len()..]),
            None => {
                fetch.settings.warn(request, Omission::Key);
                if entry.extend_key(range.as_bytes()).is_err() {
                    return Verdict::Abort;
                }
                FileId::new(&key, b"")
            }
        };
        fetch.file.set(file);
        drop(range);

        match &fetch.role {
            Role::Anchor(anchor) if facts(request).holds(file, Fact::Unsliced) => {
                anchor.move_to(fetch, None)
            }
            Role::Anchor(anchor) if start > 0 && facts(request).holds(file, Fact::Whole) => {
                anchor.move_to(fetch, Some(0))
            }
            _ => Verdict::Proceed,
        }
    }

    fn withholds(&self, request: &Request, name: &[u8]) -> bool {
        request.state::<Slice>().is_some()
            && WITHHELD.iter().any(|it| it.as_bytes().eq_ignore_ascii_case(name))
    }

    fn response(&self, request: &Request, response: &Response) -> Verdict {
        let Some(fetch) = request.state::<Slice>() else { return Verdict::Proceed };
        let asked =
            fetch.start.get().map_or(0..u64::MAX, |start| start..start + fetch.settings.size);
        let answer = if response.redirects() {
            Answer::Other
        } else {
            let ranges = response.headers().all("Content-Range");
            classify(&asked, response.status(), ranges, response.body_length())
        };
        let case = Case { request, response, fetch, answer };
        if matches!(case.answer, Answer::Whole { .. } | Answer::Wrong(_))
            && !response.is_cached()
            && !response.asked_with(fetch.range.borrow().as_bytes())
        {
            fetch.settings.warn(request, Omission::RangeHeader);
        }

        match &fetch.role {
            Role::Anchor(anchor) => case.for_anchor(anchor),
            Role::Piece(piece) => case.for_piece(piece),
            &Role::Refresh(stale) => case.for_refresh(stale),
        }
    }

    fn finished(&self, request: &Request, code: Status, _stored: u64) {
        if let Some(Fetch { role: Role::Anchor(anchor), .. }) = request.state::<Slice>()
            && let Some(download) = anchor.download.get()
            && matches!(code.0, 502 | 504)
        {
            download.anchor_failed(request);
        }
    }
}

impl Anchor {
    fn move_to(&self, fetch: &Fetch, start: Option<u64>) -> Verdict {
        self.moved.set(true);
        fetch.aim(start);
        Verdict::Retry
    }
}

/// One answer to judge.
struct Case<'a> {
    request: &'a Request,
    response: &'a Response<'a>,
    fetch: &'a Fetch,
    answer: Answer,
}

impl Case<'_> {
    fn for_anchor(&self, anchor: &Anchor) -> Verdict {
        let (start, cached) = (self.fetch.start.get(), self.response.is_cached());
        match (&self.answer, start) {
            (Answer::Other, _) => return Verdict::Proceed,
            (Answer::Wrong(_), _) => return self.reject(),
            // The first slice tells the length, and with it the right answer.
            (Answer::Beyond { .. }, Some(1..)) => {
                self.outdate(anchor.left.take());
                return anchor.move_to(self.fetch, Some(0));
            }
            // An empty file, or an origin that refuses a range that reaches past the end.
            (Answer::Beyond { .. }, Some(0)) => return self.unslice(anchor),
            (Answer::Beyond { total: Some(0) }, None) => self.response.set_status(200),
            (Answer::Beyond { .. }, None) => return Verdict::Proceed,
            (&Answer::Whole { total }, Some(start)) if !cached => {
                let size = self.fetch.settings.size;
                // It may be the slice after all, sent with 200 and no Content-Range.
                if total == Some(size) && self.response.headers().first("Content-Range").is_none() {
                    return self.unslice(anchor);
                }
                let is_large = total.is_none_or(|total| total > size);
                if is_large || start > 0 {
                    self.learn(Fact::Whole);
                }
                if start > 0 && (self.request.cache_entry().is_some() || total <= Some(size)) {
                    return anchor.move_to(self.fetch, Some(0));
                }
            }
            (Answer::Slice { .. }, _) if !cached => {
                facts(self.request).forget(self.fetch.file.get(), Fact::Whole);
            }
            (Answer::Whole { .. } | Answer::Slice { .. }, _) => {}
        }

        let Some(found) = self.found() else { return Verdict::Proceed };
        if !self.is_from_origin() && self.is_outdated(found.version) {
            return self.heal();
        }
        if let Some(better) = self.better_anchor(&found).filter(|_| !anchor.moved.get()) {
            anchor.left.set(Some(found.version));
            return anchor.move_to(self.fetch, Some(better));
        }
        self.accept(found)
    }

    /// The slice that will be sent first, if this one is only a cached guess. The version that the
    /// header names should be that of the bytes that follow it.
    fn better_anchor(&self, found: &Found) -> Option<u64> {
        let request = self.request;
        request.range()?;
        if !self.response.is_cached() || request.is_head() || request.is_revalidation() {
            return None;
        }
        let validators = (self.response.etag(), self.response.last_modified());
        let first = match selection(request, found.total, validators) {
            Selection::Whole => 0,
            Selection::Parts(parts) => parts[0].start,
            Selection::Unsatisfiable => return None,
        };
        (first < found.total && !found.span.contains(&first))
            .then(|| self.fetch.settings.start_of(first))
    }

    fn for_piece(&self, piece: &Piece) -> Verdict {
        // nginx may yet revalidate, try the next server or fall back on a stale copy.
        if !self.response.is_cached() && self.response.status() >= 300 {
            return Verdict::Proceed;
        }
        let anchor = &piece.anchor;
        let found = self.found().filter(|found| found.total > 0);
        if let Some(found) = found.clone().filter(|found| self.joins(anchor, found)) {
            let is_whole = matches!(self.answer, Answer::Whole { .. });
            if piece.is_last_try || (is_whole && self.fetch.start.get() != Some(0)) {
                self.response.do_not_store();
            }
            if piece.is_ahead && !self.response.is_cached() {
                count(self.request, Count::Prefetched);
            }
            piece.expect(found.clone());
            return self.accept(found);
        }

        // Either may be the outdated one, and only the origin can say.
        if !self.is_from_origin() && !self.is_outdated(anchor.version) {
            return self.heal();
        }
        let Some(found) = found else { return self.reject() };
        if self.is_from_origin() {
            facts(self.request).forget(found.file, Fact::Outdated(found.version));
        }
        piece.mark_changed();
        Verdict::Abort
    }

    /// Whether two stretches are of one file. Where only their length says so, a purge that came
    /// between their fetches says otherwise.
    fn joins(&self, anchor: &Found, other: &Found) -> bool {
        let is_current = |stamp| self.response.freshness_at(stamp) == Freshness::Current;
        anchor.version == other.version
            && (anchor.version.has_validator || is_current(anchor.stamp) == is_current(other.stamp))
    }

    fn for_refresh(&self, stale: Option<Version>) -> Verdict {
        let is_first = self.fetch.start.get().unwrap_or(0) == 0;
        let found = self.found();
        if self.response.is_cached() || self.answer == Answer::Other {
            return Verdict::Proceed;
        }
        if matches!(self.answer, Answer::Wrong(_)) {
            return self.reject();
        }
        // So that no download starts on the old version's other slices.
        self.outdate(stale.filter(|&it| found.as_ref().is_none_or(|found| found.version != it)));
        match (&self.answer, found) {
            (Answer::Slice { .. }, Some(found)) => self.accept(found),
            (Answer::Whole { .. }, Some(found)) if is_first => self.accept(found),
            (Answer::Whole { .. }, None) if is_first => Verdict::Proceed,
            _ => Verdict::Abort,
        }
    }

    /// What the response holds, if that is a known stretch of the file.
    fn found(&self) -> Option<Found> {
        let (span, total) = match self.answer {
            Answer::Slice { ref span, total } => (span.clone(), total),
            Answer::Whole { total: Some(total) } | Answer::Beyond { total: Some(total @ 0) } => {
                (0..total, total)
            }
            _ => return None,
        };
        let response = self.response;
        let version = Version::new(
            self.fetch.settings.validate,
            total,
            response.etag(),
            response.last_modified(),
            response.headers().first("Content-Encoding"),
        );
        let is_measured = response.body_length().is_some() || total == 0;
        Some(Found {
            file: self.fetch.file.get(),
            span,
            total,
            version,
            stamp: response.stamp(),
            is_measured,
        })
    }

    fn accept(&self, found: Found) -> Verdict {
        if self.is_from_origin() {
            facts(self.request).forget(self.fetch.file.get(), Fact::Outdated(found.version));
        }
        if !found.is_measured {
            self.response.store_only_if_length(found.span.end - found.span.start);
        }
        self.fetch.found.replace(Some(found));
        Verdict::Proceed
    }

    /// Refuses an answer that is not the slice: a cached one is refetched, the origin's is an error.
    fn reject(&self) -> Verdict {
        if self.response.is_cached() {
            return self.heal();
        }
        let cause = match self.answer {
            Answer::Wrong(flaw) => flaw.to_string(),
            _ => format!("it is not that slice, and has status {}", self.response.status()),
        };
        let range = self.fetch.range.borrow();
        self.request
            .log()
            .error(format_args!("refused the origin's answer to \"{range}\": {cause}"));
        Verdict::Abort
    }

    fn heal(&self) -> Verdict {
        count(self.request, Count::Healed);
        Verdict::Refetch
    }

    fn unslice(&self, anchor: &Anchor) -> Verdict {
        self.learn(Fact::Unsliced);
        anchor.move_to(self.fetch, None)
    }

    /// Whether the origin has just sent this, or vouched for it.
    fn is_from_origin(&self) -> bool {
        !self.response.is_cached() || self.request.cache_status() == Some(CacheStatus::Revalidated)
    }

    fn is_outdated(&self, version: Version) -> bool {
        facts(self.request).holds(self.fetch.file.get(), Fact::Outdated(version))
    }

    fn outdate(&self, version: Option<Version>) {
        version.into_iter().for_each(|version| self.learn(Fact::Outdated(version)));
    }

    fn learn(&self, fact: Fact) {
        learn(self.request, self.fetch.file.get(), fact);
    }
}
