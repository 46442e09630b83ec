//! Reads `consistent_hash`, and checks its upstream once the whole block has been read.

use std::time::Duration;

use super::Balancer;
use super::method::{ConsistentHash, RouteCounters};
use crate::nginx::core::parameters::parse_last_wins;
use crate::nginx::{Conf, ConfResult, Text};
use crate::policy::balancer::Rules;

pub(super) fn read_method(conf: &mut Conf) -> ConfResult {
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
    let balanced = conf.set_method(method)?.ok_or(
        "\"consistent_hash\" follows \"keepalive\", \"sticky\" or another balancing method, \
             make it the block's first directive and its only method",
    )?;
    conf.main::<Balancer>().push(balanced);
    Ok(())
}

pub(super) fn complete(conf: &mut Conf) -> ConfResult {
    for balanced in conf.main::<Balancer>().clone() {
        if balanced.is_replaced() {
            let name = Text(balanced.upstream.name());
            return Err(balanced.method.place.error(format!(
                "upstream \"{name}\" has another balancing method after \"consistent_hash\", \
                     keep one of them"
            )));
        }
        let route_counters = RouteCounters::new(conf, balanced.upstream)?;
        balanced.method.route_counters.get_or_init(|| route_counters);
    }
    Ok(())
}
