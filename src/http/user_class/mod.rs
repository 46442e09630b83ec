//! `$user_class`, `$user_logged_in` and `$user_bot`.
//!
//! A request is classified when one of them is first read, so a location that reads none pays
//! nothing.

pub mod report;
mod settings;

use std::cell::{Cell, RefCell};

use self::settings::Settings;
use crate::nginx::core::shared::Counters;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature, Request, Result};
use crate::policy::user_class::{self, Agent, BuiltIn, Class, Memo};

pub struct UserClass;

#[derive(Default)]
pub struct Main {
    /// Requests by `Class`; `None` where no directive reads the variables.
    counters: Option<Counters>,
    /// Each worker has its own copy.
    memo: RefCell<Option<Memo<Agent<'static>>>>,
}

/// What the headers say under one location's settings.
#[derive(Clone, Copy)]
struct Visitor {
    settings: &'static Settings,
    logged_in: bool,
    agent: Agent<'static>,
}

/// A request's visitor, kept across internal redirects so that it is counted once.
struct Classified(Cell<Visitor>);

const VARIABLES: [&str; 3] = ["user_class", "user_logged_in", "user_bot"];

impl Feature for UserClass {
    type Main = Main;
    type Server = ();
    type Location = Settings;
    type State = ();

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"user_class_cookie", Context::Inherited, settings::read_cookies),
        Directive::new(c"user_class_header", Context::Inherited, settings::read_headers),
        Directive::new(c"user_class_bot", Context::Inherited, settings::read_bots),
        Directive::new(c"user_class_human", Context::Inherited, settings::read_humans),
    ];

    fn parsed(conf: &mut Conf) -> ConfResult {
        settings::finish_http_block(conf)
    }

    fn merge(conf: &mut Conf, parent: &Settings, child: &mut Settings) -> ConfResult {
        child.inherit(conf, parent)
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        if VARIABLES.iter().any(|name| conf.uses_variable(name)) {
            // Compiled here, the rules are shared by the workers and delay no request.
            BuiltIn::get();
            let counters = conf.counters("user_class", Class::ALL.len())?;
            let main = conf.main::<Self>();
            (main.counters, main.memo) = (Some(counters), Some(Memo::default()).into());
        }
        let [class, logged_in, bot] = VARIABLES;
        conf.add_variable(class, |request| Ok(Some(visitor(request)?.class().name().as_bytes())))?;
        conf.add_variable(logged_in, |request| {
            Ok(Some(if visitor(request)?.logged_in { b"1" } else { b"0" }))
        })?;
        conf.add_variable(bot, |request| match visitor(request)?.agent {
            Agent::Bot(name) => Ok(Some(name.as_bytes())),
            Agent::Human => Ok(Some(b"")),
        })
    }
}

impl Visitor {
    fn class(self) -> Class {
        match (self.logged_in, self.agent) {
            (true, _) => Class::LoggedIn,
            (false, Agent::Bot(_)) => Class::Bot,
            (false, Agent::Human) => Class::Anonymous,
        }
    }
}

fn visitor(request: &Request) -> Result<Visitor> {
    let settings = request.location::<UserClass>();
    if let Some(Classified(known)) = request.kept() {
        if !std::ptr::eq(known.get().settings, settings) {
            known.set(classify(request, settings));
        }
        return Ok(known.get());
    }
    let visitor = classify(request, settings);
    request.keep(Classified(visitor.into()))?;
    if let Some(counters) = request.main::<UserClass>().counters.filter(|_| request.is_main()) {
        counters.add(visitor.class() as usize, 1);
    }
    Ok(visitor)
}

fn classify(request: &Request, settings: &'static Settings) -> Visitor {
    let (cookies, headers) = (settings.cookies.get(), settings.headers.get());
    let (mut logged_in, mut agent) = (false, None);
    for (name, value) in request.headers_in().iter() {
        if is(name, b"user-agent") {
            agent = agent.or(Some(value));
        } else if is(name, b"cookie") {
            logged_in = logged_in || cookies.is_some_and(|names| names.in_cookies(value));
        }
        logged_in |= headers.is_some_and(|names| names.contains(name)) && !value.is_empty();
    }

    let (humans, bots) = (settings.humans.get(), settings.bots.get());
    let agent = agent.unwrap_or_default();
    let judge = || user_class::judge(agent, humans, bots);
    let agent = match &mut *request.main::<UserClass>().memo.borrow_mut() {
        Some(memo) => memo.recall(settings.agent_rules, agent, judge),
        None => judge(),
    };
    Visitor { settings, logged_in, agent }
}

/// Compares a header's name, which holds no control character, with one of letters and hyphens.
#[inline]
fn is<const N: usize>(name: &[u8], lower_case: &[u8; N]) -> bool {
    name.len() == N && name.iter().zip(lower_case).all(|(byte, lower)| byte | 0x20 == *lower)
}
