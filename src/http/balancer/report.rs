//! What the status page says of `consistent_hash` upstreams.
//!
//! Counts are sums over all workers. Without `zone`, states are those of the worker that answers.

use serde::Serialize;

use super::Balancer;
use super::method::{ConsistentHash, Table};
use crate::nginx::upstream::{BalancedUpstream, Tier};
use crate::nginx::{Request, Result, Text};
use crate::policy::balancer::{PeerState, Route};
use crate::policy::placement::KeyHash;

#[derive(Serialize)]
pub struct UpstreamReport {
    pub name: String,
    pub bound_percent: Option<u32>,
    pub rampup_seconds: f64,
    /// Whether the upstream has a `zone`.
    pub shared: bool,
    pub servers: Vec<ServerReport>,
}

/// One name on a `server` line.
#[derive(Serialize)]
pub struct ServerReport {
    pub name: String,
    /// Tries sent to it, failovers and spills included.
    pub requests: u64,
    /// Those that came because an earlier peer had failed or was ramping up.
    pub failovers: u64,
    /// Those that came because an earlier peer was at the bound or at `max_conns`.
    pub spills: u64,
    pub peers: Vec<PeerReport>,
}

#[derive(Serialize)]
pub struct PeerReport {
    pub server: String,
    pub address: String,
    /// `up`, `ramping`, `full`, `failed` or `down`.
    pub state: &'static str,
    pub weight: u32,
    pub backup: bool,
    pub active: u64,
}

/// A key's order in one upstream.
#[derive(Serialize)]
pub struct PeerOrder {
    pub name: String,
    pub key: String,
    pub order: Vec<PeerReport>,
}

pub fn report(request: &Request) -> Vec<UpstreamReport> {
    request.main::<Balancer>().iter().filter_map(|balanced| report_upstream(balanced)).collect()
}

fn report_upstream(balanced: &BalancedUpstream<ConsistentHash>) -> Option<UpstreamReport> {
    let method = &balanced.method;
    let route_counters = method.route_counters.get()?;
    let servers = route_counters.servers.iter().enumerate().map(|(row, name)| {
        let [home, failovers, spills] = [Route::Home, Route::Failover, Route::Spill]
            .map(|route| route_counters.total(row, route));
        let (name, requests) = (Text(name).to_string(), home + failovers + spills);
        ServerReport { name, requests, failovers, spills, peers: Vec::new() }
    });
    let mut servers: Vec<_> = servers.collect();
    balanced.inspect(|tier| {
        for (index, row) in tier.table.rows.iter().enumerate() {
            if let Some(row) = *row {
                servers[row].peers.push(report_peer(method, tier, index));
            }
        }
    });
    Some(UpstreamReport {
        name: Text(balanced.upstream.name()).to_string(),
        bound_percent: method.rules.bound,
        rampup_seconds: method.rules.rampup as f64 / 1000.0,
        shared: balanced.upstream.has_zone(),
        servers,
    })
}

/// The order in which each upstream tries its peers for this key, backups last.
pub fn explain(request: &Request, key: &[u8]) -> Vec<PeerOrder> {
    request.main::<Balancer>().iter().map(|balanced| order(balanced, key)).collect()
}

/// The order for the request's own key in the upstream of this name, if it has `consistent_hash`.
pub fn explain_request(request: &Request, name: &[u8]) -> Result<Option<PeerOrder>> {
    let mut all = request.main::<Balancer>().iter();
    let found = all.find(|balanced| balanced.upstream.name().eq_ignore_ascii_case(name));
    found.map(|balanced| Ok(order(balanced, balanced.method.key.evaluate(request)?))).transpose()
}

fn order(balanced: &BalancedUpstream<ConsistentHash>, key: &[u8]) -> PeerOrder {
    let (hash, method, mut order) = (KeyHash::of(key), &balanced.method, Vec::new());
    balanced.inspect(|tier| {
        order.extend(tier.table.layout.order(hash).map(|it| report_peer(method, tier, it)));
    });
    PeerOrder {
        name: Text(balanced.upstream.name()).to_string(),
        key: Text(key).to_string(),
        order,
    }
}

fn report_peer(method: &ConsistentHash, tier: &Tier<Table>, index: usize) -> PeerReport {
    let peer = &tier.peers[index];
    PeerReport {
        server: Text(peer.server()).to_string(),
        address: Text(peer.address()).to_string(),
        state: match method.state(tier, index) {
            PeerState::Up if peer.has_failed() && !tier.is_single => "failed",
            PeerState::Up => "up",
            PeerState::Returned(_) => "ramping",
            PeerState::Full => "full",
            PeerState::Failed => "failed",
            PeerState::Down => "down",
        },
        weight: peer.weight(),
        backup: tier.is_backup,
        active: peer.active(),
    }
}
