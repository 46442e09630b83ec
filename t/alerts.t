#!/usr/bin/perl

# Each rule of nginx-conf/alerts.yml fires for the trouble that it names, and none for a healthy node.
# The series are made up here; status.t checks their names against what nginx exports.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use File::Temp 'tempdir';
use List::Util 'pairmap';
use Test::More;

# The values are a sample a minute, in promtool's notation: start+step x count.
my %healthy = (
	'origin_requests_total{class="2xx"}' => '0+100x200',
	'origin_requests_total{class="5xx"}' => '0+1x200',
	'origin_failing' => '0x200',
	'origin_latency_seconds_bucket{le="1"}' => '0+100x200',
	'origin_latency_seconds_bucket{le="5"}' => '0+100x200',
	'origin_latency_seconds_bucket{le="+Inf"}' => '0+100x200',
	'sent_bytes_total{source="cache"}' => '0+900x200',
	'sent_bytes_total{source="origin"}' => '0+100x200',
	'zone_limited{limit="keys_zone"}' => '0x200',
	'zone_limited{limit="max_size"}' => '1x200',
	'zone_limited{limit="min_free"}' => '0x200',
	'zone_eviction_age_seconds' => '86400x200',
	'zone_free_bytes' => '1e11x200',
	'zone_filesystem_bytes' => '1e12x200',
	'disk_state{disk="a",state="up"}' => '1x200',
	'disk_state{disk="b",state="out"}' => '0x200',
	'disk_state{disk="b",state="full"}' => '0x200',
	'disk_latency_p50_seconds' => '0.01x200',
	'disk_damaged_total' => '3x200',
	'slices_broken_off_total' => '3x200',
	'purge_requests_total{result="refused"}' => '3x200',
	'ledger_folded_records_total' => '3x200',
	'purge_redis_connected' => '1x200',
	'purge_redis_lag_seconds' => '0x200',
	'purge_redis_unpublished' => '0x200',
	'upstream_peers{state="failed"}' => '0x200',
	'series_redis_errors_total' => '3x200',
);

# The alert that must fire alone, and how the node differs from a healthy one.
my @cases = (
	[''],
	['', 'zone_free_bytes' => '1e6x200', 'zone_limited{limit="min_free"}' => '1x200'],
	['', 'zone_eviction_age_seconds' => '60x200', 'zone_limited{limit="max_size"}' => '0x200'],
	[CacheOriginFailing => 'origin_requests_total{class="5xx"}' => '0+50x200'],
	[CacheOriginSlow => 'origin_latency_seconds_bucket{le="1"}' => '0+10x200'],
	[CacheHitRatioFell => 'sent_bytes_total{source="cache"}' => '0+900x140 126000x60'],
	[CacheIndexFull => 'zone_limited{limit="keys_zone"}' => '1x200', 'zone_limited{limit="max_size"}' => '0x200'],
	[CacheEvictingYoungEntries => 'zone_eviction_age_seconds' => '60x200'],
	[CacheSpaceLow => 'zone_free_bytes' => '1e6x200'],
	[CacheDiskOut => 'disk_state{disk="b",state="out"}' => '1x200'],
	[CacheDiskFull => 'disk_state{disk="b",state="full"}' => '1x200'],
	[CacheDiskSlow => 'disk_latency_p50_seconds' => '0.5x200'],
	[CacheDiskDamaged => 'disk_damaged_total' => '0+1x200'],
	[CachePoolHasNoDisk => 'disk_state{disk="a",state="up"}' => '0x200'],
	[CacheDownloadsBrokenOff => 'slices_broken_off_total' => '0+5x200'],
	[CachePurgesRefused => 'purge_requests_total{result="refused"}' => '0+1x200'],
	[CacheLedgerFolding => 'ledger_folded_records_total' => '0+1x200'],
	[CachePurgesNotSpreading => 'purge_redis_connected' => '0x200'],
	[CachePeerFailed => 'upstream_peers{state="failed"}' => '1x200'],
	[CacheSeriesRedisErrors => 'series_redis_errors_total' => '0+1x200'],
);

my ($promtool, $dir) = (need('promtool'), tempdir(CLEANUP => 1));

for my $case (@cases) {
	my ($alert, %changes) = @$case;
	my %node = (%healthy, %changes);
	my $series = join '', pairmap { "    - { series: 'cache_director_$a', values: '$b' }\n" } %node;
	my $firing = $alert ? qq({ labels: '{alertname="$alert"}', value: 1 }) : '';
	my $test = <<"EOF";
rule_files: [$Director::ROOT/nginx-conf/alerts.yml]
evaluation_interval: 5m
tests:
  - interval: 1m
    input_series:
$series
    promql_expr_test:
    - expr: count by (alertname) (ALERTS{alertstate="firing"})
      eval_time: 200m
      exp_samples: [$firing]
EOF
	open my $file, '>', "$dir/rules.yml" or die "cannot write the test: $!";
	print {$file} $test;
	close $file;
	open my $run, '-|', "$promtool test rules $dir/rules.yml 2>&1" or die "cannot run promtool: $!";
	my $output = do { local $/ = undef; <$run> };
	close $run;
	like($output, qr/SUCCESS/, $alert || join ' ', 'no alert for a healthy node', sort keys %changes);
}

open my $rules, '<', "$Director::ROOT/nginx-conf/alerts.yml" or die "cannot read the rules: $!";
my @names = map { /- alert: (\w+)/ } <$rules>;
close $rules;
is_deeply([sort grep { $_ } map { $_->[0] } @cases], [sort @names], 'every rule has a case');

done_testing();
