//! What all workers share for collapsing.

use crate::http::slice::Resumer;
use crate::nginx::core::shared::{Counters, Shared};
use crate::nginx::{Conf, ConfResult};
use crate::policy::collapse::table::{self, Fetches};
use crate::policy::collapse::uncacheable::{self, Uncacheable};

#[derive(Clone, Copy)]
pub struct SharedState {
    fetches: &'static Shared,
    uncacheable: &'static Shared,
    pub(super) counters: Counters,
    pub(super) resumer: Resumer,
}

#[derive(Clone, Copy)]
pub(super) enum Count {
    Saved,
    Passed,
    Resumed,
    Failed,
}

impl SharedState {
    pub(super) fn declare(conf: &mut Conf) -> ConfResult<Self> {
        Ok(Self {
            fetches: conf.shared("collapse_fetches", table::WORDS, |_, _| Ok(()))?,
            uncacheable: conf.shared("collapse_uncacheable", uncacheable::WORDS, |_, _| Ok(()))?,
            counters: conf.counters("collapse", Count::Failed as usize + 1)?,
            resumer: Resumer::new(conf)?,
        })
    }

    pub(super) fn fetches(self) -> Fetches<'static> {
        Fetches(self.fetches.words())
    }

    pub(super) fn uncacheable(self) -> Uncacheable<'static> {
        Uncacheable(self.uncacheable.words())
    }

    pub(super) fn count(self, what: Count) {
        self.counters.add(what as usize, 1);
    }
}
