//! `cache_revision_zone`: a ledger in shared memory, and its state file.

use std::cell::OnceCell;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;

use super::desk::Desk;
use super::publish::Link;
use super::store::{self, StateFile, Store};
use super::{Purge, follow};
use crate::http::redis::{Server, parameters};
use crate::nginx::core::conf::{Arg, SourcePos};
use crate::nginx::core::process;
use crate::nginx::core::shared::{Contents, Counters};
use crate::nginx::{Conf, ConfResult, Log, Text, cache};
use crate::policy::ledger::{Ledger, MIN_CLUSTER_SIZE, MIN_SIZE};

/// Tables are counted in 32 bits.
const MAX_SIZE: u64 = 64 << 30;
const DEFAULT_BACKLOG: u64 = 100_000;

/// What a zone counts.
#[derive(Clone, Copy)]
pub enum Count {
    Accepted,
    Refused,
    Forbidden,
    Malformed,
    Discarded,
    Expired,
    Received,
    Gaps,
}

const COUNTS: usize = Count::Gaps as usize + 1;

pub struct Zone {
    pub(super) name: Arg,
    first_named: SourcePos,
    declared: OnceCell<Declared>,
    /// Set once the configuration has been accepted.
    ledger: OnceCell<Ledger<'static>>,
    /// Set in workers.
    pub(super) desk: OnceCell<Desk>,
}

struct Declared {
    place: SourcePos,
    path: PathBuf,
    /// `None` under `nginx -t` while there is no file yet.
    file: Option<StateFile>,
    link: Option<Link>,
    counters: Counters,
}

pub(super) fn declare(conf: &mut Conf) -> ConfResult {
    let words = conf.arguments();
    let (name, size) = name_and_size(words[0])?;
    let zone = Zone::named(conf, name)?;
    if zone.declared.get().is_some() {
        return Err(format!("duplicate revision zone \"{name}\", rename one").into());
    }
    let [state, redis, backlog] = parameters(&words[1..], ["state", "redis", "backlog"])?;
    let link = link(conf, zone, redis, backlog)?;
    let clustered = link.is_some();
    if clustered && size < MIN_CLUSTER_SIZE {
        return Err(words[0].invalid("zone", "a size of 1m or more with \"redis=\""));
    }

    let default = || conf.state_folder().join(format!("{name}.revisions"));
    let path = state.map_or_else(default, |state| conf.path(state));
    let shown = Text(path.as_os_str().as_bytes());
    let file = StateFile::open(&path, !process::is_checking())
        .map_err(|cause| format!("cannot use the state file \"{shown}\": {cause}"))?;
    let id = file.as_ref().map(|file| file.id);
    let mut others =
        conf.main::<Purge>().iter().filter_map(|it| Some((it.name, it.declared.get()?)));
    let is_same =
        |it: &Declared| it.path == path || it.file.as_ref().is_some_and(|it| Some(it.id) == id);
    if let Some((other, _)) = others.find(|(_, declared)| is_same(declared)) {
        let cure = "give each zone its own";
        return Err(format!("\"{shown}\" is the state file of zone \"{other}\", {cure}").into());
    }

    // The file's lock admits the one writer, so memory is kept across a reload only with its file.
    let (device, inode) = id.unwrap_or_default();
    let memory = format!("revisions:{name}:{device}:{inode}:{}", u8::from(clustered));
    let log = conf.coming_log();
    conf.shared(&memory, size as usize / 8, move |words, contents| {
        zone.prepare(words, clustered, contents, log)
    })?;
    let counters = conf.counters(&format!("revisions:{name}"), COUNTS)?;
    zone.declared.get_or_init(|| Declared { place: conf.position(), path, file, link, counters });
    Ok(())
}

fn link(
    conf: &mut Conf,
    zone: &'static Zone,
    redis: Option<Arg>,
    backlog: Option<Arg>,
) -> ConfResult<Option<Link>> {
    let backlog = backlog.map(|it| it.number("backlog", 100..=100_000_000)).transpose()?;
    match redis {
        Some(name) => Ok(Some(Link::new(
            zone,
            Server::named(conf, name)?,
            backlog.unwrap_or(DEFAULT_BACKLOG),
        ))),
        None if backlog.is_some() => {
            Err("\"backlog=\" needs \"redis=\", add it or remove both".to_owned().into())
        }
        None => Ok(None),
    }
}

