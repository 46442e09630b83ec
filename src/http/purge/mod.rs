//! Revisions and purge: a ledger that hits are checked against, and the PURGE that adds to it.
//!
//! - `settings` and `zone` read the directives; `guide` checks hits; `handler` and `reply` answer.
//! - `desk` hands purges to a thread, the `keeper`, which works on the state file through `store`.
//! - `publish` and `follow` share purges through Redis.

mod desk;
mod follow;
mod guide;
mod handler;
mod keeper;
mod publish;
mod reply;
pub mod report;
mod settings;
mod store;
mod zone;

use self::guide::{Checker, Memo};
use self::settings::Settings;
use self::zone::Zone;
use crate::nginx::cache::lookup;
use crate::nginx::http::filter::HeaderFilter;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature};

pub struct Purge;

impl Feature for Purge {
    type Main = Vec<&'static Zone>;
    type Server = ();
    type Location = Settings;
    type State = Memo;

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"cache_revision_zone", Context::Http, zone::declare).arguments(1, 4),
        Directive::new(c"cache_revision", Context::Inherited, settings::revision).arguments(1, 2),
        Directive::new(c"cache_purge_allow", Context::Inherited, settings::allow),
        Directive::new(c"cache_purge_methods", Context::Inherited, settings::methods),
        Directive::new(c"cache_pass_tags", Context::Inherited, settings::pass_tags).arguments(1, 1),
    ];

    const HEADER_FILTER: Option<HeaderFilter> = Some(guide::hide_tags);

    fn parsed(conf: &mut Conf) -> ConfResult {
        let caches = conf.cache_zones();
        conf.main::<Self>().iter().try_for_each(|zone| zone.check(&caches))
    }

    fn merge(conf: &mut Conf, parent: &Settings, child: &mut Settings) -> ConfResult {
        child.inherit(parent);
        if let Some(checker) = child.checker() {
            lookup::enlist(conf, checker);
        }
        Ok(())
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        if !conf.main::<Self>().is_empty() || super::fanout::is_used(conf) {
            conf.add_precontent_handler::<handler::Gate>()?;
        }
        conf.add_variable("cache_revision", Checker::variable)
    }

    fn start_worker(zones: &'static Self::Main) {
        zones.iter().for_each(|zone| zone.start());
    }
}
