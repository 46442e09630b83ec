//! The hit path: checks entries against the ledger, gives `$cache_revision` and hides tags.

use smallvec::SmallVec;

use super::Purge;
use super::zone::{Count, Zone};
use crate::nginx::cache::CacheStatus;
use crate::nginx::cache::lookup::{FetchSeqs, PurgeCheck, StoredHeader};
use crate::nginx::core::clock;
use crate::nginx::http::filter::NextHeader;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Request, Result, Status, debug};
use crate::policy::ledger::check::{Occasion, Standing};
use crate::policy::ledger::subject::Key;
use crate::policy::ledger::tags::Syntax;
use crate::policy::lookup::PurgeSeq;
use crate::policy::status::head::Head;

/// One `cache_revision` directive.
pub struct Checker {
    pub zone: &'static Zone,
    pub key: ComplexValue,
    pub has_default_key: bool,
}

/// A request's `$cache_revision`, which must not change once it has been read.
#[derive(Clone, Copy)]
pub struct Memo {
    checker: &'static Checker,
    /// Stands for the key.
    turn: u64,
    /// The ledger's stamp before the revision was read. What is fetched under the revision may come
    /// from another cache that varies on it, and so is no newer than this.
    stamp: u64,
    digits: [u8; 20],
    length: usize,
}

impl Checker {
    pub fn variable(request: &Request) -> Result<Option<&[u8]>> {
        let Some(checker) = request.location::<Purge>().checker() else { return Ok(Some(b"0")) };
        let memo = match request.state::<Purge>() {
            Some(memo) if std::ptr::eq(memo.checker, checker) => memo,
            _ => request.set_state::<Purge>(
                checker.with_key(request, |key| checker.recall(request, key))?,
            )?,
        };
        Ok(Some(&memo.digits[..memo.length]))
    }

    /// The default key is taken from the request itself: evaluating it costs more than the check.
    #[inline]
    fn with_key<T>(&self, request: &Request, then: impl FnOnce(&Key) -> T) -> Result<T> {
        let (host, uri, args) = (request.host(), request.uri(), request.args());
        let mut joined = SmallVec::<[u8; 256]>::new();
        let parts_as_usual = !matches!(host, [] | [.., b':']) && uri.starts_with(b"/");
        Ok(then(&if !self.has_default_key || !parts_as_usual {
            Key::new(self.key.evaluate(request)?)
        } else if args.is_empty() {
            Key::of(host, uri)
        } else {
            [uri, b"?", args].iter().for_each(|part| joined.extend_from_slice(part));
            Key::of(host, &joined)
        }))
    }

    fn recall(&'static self, request: &Request, key: &Key) -> Memo {
        let turn = key.turn();
        // All the slices of one download have its revision.
        let inherited = request.main_request().state::<Purge>();
        if let Some(memo) = inherited.filter(|it| std::ptr::eq(it.checker, self) && it.turn == turn)
        {
            return *memo;
        }
        let ledger = self.zone.ledger();
        let (stamp, mut buffer) = (ledger.stamp(), itoa::Buffer::new());
        let text = buffer.format(ledger.revision(key, clock::unix_millis())).as_bytes();
        let mut digits = [0; 20];
        digits[..text.len()].copy_from_slice(text);
        Memo { checker: self, turn, stamp, digits, length: text.len() }
    }
}

impl PurgeCheck for Checker {
    fn fetch_seqs(&self, request: &Request) -> FetchSeqs {
        let began = self.zone.ledger().stamp();
        // A subrequest may have its parent's revision through a variable that nginx has cached.
        let memos = [request, request.main_request()].map(Request::state::<Purge>);
        let memos =
            memos.into_iter().flatten().filter(|it| std::ptr::eq(it.checker.zone, self.zone));
        let stored = memos.map(|memo| memo.stamp).fold(began, u64::min);
        FetchSeqs { began: PurgeSeq(began), stored: PurgeSeq(stored) }
    }

    fn purge_state(&self, request: &Request, seq: PurgeSeq, header: StoredHeader) -> Standing {
        let (ledger, now) = (self.zone.ledger(), clock::unix_millis());
        ledger.glance(seq.0, now).unwrap_or_else(|| {
            let renewed = request.cache_status() == Some(CacheStatus::Revalidated);
            let occasion = if renewed { Occasion::Renewal } else { Occasion::Use };
            let state = |key: &Key| match header {
                StoredHeader::Parsed(headers) => {
                    ledger.judge(key, seq.0, headers.iter(), occasion, now)
                }
                StoredHeader::Raw(text) => {
                    ledger.judge(key, seq.0, Head(text).lines(), occasion, now)
                }
                StoredHeader::Lost => ledger.judge(key, seq.0, [], occasion, now),
            };
            self.with_key(request, state).unwrap_or(Standing::Purged)
        })
    }

    fn on_purged(&self, request: &Request, state: Standing) {
        let is_hard = state == Standing::Purged;
        debug!(request.log(), "purge matched: {}", if is_hard { "hard" } else { "soft" });
        self.zone.count(if is_hard { Count::Discarded } else { Count::Expired }, 1);
    }
}

pub fn hide_tags(request: &Request, next: NextHeader) -> Status {
    let settings = request.location::<Purge>();
    if settings.checker().is_some() && request.is_main() && !settings.passes_tags(request) {
        request
            .headers_out()
            .remove(|name| Syntax::of_response(name).is_some_and(Syntax::is_private));
    }
    next.call(request)
}