fn name_and_size(word: Arg) -> ConfResult<(Arg, u64)> {
    let colon = word.0.iter().position(|&byte| byte == b':');
    let colon = colon.ok_or_else(|| word.invalid("zone", "NAME:SIZE, such as site:16m"))?;
    let (name, size) = (Arg(&word.0[..colon]), Arg(&word.0[colon + 1..]));
    let fits = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.".contains(byte);
    if name.0.is_empty() || name.is("off") || !name.0.iter().all(fits) {
        return Err(
            name.invalid("zone name", "letters, digits, \"_\", \"-\" and \".\", not \"off\"")
        );
    }
    match size.size("zone size")? {
        bytes @ MIN_SIZE..=MAX_SIZE => Ok((name, bytes)),
        _ => Err(size.invalid("zone size", "64k to 64g")),
    }
}

impl Zone {
    /// The zone of this name, declared before or after.
    pub(super) fn named(conf: &mut Conf, name: Arg) -> ConfResult<&'static Self> {
        if let Some(known) = conf.main::<Purge>().iter().find(|zone| zone.name.0 == name.0) {
            return Ok(known);
        }
        let zone = conf.keep(Self {
            name,
            first_named: conf.position(),
            declared: OnceCell::new(),
            ledger: OnceCell::new(),
            desk: OnceCell::new(),
        })?;
        conf.main::<Purge>().push(zone);
        Ok(zone)
    }

    /// Refuses what shows only once the whole `http` block has been read.
    pub(super) fn check(&self, caches: &[cache::Zone]) -> ConfResult {
        let name = self.name;
        let declared = self.declared.get().ok_or_else(|| {
            let cure = "declare it with \"cache_revision_zone\"";
            self.first_named.error(format!("unknown revision zone \"{name}\", {cure}"))
        })?;
        match caches.iter().find(|cache| declared.path.starts_with(cache.path())) {
            Some(cache) => Err(declared.place.error(format!(
                "the state file is inside cache \"{}\", whose loader would delete it, \
                 move it with \"state=\"",
                Text(cache.name())
            ))),
            None => Ok(()),
        }
    }

    fn declared(&self) -> &Declared {
        self.declared.get().expect("a zone that is not declared refuses the configuration")
    }

    #[inline]
    pub(super) fn ledger(&self) -> &Ledger<'static> {
        self.ledger.get().expect("a zone is prepared before workers start")
    }

    pub(super) fn link(&self) -> Option<&Link> {
        self.declared().link.as_ref()
    }

    fn store(&self) -> Option<Store> {
        Some(Store::new(self.name.to_string(), self.declared().file.clone()?, *self.ledger()))
    }

    /// Runs in the master.
    fn prepare(
        &self,
        words: &'static [AtomicU64],
        clustered: bool,
        contents: Contents,
        log: Log,
    ) -> Result<(), String> {
        self.ledger.get_or_init(|| Ledger::new(words, clustered));
        let wanted = contents == Contents::Fresh && !process::is_checking();
        let Some(mut store) = self.store().filter(|_| wanted) else { return Ok(()) };
        let loaded = store.load();
        store::log(log, store.take_messages());
        loaded.map_err(|error| format!("cannot load revision zone \"{}\": {error}", self.name))
    }

    /// Runs in each worker, before it takes a request.
    pub(super) fn start(&'static self) {
        let Some(store) = self.store() else { return };
        match Desk::open(self, store) {
            Ok(desk) => _ = self.desk.set(desk),
            Err(error) => Log::main().error(format_args!(
                "this worker cannot record purges in revision zone \"{}\": {error}",
                self.name
            )),
        }
        if let Some(link) = self.link().filter(|_| process::number() == 0) {
            follow::start(self, link);
        }
    }

    pub(super) fn count(&self, count: Count, amount: u64) {
        self.declared().counters.add(count as usize, amount);
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        self.declared().counters.total(count as usize)
    }
}
