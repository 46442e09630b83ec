//! Large files cached in slices: `cache_slice` and `$slice_range`.
//!
//! The client's request fetches one slice itself, the *anchor*, so that errors, redirects and
//! nginx's upstream variables behave as they do without slicing. The anchor gives the response its
//! header and fixes the file's version. Every other slice is a *piece*, fetched by a side request.
//!
//! - `guide` judges each answer before it is stored or sent.
//! - `filters` turns the anchor's header into the response's, and collects bodies.
//! - `download` keeps pieces coming and sends them in order.

mod config;
mod download;
mod filters;
mod guide;
pub mod report;

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use self::config::Settings;
use self::download::{Download, Piece};
pub use self::filters::Ranges;
use crate::nginx::cache::Stamp;
use crate::nginx::cache::lookup;
use crate::nginx::core::process;
use crate::nginx::core::shared::{Counters, Shared};
use crate::nginx::http::filter::{BodyFilter, HeaderFilter};
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature, Request, Result};
use crate::policy::slice::answer::Version;
use crate::policy::slice::facts::{self, Fact, Facts, FileId};
use crate::policy::slice::plan::Plan;
use crate::policy::slice::{Span, range, slice_range};

pub struct Slice;

#[derive(Default)]
pub struct Main {
    /// Present if any location slices.
    shared: Option<(&'static Shared, Counters)>,
}

#[derive(Default)]
pub struct Location {
    /// `Some(None)` is `cache_slice off`.
    settings: Option<Option<&'static Settings>>,
}

/// One request's slice.
pub struct Fetch {
    settings: &'static Settings,
    role: Role,
    /// Where the slice begins; `None` while the file is asked for without a range.
    start: Cell<Option<u64>>,
    /// `$slice_range`.
    range: RefCell<String>,
    /// Known once the cache key is.
    file: Cell<FileId>,
    /// What the answer held, once it has been accepted.
    found: RefCell<Option<Found>>,
}

enum Role {
    Anchor(Anchor),
    Piece(Rc<Piece>),
    /// A background update of a stale slice of this version.
    Refresh(Option<Version>),
}

#[derive(Default)]
struct Anchor {
    /// Whether another slice has been taken for the anchor than the first guess.
    moved: Cell<bool>,
    /// The version that the slice given up for a better one was of.
    left: Cell<Option<Version>>,
    /// The response's body, while its header passes the filters.
    plan: RefCell<Option<Plan>>,
    download: OnceCell<Rc<Download>>,
}

/// A stretch of one version of a file.
#[derive(Clone)]
struct Found {
    file: FileId,
    span: Span,
    total: u64,
    version: Version,
    stamp: Stamp,
    /// Whether the body's length is known to be the span's before it arrives.
    is_measured: bool,
}

#[derive(Clone, Copy)]
enum Count {
    Prefetched,
    Healed,
    Resumed,
    BrokenOff,
}

impl Fetch {
    fn new(settings: &'static Settings, role: Role, start: Option<u64>) -> Self {
        let (range, file, found) = Default::default();
        let fetch = Self { settings, role, start: Cell::default(), range, file, found };
        fetch.aim(start);
        fetch
    }

    fn aim(&self, start: Option<u64>) {
        self.start.set(start);
        self.range.replace(start.map(|it| slice_range(it, self.settings.size)).unwrap_or_default());
    }

    /// The request's slice, if it is one that gets sliced.
    fn of(request: &Request) -> Result<Option<&Self>> {
        let Some(settings) = request.location::<Slice>().settings.flatten() else {
            return Ok(None);
        };
        let fetch = match request.state::<Slice>() {
            // A `set` in the server block may have asked under other settings than the location's.
            Some(fetch) if std::ptr::eq(fetch.settings, settings) => return Ok(Some(fetch)),
            _ if request.may_be_sliced() => {
                let asked = request.range().filter(|_| !request.is_head());
                let start = settings.start_of(asked.map_or(0, range::first_offset));
                Self::new(settings, Role::Anchor(Anchor::default()), Some(start))
            }
            _ => {
                let stale = request.background_update_of().and_then(Request::state::<Slice>);
                let Some(stale) = stale else { return Ok(None) };
                let version = stale.found.borrow().as_ref().map(|found| found.version);
                Self::new(settings, Role::Refresh(version), stale.start.get())
            }
        };
        request.set_state::<Slice>(fetch).map(Some)
    }
}

fn slice_range_variable(request: &Request) -> Result<Option<&[u8]>> {
    match Fetch::of(request)? {
        Some(fetch) => request.pool().copy(fetch.range.borrow().as_bytes()).map(Some),
        // Only where `cache_slice` is off is the variable stock `slice`'s.
        None => Ok(request.location::<Slice>().settings.flatten().map(|_| &b""[..])),
    }
}

fn facts(request: &Request) -> Facts<'static> {
    let (table, _) = request.main::<Slice>().shared.expect("declared by \"cache_slice\"");
    Facts { words: table.words(), now: process::unix_millis() / 1000 }
}

/// Without a cache there is no key to know the file by, and nothing to gain.
fn learn(request: &Request, file: FileId, fact: Fact) {
    if file != FileId::default() {
        facts(request).learn(file, fact);
    }
}

fn count(request: &Request, what: Count) {
    if let Some((_, counters)) = request.main::<Slice>().shared {
        counters.add(what as usize, 1);
    }
}

impl Feature for Slice {
    type Main = Main;
    type Server = ();
    type Location = Location;
    type State = Fetch;

    const DIRECTIVES: &'static [Directive] =
        &[Directive::new(c"cache_slice", Context::Inherited, config::read)];

    const HEADER_FILTER: Option<HeaderFilter> = Some(filters::header);
    const BODY_FILTER: Option<BodyFilter> = Some(filters::body);

    fn merge(conf: &mut Conf, parent: &Location, child: &mut Location) -> ConfResult {
        child.settings = child.settings.or(parent.settings);
        if child.settings.flatten().is_none() {
            return Ok(());
        }
        lookup::enlist(conf, &guide::Slicing);
        if conf.main::<Self>().shared.is_none() {
            let table = conf.shared("slice_facts", facts::WORDS, |_, _| Ok(()))?;
            let counters = conf.counters("slices", Count::BrokenOff as usize + 1)?;
            conf.main::<Self>().shared = Some((table, counters));
        }
        Ok(())
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        conf.share_variable("slice_range", slice_range_variable)
    }
}
