//! A `series_zone`: its shared memory, its counters, and what this worker is fetching for it.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::flight::Flight;
use crate::nginx::core::conf::Arg;
use crate::nginx::core::process;
use crate::nginx::core::shared::{Counters, Shared};
use crate::nginx::{Conf, ConfResult};
use crate::os;
use crate::policy::series::span::Name;
use crate::policy::series::store::{Store, Writer};

const MAX_SHUNNED: usize = 4096;

#[derive(Clone, Copy)]
pub enum Counter {
    Hits,
    Misses,
    Queries,
    Errors,
    Skipped,
    Evictions,
    Uncached,
}

pub struct Zone {
    pub name: Arg,
    shared: &'static Shared,
    store: OnceCell<Store<'static>>,
    counters: Counters,
    pub flights: RefCell<HashMap<Name, Rc<Flight>>>,
    /// Blocks not worth fetching unless a request needs them, each until a time.
    shunned: RefCell<HashMap<Name, u64>>,
    /// When this worker last logged each kind of warning.
    warned: [Cell<Option<u64>>; 2],
}

#[derive(Clone, Copy)]
pub enum Warning {
    NotJson,
    TooLarge,
}

impl Zone {
    pub fn declare(conf: &mut Conf, name: Arg, bytes: u64) -> ConfResult<&'static Self> {
        let id = format!("series:{name}");
        let zone = Self {
            name,
            shared: conf.shared(&id, bytes as usize / 8, |_, _| Ok(()))?,
            store: OnceCell::new(),
            counters: conf.counters(&id, Counter::Uncached as usize + 1)?,
            flights: RefCell::default(),
            shunned: RefCell::default(),
            warned: Default::default(),
        };
        conf.keep(zone)
    }

    #[inline]
    pub fn store(&self) -> &Store<'static> {
        self.store.get_or_init(|| Store::new(self.shared.words()))
    }

    pub fn writer(&self) -> Option<Writer<'static>> {
        self.store().writer(process::id(), |id| id != process::id() && os::process_exists(id))
    }

    #[inline]
    pub fn count(&self, counter: Counter, amount: u64) {
        self.counters.add(counter as usize, amount);
    }

    pub fn total(&self, counter: Counter) -> u64 {
        self.counters.total(counter as usize)
    }

    pub fn shun(&self, name: Name, millis: u64) {
        let mut shunned = self.shunned.borrow_mut();
        if shunned.len() == MAX_SHUNNED {
            shunned.clear();
        }
        shunned.insert(name, process::monotonic_millis() + millis);
    }

    pub fn shuns(&self, name: Name) -> bool {
        self.shunned.borrow().get(&name).is_some_and(|&until| process::monotonic_millis() < until)
    }

    /// True once a minute.
    pub fn may_warn(&self, warning: Warning) -> bool {
        let (last, now) = (&self.warned[warning as usize], process::monotonic_millis());
        let is_due = last.get().is_none_or(|last| now - last >= 60_000);
        if is_due {
            last.set(Some(now));
        }
        is_due
    }
}
