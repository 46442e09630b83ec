//! nginx's file cache: its zones, entries and files, and the lookups that features take part in.

pub mod dry_run;
mod entry;
pub mod file;
mod lock;
pub mod lookup;
mod outcome;
mod zone;

pub use self::entry::{CacheStatus, Entry};
pub use self::outcome::CacheOutcome;
pub use self::zone::Zone;
