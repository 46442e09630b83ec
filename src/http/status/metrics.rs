//! The status report as Prometheus metrics. Their names and labels are part of the interface.

use super::report::Report;
use crate::http::{balancer, disks, purge, series, slice};
use crate::policy::status::exposition::Exposition;

/// Adds a sample for each `"name" = value, "help";` that has a value.
macro_rules! samples {
    ($out:ident, $labels:expr, $($name:literal = $value:expr, $help:literal;)+) => {
        $(if let Some(value) = Value::number($value) {
            $out.add($name, $help, $labels, value);
        })+
    };
}

trait Value {
    fn number(self) -> Option<f64>;
}

impl Value for f64 {
    fn number(self) -> Option<f64> {
        Some(self)
    }
}

impl Value for u64 {
    fn number(self) -> Option<f64> {
        Some(self as f64)
    }
}

impl Value for bool {
    fn number(self) -> Option<f64> {
        Some(u8::from(self).into())
    }
}

impl<T: Value> Value for Option<T> {
    fn number(self) -> Option<f64> {
        self?.number()
    }
}

pub fn render(report: &Report) -> String {
    let out = &mut Exposition::default();
    samples! { out, &[("version", report.version), ("nginx", report.nginx)],
        "build_info" = true, "The versions of the module and of nginx.";
    }
    for pool in &report.pools {
        pool.disks.iter().for_each(|it| disk(out, &pool.name, it));
    }
    report.slices.iter().for_each(|it| slices(out, it));
    report.revision_zones.iter().for_each(|it| revision_zone(out, it));
    for upstream in &report.upstreams {
        upstream.servers.iter().for_each(|it| server(out, &upstream.name, it));
    }
    for class in &report.user_classes {
        samples! { out, &[("class", class.name)],
            "user_class_requests_total" = class.requests, "Requests that were given this class.";
        }
    }
    report.series_zones.iter().for_each(|it| series_zone(out, it));
    out.to_string()
}

fn disk(out: &mut Exposition, pool: &str, disk: &disks::report::DiskReport) {
    let [pool, name] = [("pool", pool), ("disk", &disk.name)];
    for state in ["up", "full", "out", "down"] {
        samples! { out, &[pool, name, ("state", state)],
            "disk_state" = disk.state == state, "1 for the state that the disk is in.";
        }
    }
    samples! { out, &[pool, name],
        "disk_state_timestamp_seconds" = disk.since, "When the disk entered its state.";
        "disk_used_bytes" = disk.used_bytes, "What the disk's cache holds.";
        "disk_capacity_bytes" = disk.capacity_bytes, "The max_size of the disk's cache.";
        "disk_hits_total" = disk.hits, "Responses and slices read from the disk.";
        "disk_misses_total" = disk.misses, "Lookups on the disk that went to the origin.";
        "disk_served_bytes_total" = disk.served_bytes, "The size of the bodies that hits found.";
        "disk_stored_bytes_total" = disk.stored_bytes, "The size of the bodies written.";
        "disk_errors_total" = disk.errors, "Reads and writes that failed for a request.";
    }
}

fn slices(out: &mut Exposition, slices: &slice::report::SliceReport) {
    samples! { out, &[],
        "slices_prefetched_total" = slices.prefetched, "Slices fetched ahead of the client.";
        "slices_healed_total" = slices.healed, "Cached slices refetched as outdated or wrong.";
        "slices_resumed_total" = slices.resumed, "Slices asked for again after a failed fetch.";
        "slices_broken_off_total" = slices.broken_off, "Sliced responses that were broken off.";
    }
}

fn revision_zone(out: &mut Exposition, zone: &purge::report::ZoneReport) {
    let name = ("zone", zone.name.as_str());
    samples! { out, &[name],
        "ledger_records" = zone.records, "Records in the purge ledger.";
        "ledger_capacity_records" = zone.capacity_records, "Records that the ledger can hold.";
        "ledger_folded_records_total" = zone.folded, "Records folded into coarser ones.";
        "purges_in_progress" = zone.in_progress.len() as u64, "Gradual purges under way, up to 32.";
    }
    let results = [
        ("accepted", zone.accepted),
        ("refused", zone.refused),
        ("forbidden", zone.forbidden),
        ("malformed", zone.malformed),
    ];
    for (result, count) in results {
        samples! { out, &[name, ("result", result)],
            "purge_requests_total" = count, "Purge requests, by their result.";
        }
    }
    for (mode, count) in [("hard", zone.discarded), ("soft", zone.expired)] {
        samples! { out, &[name, ("mode", mode)],
            "purged_entries_total" = count, "Cache entries that a purge discarded or expired.";
        }
    }
    for purge in &zone.in_progress {
        let revision = purge.revision.to_string();
        samples! { out, &[name, ("revision", &revision), ("purged", &purge.purged)],
            "purge_progress_ratio" = purge.percent / 100.0, "How far a gradual purge has come.";
            "purge_completion_timestamp_seconds" = purge.completes, "When a gradual purge ends.";
        }
    }
    if let Some(redis) = &zone.redis {
        samples! { out, &[name],
            "purge_redis_connected" = redis.connected, "1 while the zone follows its stream.";
            "purge_redis_lag_seconds" = redis.lag_seconds, "How far behind the stream the zone is.";
            "purge_redis_unpublished" = redis.unpublished, "Purges that Redis does not have yet.";
            "purge_redis_received_total" = redis.received, "Purges that came from other nodes.";
            "purge_redis_gaps_total" = redis.gaps, "Gaps in the stream, which purge everything.";
        }
    }
}

fn server(out: &mut Exposition, upstream: &str, server: &balancer::report::ServerReport) {
    let [upstream, name] = [("upstream", upstream), ("server", &server.name)];
    let active: u64 = server.peers.iter().map(|peer| peer.active).sum();
    samples! { out, &[upstream, name],
        "upstream_requests_total" = server.requests, "Tries sent to the server.";
        "upstream_failovers_total" = server.failovers, "Tries taken over from a failed peer.";
        "upstream_spills_total" = server.spills, "Tries taken over from a busy peer.";
        "upstream_active_requests" = active, "Tries under way.";
    }
    for state in ["up", "ramping", "full", "failed", "down"] {
        let count = server.peers.iter().filter(|peer| peer.state == state).count();
        samples! { out, &[upstream, name, ("state", state)],
            "upstream_peers" = count as u64, "The server's addresses that are in this state.";
        }
    }
}

fn series_zone(out: &mut Exposition, zone: &series::report::ZoneReport) {
    samples! { out, &[("zone", &zone.name)],
        "series_blocks" = zone.blocks, "Blocks in the zone.";
        "series_used_bytes" = zone.used_bytes, "What the blocks take.";
        "series_capacity_bytes" = zone.capacity_bytes, "What the zone can hold.";
        "series_hits_total" = zone.hits, "Requests answered from the zone alone.";
        "series_misses_total" = zone.misses, "Requests that waited for a block.";
        "series_redis_queries_total" = zone.redis_queries, "Queries sent to Redis.";
        "series_redis_errors_total" = zone.redis_errors, "Queries that failed.";
        "series_skipped_members_total" = zone.skipped_members, "Members that were not JSON.";
        "series_evicted_blocks_total" = zone.evicted_blocks, "Blocks dropped to make room.";
        "series_uncached_blocks_total" = zone.uncached_blocks, "Blocks too large to keep.";
    }
}
