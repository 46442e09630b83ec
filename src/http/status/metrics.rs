//! The status report as Prometheus metrics. Their names and labels are part of the interface.

use super::report::Report;
use super::traffic::report::ServerReport;
use super::zones::CacheZoneReport;
use crate::http::{balancer, collapse, disks, memory, purge, rfc9111, series, slice};
use crate::policy::status::exposition::{Exposition, Histogram};
use crate::policy::status::origin::LATENCY_BOUNDS;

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
    report.traffic.servers.iter().for_each(|it| traffic(out, it));
    report.cache_zones.iter().for_each(|it| cache_zone(out, it));
    report.memory_zones.iter().for_each(|it| memory_zone(out, it));
    report.collapse.iter().for_each(|it| collapsing(out, it));
    report.rfc9111.iter().for_each(|it| rules(out, it));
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

fn traffic(out: &mut Exposition, server: &ServerReport) {
    let (name, origin) = (("server_name", server.name.as_str()), &server.origin);
    for (outcome, &count) in &server.outcomes {
        samples! { out, &[name, ("outcome", outcome)],
            "requests_total" = count, "Requests to cached locations, by how they were answered.";
        }
    }
    for (source, bytes) in [("cache", server.hit_bytes), ("origin", server.origin_bytes)] {
        samples! { out, &[name, ("source", source)],
            "sent_bytes_total" = bytes, "Body bytes sent to clients, by where they came from.";
        }
    }
    for (reason, &count) in &server.not_stored {
        samples! { out, &[name, ("reason", reason)],
            "not_stored_total" = count, "Responses from the origin that were not stored.";
        }
    }
    for (class, &count) in &origin.answers {
        samples! { out, &[name, ("class", class)],
            "origin_requests_total" = count, "Requests to the origin, by the class of its answer.";
        }
    }
    samples! { out, &[name],
        "collapsed_requests_total" = server.collapsed, "Requests answered by another's fetch.";
        "memory_requests_total" = server.memory, "Requests answered from memory.";
        "origin_received_bytes_total" = origin.received_bytes, "Bytes received from the origin.";
        "origin_failing" = origin.state == "failing", "1 if the last three requests to the origin failed.";
    }
    let bounds = &LATENCY_BOUNDS.map(|millis| millis as f64 / 1000.0);
    let latency =
        Histogram { bounds, counts: &origin.latency.buckets, sum: origin.latency.sum_seconds };
    out.add_histogram(
        "origin_latency_seconds",
        "The wait for the origin's header.",
        &[name],
        latency,
    );
}

fn cache_zone(out: &mut Exposition, zone: &CacheZoneReport) {
    let name = ("zone", zone.name.as_str());
    samples! { out, &[name],
        "zone_used_bytes" = zone.used_bytes, "What the cache zone holds.";
        "zone_capacity_bytes" = zone.capacity_bytes, "The zone's max_size.";
        "zone_free_bytes" = zone.free_bytes, "The free space of the zone's file system.";
        "zone_filesystem_bytes" = zone.total_bytes, "The size of the zone's file system.";
        "zone_entries" = zone.entries, "Entries in the keys_zone.";
        "zone_capacity_entries" = zone.capacity_entries, "Entries that the keys_zone can hold.";
        "zone_eviction_age_seconds" = zone.eviction_age_seconds, "The idle time of the next entry to go.";
    }
    for limit in ["max_size", "keys_zone", "min_free"] {
        samples! { out, &[name, ("limit", limit)],
            "zone_limited" = zone.limited_by == Some(limit), "1 for the limit that forces entries out.";
        }
    }
}

fn memory_zone(out: &mut Exposition, zone: &memory::report::ZoneReport) {
    samples! { out, &[("zone", &zone.name)],
        "memory_entries" = zone.entries, "Copies in the memory zone.";
        "memory_used_bytes" = zone.used_bytes, "What the copies take.";
        "memory_capacity_bytes" = zone.capacity_bytes, "What the memory zone can hold.";
        "memory_hits_total" = zone.hits, "Lookups answered from the memory zone.";
        "memory_misses_total" = zone.misses, "Lookups that went on to the disk.";
        "memory_stored_total" = zone.stored, "Copies made.";
        "memory_evicted_total" = zone.evicted, "Copies that made way for others.";
        "memory_outdated_total" = zone.outdated, "Copies whose entry had changed or gone.";
    }
}

fn collapsing(out: &mut Exposition, collapse: &collapse::report::CollapseReport) {
    samples! { out, &[],
        "collapse_fetches_saved_total" = collapse.fetches_saved, "Lookups that shared a fetch.";
        "collapse_passed_total" = collapse.passed, "Misses that went to the origin alone.";
        "collapse_resumed_total" = collapse.resumed, "Responses that went on from a new fetch.";
        "collapse_failed_total" = collapse.failed, "Requests whose shared fetches all failed.";
    }
}

fn rules(out: &mut Exposition, rules: &rfc9111::report::Rfc9111Report) {
    samples! { out, &[],
        "rfc9111_refused_total" = rules.refused, "Responses that the rules kept out of the cache.";
        "rfc9111_heuristic_total" = rules.heuristic, "Responses given a heuristic lifetime.";
        "rfc9111_invalidations_total" = rules.invalidations, "URLs and groups invalidated.";
        "rfc9111_stale_forbidden_total" = rules.stale_forbidden, "Stale responses withheld.";
    }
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
        "disk_draining" = disk.draining, "1 while the disk hands its entries over.";
        "disk_moved_in_total" = disk.moved_in, "Entries moved to the disk from others.";
        "disk_moved_out_total" = disk.moved_out, "Entries moved from the disk to others.";
        "disk_damaged_total" = disk.damaged, "Files that failed their checksum.";
        "disk_latency_p50_seconds" = disk.latency_ms.as_ref().map(|it| it.p50 / 1000.0), "The median of recent reads and probes.";
        "disk_latency_p99_seconds" = disk.latency_ms.as_ref().map(|it| it.p99 / 1000.0), "Their 99th percentile.";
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
            "purge_redis_catching_up" = redis.catching_up, "1 until missed purges have been read.";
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
