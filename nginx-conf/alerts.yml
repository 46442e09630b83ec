# Prometheus alert rules for cache-director. Name this file in `rule_files`, and scrape with:
#
#   scrape_configs:
#     - job_name: cache-director
#       metrics_path: /status
#       params: { format: [prometheus] }
#       static_configs: [{ targets: ["127.0.0.1:8081"] }]

groups:
  - name: cache-director
    rules:
      - alert: CacheOriginFailing
        expr: >-
          sum without (class) (rate(cache_director_origin_requests_total{class=~"5xx|none"}[5m]))
          / sum without (class) (rate(cache_director_origin_requests_total[5m])) > 0.1
          or cache_director_origin_failing == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The origin of {{ $labels.server_name }} fails requests from {{ $labels.instance }}."

      - alert: CacheOriginSlow
        expr: histogram_quantile(0.9, rate(cache_director_origin_latency_seconds_bucket[5m])) > 2.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The origin of {{ $labels.server_name }} is slow to answer {{ $labels.instance }}."

      # Under half of the share of bytes that the cache served in the last day.
      - alert: CacheHitRatioFell
        expr: >-
          sum without (source) (rate(cache_director_sent_bytes_total{source="cache"}[15m]))
          / sum without (source) (rate(cache_director_sent_bytes_total[15m]))
          < sum without (source) (rate(cache_director_sent_bytes_total{source="cache"}[1d]))
          / sum without (source) (rate(cache_director_sent_bytes_total[1d])) / 2
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server_name }} on {{ $labels.instance }} misses far more than usual; see the missed keys."

      - alert: CacheIndexFull
        expr: cache_director_zone_limited{limit="keys_zone"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The keys_zone of {{ $labels.zone }} on {{ $labels.instance }} is full; enlarge it."

      - alert: CacheEvictingYoungEntries
        expr: >-
          cache_director_zone_eviction_age_seconds < 3600
          and ignoring (limit) cache_director_zone_limited == 1
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "Zone {{ $labels.zone }} on {{ $labels.instance }} evicts what was used within the hour."

      - alert: CacheSpaceLow
        expr: >-
          cache_director_zone_free_bytes < 2 ^ 30
          and cache_director_zone_free_bytes / cache_director_zone_filesystem_bytes < 0.03
          unless ignoring (limit) cache_director_zone_limited{limit="min_free"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The disk of zone {{ $labels.zone }} on {{ $labels.instance }} is nearly full; lower its max_size."

      - alert: CacheDiskOut
        expr: cache_director_disk_state{state="out"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Disk {{ $labels.disk }} on {{ $labels.instance }} is out; the status page says why."

      - alert: CacheDiskSlow
        expr: cache_director_disk_latency_p50_seconds >= 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Disk {{ $labels.disk }} on {{ $labels.instance }} is slow; check it, and drain it if it is failing."

      - alert: CacheDiskDamaged
        expr: increase(cache_director_disk_damaged_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Files on disk {{ $labels.disk }} of {{ $labels.instance }} fail their checksums; check it."

      - alert: CacheDiskFull
        expr: cache_director_disk_state{state="full"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Disk {{ $labels.disk }} on {{ $labels.instance }} is full; lower its max_size."

      - alert: CachePoolHasNoDisk
        expr: sum without (disk, state) (cache_director_disk_state{state="up"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} can store nothing."

      - alert: CacheDownloadsBrokenOff
        expr: increase(cache_director_slices_broken_off_total[10m]) > 10
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is breaking off sliced downloads; see its error log."

      - alert: CachePurgesRefused
        expr: increase(cache_director_purge_requests_total{result="refused"}[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Zone {{ $labels.zone }} on {{ $labels.instance }} refused a purge; see the error log."

      - alert: CacheLedgerFolding
        expr: increase(cache_director_ledger_folded_records_total[1h]) > 0
        labels: { severity: info }
        annotations:
          summary: "Zone {{ $labels.zone }} on {{ $labels.instance }} purges more than was asked; enlarge it."

      - alert: CachePurgesNotSpreading
        expr: >-
          cache_director_purge_redis_connected == 0
          or cache_director_purge_redis_lag_seconds > 10
          or cache_director_purge_redis_unpublished > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Zone {{ $labels.zone }} on {{ $labels.instance }} is out of step with Redis."

      - alert: CachePeerFailed
        expr: cache_director_upstream_peers{state="failed"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} of upstream {{ $labels.upstream }} fails from {{ $labels.instance }}."

      - alert: CacheSeriesRedisErrors
        expr: rate(cache_director_series_redis_errors_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Redis is failing series zone {{ $labels.zone }} on {{ $labels.instance }}."
