//! The `user_class_*` directives. Each adds to a list, which replaces the enclosing block's.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::UserClass;
use crate::nginx::core::conf::{Arg, SourcePos};
use crate::nginx::{Conf, ConfResult};
use crate::policy::user_class::{
    MAX_FILE_SIZE, Names, Patterns, parse_pattern, parse_pattern_file,
};

#[derive(Default)]
pub struct Settings {
    pub(super) cookies: List<Box<Names>, Names>,
    pub(super) headers: List<Box<Names>, Names>,
    pub(super) bots: List<Vec<String>, Patterns>,
    pub(super) humans: List<Vec<String>, Patterns>,
    /// Identifies the patterns in force, for `AgentCache`. Blocks that inherit them have the same
    /// number.
    pub(super) agent_rules: usize,
}

/// A directive's list. It is a `Draft` while its block is read, and is compiled into a `Ready` when
/// the block is merged.
#[derive(Default)]
pub(super) enum List<Draft, Ready: 'static> {
    #[default]
    Unset,
    Off,
    Draft(SourcePos, Draft),
    Ready(&'static Ready),
}

impl<Draft: Default, Ready> List<Draft, Ready> {
    #[inline]
    pub(super) fn get(&self) -> Option<&'static Ready> {
        if let Self::Ready(ready) = self { Some(ready) } else { None }
    }

    fn is_set(&self) -> bool {
        !matches!(self, Self::Unset)
    }

    /// Reads a directive's words into the list that `field` picks.
    fn read(
        conf: &mut Conf,
        field: fn(&mut Settings) -> &mut Self,
        add: impl Fn(&Conf, &mut Draft, Arg) -> ConfResult,
    ) -> ConfResult {
        let words = conf.arguments();
        let is_off = words.iter().any(|word| word.is("off"));
        let mut draft = match std::mem::take(field(conf.location::<UserClass>())) {
            Self::Unset if is_off && words.len() == 1 => {
                *field(conf.location::<UserClass>()) = Self::Off;
                return Ok(());
            }
            Self::Unset if !is_off => Draft::default(),
            Self::Draft(_, draft) if !is_off => draft,
            _ => {
                let name = conf.name();
                return Err(format!("\"{name}\" has both \"off\" and a list, keep one").into());
            }
        };
        words.into_iter().try_for_each(|word| add(conf, &mut draft, word))?;
        *field(conf.location::<UserClass>()) = Self::Draft(conf.position(), draft);
        Ok(())
    }

    fn inherit(
        &mut self,
        conf: &Conf,
        parent: &Self,
        finish: impl FnOnce(Draft) -> Result<Ready, String>,
    ) -> ConfResult {
        *self = match std::mem::take(self) {
            Self::Unset => parent.get().map_or(Self::Off, Self::Ready),
            Self::Draft(place, draft) => {
                Self::Ready(conf.keep(finish(draft).map_err(|cause| place.error(cause))?)?)
            }
            settled => settled,
        };
        Ok(())
    }
}

impl Settings {
    pub(super) fn inherit(&mut self, conf: &Conf, parent: &Self) -> ConfResult {
        static NEXT_RULES: AtomicUsize = AtomicUsize::new(1);
        let has_patterns = self.bots.is_set() || self.humans.is_set();
        self.agent_rules =
            if has_patterns { NEXT_RULES.fetch_add(1, Relaxed) } else { parent.agent_rules };

        let compile = |texts| {
            Patterns::new(texts).map_err(|error| format!("too many patterns ({error}), use fewer"))
        };
        self.cookies.inherit(conf, &parent.cookies, |names| Ok(*names))?;
        self.headers.inherit(conf, &parent.headers, |names| Ok(*names))?;
        self.bots.inherit(conf, &parent.bots, compile)?;
        self.humans.inherit(conf, &parent.humans, compile)
    }
}

/// The `http` block has no parent, so it inherits the defaults.
pub(super) fn finish_http_block(conf: &mut Conf) -> ConfResult {
    let mut headers = Names::default();
    headers.add(b"Authorization").map_err(|error| error.to_string())?;
    let defaults = Settings { headers: List::Ready(conf.keep(headers)?), ..Settings::default() };

    let mut settings = std::mem::take(conf.location::<UserClass>());
    settings.inherit(conf, &defaults)?;
    *conf.location::<UserClass>() = settings;
    Ok(())
}

pub(super) fn read_cookies(conf: &mut Conf) -> ConfResult {
    List::read(conf, |it| &mut it.cookies, |_, names, word| add_name(names, "cookie", word))
}

pub(super) fn read_headers(conf: &mut Conf) -> ConfResult {
    List::read(conf, |it| &mut it.headers, |_, names, word| add_name(names, "header", word))
}

pub(super) fn read_bots(conf: &mut Conf) -> ConfResult {
    List::read(conf, |it| &mut it.bots, add_patterns)
}

pub(super) fn read_humans(conf: &mut Conf) -> ConfResult {
    List::read(conf, |it| &mut it.humans, add_patterns)
}

fn add_name(names: &mut Names, what: &str, word: Arg) -> ConfResult {
    Ok(names.add(word.0).map_err(|cure| format!("invalid {what} name \"{word}\", {cure}"))?)
}

fn add_patterns(conf: &Conf, texts: &mut Vec<String>, word: Arg) -> ConfResult {
    let Some(file) = word.value_of("file") else {
        texts.push(parse_pattern(word.0).map_err(|error| format!("pattern \"{word}\" {error}"))?);
        return Ok(());
    };
    let path = conf.conf_path(file);
    let shown = path.display();
    let bytes = read_file(&path).map_err(|error| {
        format!("cannot read the patterns in \"{shown}\" ({error}), name a readable text file")
    })?;
    let patterns = parse_pattern_file(&bytes);
    texts.extend(patterns.map_err(|(line, error)| format!("line {line} of \"{shown}\" {error}"))?);
    Ok(())
}

fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other(format!("larger than {} MiB", MAX_FILE_SIZE >> 20)));
    }
    Ok(bytes)
}
