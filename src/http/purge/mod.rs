//! Purging: the PURGE handler, and the check of every cache hit against the ledger.
//!
//! - `config` reads the directives, and `zone` holds what belongs to one `cache_revision_zone`.
//! - `guide` checks hits. `handler` and `reply` answer PURGE.
//! - `journal_client` hands purges to a thread, `journal_writer`, which writes the `state_file`.
//! - `publisher` and `follower` share purges with other nodes through Redis.
//! - `counters` and `report` feed the status page.

mod config;
mod counters;
mod follower;
mod guide;
mod handler;
mod journal_client;
mod journal_writer;
mod publisher;
mod reply;
pub mod report;
mod state_file;
mod zone;

use self::PurgeModule as Purge;
use self::config::LocationConf;
use self::guide::{Checker, Memo};
use self::zone::RevisionZone;
use crate::nginx::cache::lookup;
use crate::nginx::http::filter::HeaderFilter;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature};

pub struct PurgeModule;

impl Feature for PurgeModule {
    type Main = Vec<&'static RevisionZone>;
    type Server = ();
    type Location = LocationConf;
    type State = Memo;

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"cache_revision_zone", Context::Http, config::revision_zone)
            .arguments(1, 4),
        Directive::new(c"cache_revision", Context::Inherited, config::revision).arguments(1, 2),
        Directive::new(c"cache_purge_allow", Context::Inherited, config::allow),
        Directive::new(c"cache_purge_methods", Context::Inherited, config::methods),
        Directive::new(c"cache_pass_tags", Context::Inherited, config::pass_tags).arguments(1, 1),
    ];

    const HEADER_FILTER: Option<HeaderFilter> = Some(guide::hide_tags);

    fn parsed(conf: &mut Conf) -> ConfResult {
        let caches = conf.cache_zones();
        conf.main::<Self>().iter().try_for_each(|zone| zone.check(&caches))
    }

    fn merge(conf: &mut Conf, parent: &LocationConf, child: &mut LocationConf) -> ConfResult {
        child.inherit(parent);
        if let Some(checker) = child.checker() {
            lookup::register_purges(conf, checker);
        }
        Ok(())
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        if !conf.main::<Self>().is_empty() || super::fanout::is_used(conf) {
            conf.add_precontent_handler::<handler::MethodCheck>()?;
        }
        conf.add_variable("cache_revision", Checker::variable)
    }

    fn start_worker(zones: &'static Self::Main) {
        zones.iter().for_each(|zone| zone.start());
    }
}
