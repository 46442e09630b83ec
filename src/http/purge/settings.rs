//! The directives that a location inherits.

use super::Purge;
use super::guide::Checker;
use super::zone::Zone;
use crate::nginx::core::conf::Arg;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Conf, ConfResult, Request, Result};
use crate::policy::ledger::allow::Network;

const DEFAULT_KEY: Arg = Arg(b"$host$uri$is_args$args");
/// Variables that differ between a PURGE and what it is meant to reach.
const UNFIT_FOR_KEY: [&str; 6] =
    ["request_method", "slice_range", "user_class", "user_logged_in", "user_bot", "cache_revision"];

#[derive(Clone, Copy)]
enum Allowed {
    Network(Network),
    UnixSocket,
    Variable(ComplexValue),
}

#[derive(Clone, Copy)]
enum Switch {
    Fixed(bool),
    Variable(ComplexValue),
}

/// `None` is what has not been set.
#[derive(Default)]
pub struct Settings {
    checker: Option<Option<&'static Checker>>,
    allowed: Option<Vec<Allowed>>,
    methods: Option<Vec<Arg>>,
    pass_tags: Option<Switch>,
}

impl Settings {
    pub(super) fn inherit(&mut self, parent: &Self) {
        self.checker = self.checker.or(parent.checker);
        self.allowed = self.allowed.take().or_else(|| parent.allowed.clone());
        self.methods = self.methods.take().or_else(|| parent.methods.clone());
        self.pass_tags = self.pass_tags.or(parent.pass_tags);
    }

    #[inline]
    pub(super) fn checker(&self) -> Option<&'static Checker> {
        self.checker.flatten()
    }

    #[inline]
    pub(super) fn is_purge(&self, method: &[u8]) -> bool {
        self.methods.as_ref().map_or(method == b"PURGE", |all| all.iter().any(|it| it.0 == method))
    }

    pub(super) fn allows(&self, request: &Request) -> Result<bool> {
        let client = request.client_address();
        for allowed in self.allowed.iter().flatten() {
            if match *allowed {
                Allowed::Network(network) => client.is_some_and(|it| network.contains(it)),
                Allowed::UnixSocket => client.is_none(),
                Allowed::Variable(variable) => holds(variable, request)?,
            } {
                return Ok(true);
            }
        }
        Ok(false)
    }

    #[inline]
    pub(super) fn passes_tags(&self, request: &Request) -> bool {
        match self.pass_tags {
            Some(Switch::Variable(variable)) => holds(variable, request).unwrap_or(false),
            Some(Switch::Fixed(on)) => on,
            None => false,
        }
    }
}

fn holds(variable: ComplexValue, request: &Request) -> Result<bool> {
    Ok(!matches!(variable.evaluate(request)?, b"" | b"0"))
}

/// The names of the variables in a template, in order.
pub(super) fn variables(template: &[u8]) -> impl Iterator<Item = &[u8]> {
    template.split(|&byte| byte == b'$').skip(1).map(|text| {
        let text = text.strip_prefix(b"{").unwrap_or(text);
        text.split(|&byte| !byte.is_ascii_alphanumeric() && byte != b'_').next().unwrap_or(text)
    })
}

/// Compiles a word that is one variable and no more: with any text beside it, it would always hold.
fn lone_variable(conf: &mut Conf, word: Arg) -> Option<ConfResult<ComplexValue>> {
    let name = variables(word.0).next()?;
    let spellings = [[b"$", name].concat(), [b"${", name, b"}"].concat()];
    spellings.iter().any(|spelling| spelling == word.0).then(|| conf.complex_value(word))
}

/// Whether the directive says `off`, which must stand alone.
fn is_off(words: &[Arg]) -> ConfResult<bool> {
    match words.iter().position(|word| word.is("off")) {
        Some(at) if words.len() > 1 => {
            Err(words[usize::from(at == 0)].invalid("parameter", "\"off\" alone"))
        }
        found => Ok(found.is_some()),
    }
}

pub(super) fn revision(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<Purge>().checker.is_some();
    conf.once(is_set)?;
    let words = conf.arguments();
    let checker = if is_off(&words)? {
        None
    } else {
        let key = words.get(1).map_or(Ok(DEFAULT_KEY), |word| {
            let key = word.value_of("key").filter(|key| !key.0.is_empty());
            key.ok_or_else(|| word.invalid("parameter", "key=TEXT"))
        })?;
        let is_unfit =
            |name: &&[u8]| UNFIT_FOR_KEY.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()));
        if let Some(name) = variables(key.0).find(is_unfit).map(Arg) {
            let cure = "leave it to the cache's own key";
            return Err(format!("a purge could not match a key with \"${name}\", {cure}").into());
        }
        let (zone, has_default_key) = (Zone::named(conf, words[0])?, key.0 == DEFAULT_KEY.0);
        let checker = Checker { zone, key: conf.complex_value(key)?, has_default_key };
        Some(conf.keep(checker)?)
    };
    conf.location::<Purge>().checker = Some(checker);
    Ok(())
}

pub(super) fn allow(conf: &mut Conf) -> ConfResult {
    let words = conf.arguments();
    let off = is_off(&words)?;
    let earlier = conf.location::<Purge>().allowed.take();
    conf.once(earlier.as_ref().is_some_and(|earlier| off || earlier.is_empty()))?;
    let mut allowed = earlier.unwrap_or_default();
    for word in words.into_iter().filter(|_| !off) {
        allowed.push(if word.is("unix:") {
            Allowed::UnixSocket
        } else if let Some(variable) = lone_variable(conf, word) {
            Allowed::Variable(variable?)
        } else {
            let cure = "an address, a network such as 10.0.0.0/8, \"unix:\" or one variable";
            Allowed::Network(Network::parse(word.0).ok_or_else(|| word.invalid("client", cure))?)
        });
    }
    conf.location::<Purge>().allowed = Some(allowed);
    Ok(())
}

pub(super) fn methods(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<Purge>().methods.is_some();
    conf.once(is_set)?;
    let mut words = conf.arguments();
    if is_off(&words)? {
        words.clear();
    }
    let fits = |byte: &u8| byte.is_ascii_uppercase() || b"_-".contains(byte);
    if let Some(word) = words.iter().find(|word| word.0.is_empty() || !word.0.iter().all(fits)) {
        return Err(word.invalid("method", "a name in capitals, such as PURGE"));
    }
    conf.location::<Purge>().methods = Some(words);
    Ok(())
}

pub(super) fn pass_tags(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<Purge>().pass_tags.is_some();
    conf.once(is_set)?;
    let word = conf.arguments()[0];
    let switch = match lone_variable(conf, word) {
        Some(variable) => Switch::Variable(variable?),
        None if word.is("on") || word.is("off") => Switch::Fixed(word.is("on")),
        None => return Err(word.invalid("value", "\"on\", \"off\" or one variable")),
    };
    conf.location::<Purge>().pass_tags = Some(switch);
    Ok(())
}
