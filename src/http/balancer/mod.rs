//! `consistent_hash`: an upstream's peers are tried in the order that the key gives them.

mod method;
pub mod report;

use std::time::Duration;

use self::method::{ConsistentHash, Tally};
use crate::nginx::core::parameters::parse_last_wins;
use crate::nginx::event::timer;
use crate::nginx::upstream::BalancedUpstream;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature, Text};
use crate::policy::balance::Rules;

/// How often an idle worker looks for addresses that `resolve` has added.
const NEWCOMER_INTERVAL: Duration = Duration::from_millis(500);

pub struct Balancer;

impl Feature for Balancer {
    type Main = Vec<&'static BalancedUpstream<ConsistentHash>>;
    type Server = Option<&'static BalancedUpstream<ConsistentHash>>;
    type Location = ();
    type State = ();

    const DIRECTIVES: &'static [Directive] =
        &[Directive::new(c"consistent_hash", Context::Upstream, read_method).arguments(1, 3)];

    fn parsed(conf: &mut Conf) -> ConfResult {
        for balanced in conf.main::<Self>().clone() {
            if balanced.is_replaced() {
                let name = Text(balanced.upstream.name());
                return Err(balanced.method.place.error(format!(
                    "upstream \"{name}\" has another balancing method after \"consistent_hash\", \
                     keep one of them"
                )));
            }
            let tally = Tally::new(conf, balanced.upstream)?;
            balanced.method.tally.get_or_init(|| tally);
        }
        Ok(())
    }

    fn start_worker(main: &'static Self::Main) {
        for &balanced in main {
            if balanced.method.rules.rampup > 0 && balanced.upstream.has_zone() {
                timer::every(NEWCOMER_INTERVAL, || balanced.inspect(|_| {}));
            }
        }
    }
}

fn read_method(conf: &mut Conf) -> ConfResult {
    let is_set = conf.server::<Balancer>().is_some();
    conf.once(is_set)?;
    let words = conf.arguments();
    let usage = "bound=PERCENT or rampup=TIME";
    let [bound, rampup] = parse_last_wins(&words[1..], ["bound=", "rampup="], usage)?;
    let rules = Rules {
        bound: bound.map(|it| it.number("bound", 100..=100_000)).transpose()?.map(|n| n as u32),
        rampup: rampup.map_or(Ok(Duration::ZERO), |it| it.duration("rampup"))?.as_millis() as u64,
    };
    let key = words[0];
    if key.value_of("bound").or(key.value_of("rampup")).is_some() {
        return Err(key.invalid("key", "a key such as $uri before the parameters"));
    }

    let method = ConsistentHash::new(conf.complex_value(key)?, rules, conf.position());
    let balanced = conf.set_method(method)?.ok_or_else(|| {
        String::from(
            "\"consistent_hash\" follows \"keepalive\", \"sticky\" or another balancing method, \
             make it the block's first directive and its only method",
        )
    })?;
    conf.main::<Balancer>().push(balanced);
    Ok(())
}
