//! The former names of what is now in `purge`, for the files that still import them.

pub mod check {
    pub use crate::policy::purge::check::{CheckFor as Occasion, PurgeState as Standing};
}

pub mod subject {
    pub use crate::policy::purge::key::PurgeKey as Key;
}

pub mod tags {
    pub use crate::policy::purge::tags::TagSyntax as Syntax;
}

use self::check::{Occasion, Standing};
use self::subject::Key;

#[allow(non_upper_case_globals)]
impl Occasion {
    pub const Use: Self = Self::Serving;
    pub const Renewal: Self = Self::Revalidation;
}

impl Key<'_> {
    #[inline]
    pub fn turn(&self) -> u64 {
        self.rollout_hash()
    }
}

impl super::purge::ledger::Ledger<'_> {
    #[inline]
    pub fn stamp(&self) -> u64 {
        self.seq()
    }

    #[inline]
    pub fn glance(&self, entry_seq: u64, wall_millis: u64) -> Option<Standing> {
        self.state_by_seq(entry_seq, wall_millis)
    }

    #[inline]
    pub fn judge<'h>(
        &self,
        key: &Key,
        entry_seq: u64,
        headers: impl IntoIterator<Item = (&'h [u8], &'h [u8])>,
        purpose: Occasion,
        wall_millis: u64,
    ) -> Standing {
        self.state(key, entry_seq, headers, purpose, wall_millis)
    }
}
