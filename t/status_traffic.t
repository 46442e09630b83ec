#!/usr/bin/perl

# What the status location says of any cached location: its origin, its savings, its keys and its size.
# Also $cache_hit_bytes and $cache_origin_bytes.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Origin;
use Status;
use Test::More;
use Test::Nginx;
use Time::HiRes 'sleep';

my $t = new_test()->plan(34);
my $dir = $t->testdir;
my $film = random_bytes(50_000, 'film');
my %headers = (cookie => 'Set-Cookie: a=1', private => 'Cache-Control: private', vary => 'Vary: *',
	expired => 'Expires: 0', stale => 'Cache-Control: max-age=1, stale-while-revalidate=600');

Origin->start($t, 8081, sub {
	my ($request) = @_;
	my ($name) = $request->{path} =~ m{(\w+)$};
	return reply(503, [], 'down') if -e "$dir/down";
	return ranged($request, ['ETag: "1"'], $film) if $name =~ /^film/;
	return reply(404, [], 'gone') if $name eq 'gone';
	sleep 0.3 if $name eq 'slow';
	return reply(200, [$headers{$name} // ()], 'x' x 100);
});

my $slice = $t->has_module('slice') ? 'slice' : 'cache_slice';
$t->write_file_expand('nginx.conf', <<'EOF' =~ s/%%SLICE%%/$slice/r)->run;
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    log_format bytes '$request_uri $upstream_cache_status $cache_hit_bytes $cache_origin_bytes';
    access_log %%TESTDIR%%/bytes.log bytes;
    proxy_cache_path %%TESTDIR%%/plain keys_zone=plain:1m;
    proxy_cache_path %%TESTDIR%%/small keys_zone=small:32k;
    cache_revision_zone site:1m;
    cache_memory_zone hot:1m;
    proxy_cache_valid 200 206 1h;
    proxy_cache_key $host$request_uri$slice_range;
    proxy_set_header Range $slice_range;

    server {
        listen 127.0.0.1:8080 reuseport;
        server_name localhost;
        location = /status { cache_director_status; }
        location /direct { proxy_pass http://127.0.0.1:8081; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name plain.example *.plain.example;
        proxy_cache plain;
        proxy_cache_bypass $arg_bypass;
        location / { proxy_pass http://127.0.0.1:8081; }
        location /small { proxy_cache small; proxy_pass http://127.0.0.1:8081; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name sliced.example;
        proxy_cache plain;
        cache_revision site;
        cache_purge_allow 127.0.0.1;
        location / { cache_slice 10000 prefetch=2; proxy_pass http://127.0.0.1:8081; }
        location /stock { %%SLICE%% 10000; proxy_pass http://127.0.0.1:8081; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name stale.example;
        proxy_cache plain;
        proxy_cache_background_update on;
        location / { proxy_pass http://127.0.0.1:8081; }
        location /hooked { cache_revision site; proxy_pass http://127.0.0.1:8081; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name crowd.example;
        proxy_cache plain;
        location / { cache_collapse on; proxy_pass http://127.0.0.1:8081; }
        location /memory { cache_memory hot; proxy_pass http://127.0.0.1:8081; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name dead.example;
        error_page 502 /sorry;
        location / { proxy_cache plain; proxy_pass http://127.0.0.1:8082; }
        location = /sorry { return 200 sorry; }
    }
}
EOF

sub get { my ($site, $target, @more) = @_; fetch($target, host => "$site.example", @more) }
sub server { (grep { $_->{name} eq "$_[0].example" } @{ status()->{servers} })[0] }
sub zone { (grep { $_->{name} eq $_[0] } @{ status()->{cache_zones} })[0] }
sub nonzero { my ($counts) = @_; +{ map { $_ => $counts->{$_} } grep { $counts->{$_} } keys %$counts } }

# A request is counted just after its client has the response.
sub settled {
	my ($site, $requests, $asked) = @_;
	my $has_come = eventually { my $it = server($site); $it->{requests} >= $requests && $it->{origin}{requests} >= $asked };
	diag "$site has not reached $requests requests and $asked for the origin" unless $has_come;
	return server($site);
}

sub logged_bytes {
	my ($site, $target, @headers) = @_;
	my $lines = sub { $t->read_file('bytes.log') =~ /^\Q$target\E (.*)/mg };
	my $before = () = $lines->();
	get($site, $target, headers => \@headers);
	return eventually { ($lines->())[$before] };
}

is_deeply([map { "$_->{name} $_->{origin}{state}" } @{ status()->{servers} }],
	[map { "$_.example unknown" } qw(crowd dead plain sliced stale)], 'the servers that have a cache');

get('plain', '/a') for 1 .. 6;
get('x1.plain', '/b') for 1 .. 3;
get('plain', '/a?bypass=1');
get('plain', '/a', method => 'POST', body => 'x');
get('plain', '/a', method => 'HEAD');
fetch('/direct');
my $plain = settled('plain', 12, 4);
is_deeply(nonzero($plain->{outcomes}), { hit => 8, miss => 2, bypass => 2 }, 'outcomes, with no pool');
is_deeply([@$plain{qw(hit_bytes origin_bytes)}], [700, 400], 'the bytes really sent');
is(sprintf('%.3f %.3f', @$plain{qw(hit_ratio byte_hit_ratio)}), '0.667 0.636', 'the ratios');
is_deeply([$plain->{origin}{state}, nonzero($plain->{origin}{answers})], ['up', { '2xx' => 4 }], 'the origin');
cmp_ok($plain->{origin}{received_bytes}, '>', 400, 'its bytes');
is_deeply([map { "$_->{count} $_->{key}" } @{ status()->{hot_keys} }],
	['6 plain.example/a', '2 x1.plain.example/b'], 'hot keys');

get('plain', '/slow');
cmp_ok(settled('plain', 13, 5)->{origin}{latency}{p99_seconds}, '>=', 0.5, 'latency');

get('plain', "/$_") for qw(cookie private vary expired gone), ('<b>/cookie') x 3;
is_deeply(nonzero(settled('plain', 21, 13)->{not_stored}),
	{ set_cookie => 4, cache_control => 1, vary => 1, expired => 1, no_lifetime => 1 }, 'why responses were not stored');
is_deeply([@{ status()->{missed_keys}[0] }{qw(key count status not_stored)}],
	['plain.example/<b>/cookie', 3, 200, 'set_cookie'], 'the key that misses most');
like(explained('http://plain.example:' . port(8080) . '/cookie')->{reasons}[1], qr/sets a cookie/, 'explain says so');
unlike(fetch('/status?format=prometheus')->{body}, qr/<b>|x1\.plain/, 'no label comes from a request');

for my $path (qw(/film /stock/film)) {
	is(logged_bytes('sliced', $path, 'Range: bytes=0-99'), 'MISS 0 100', "$path: a cold range");
	is(logged_bytes('sliced', $path), 'HIT 10000 40000', "$path: four slices of five from the origin");
	is(logged_bytes('sliced', $path, 'Range: bytes=9990-30009'), 'HIT 20020 0', "$path: a warm range");
}
my $sliced = settled('sliced', 6, 10);
is_deeply(nonzero($sliced->{outcomes}), { miss => 2, partial => 2, hit => 2 }, 'a download is one request');
is($sliced->{origin}{requests}, 10, 'and each slice one for the origin');
logged_bytes('sliced', '/film2', 'Range: bytes=20000-20000');
is(logged_bytes('sliced', '/film2', 'Range: bytes=19990-30004'), 'MISS 10000 15', 'a hit between two misses');

my @crowd = map { send_request('/slow', host => 'crowd.example') } 1 .. 5;
read_body($_) for @crowd;
my $crowd = settled('crowd', 5, 1);
ok($crowd->{origin}{requests} == 1 && $crowd->{collapsed} >= 1, 'collapsed requests');
ok(eventually { get('crowd', '/memory'); server('crowd')->{memory} }, 'hits in memory');

get('sliced', '/film', method => 'PURGE');
get('sliced', '/', method => 'PURGE', headers => ['Purge-Over: never']);
eventually { @{ status()->{recent_purges} } };
get('sliced', '/img/*', method => 'PURGE');
eventually { @{ status()->{recent_purges} } >= 2 };
like(join('|', map { "$_->{client} $_->{purged}" } @{ status()->{recent_purges} }),
	qr{^127\.0\.0\.1 [^|]*/img/[^|]*\|127\.0\.0\.1 [^|]*sliced\.example/film[^|]*$}, 'the last purges, newest first');

get('dead', "/$_") for 1 .. 3;
my $dead = settled('dead', 3, 3)->{origin};
is_deeply([$dead->{state}, nonzero($dead->{answers})], ['failing', { none => 3 }], 'an origin that is gone');

get('stale', $_) for qw(/stale /hooked/stale);
$t->write_file('down', '');
for my $path (qw(/stale /hooked/stale)) {
	my $before = server('stale')->{origin}{answers}{'5xx'};
	ok(eventually { get('stale', $path)->{status} == 200 && server('stale')->{origin}{answers}{'5xx'} > $before + 2 },
		"$path: failures behind stale responses");
}
is(server('stale')->{origin}{state}, 'failing', 'which make the origin failing');

# The alert rules, on ten minutes of what nginx says now.
my $series = join '', map { /^(\w.*) (\S+)$/ && "    - { series: '$1', values: '$2+0x10' }\n" }
	split /\n/, fetch('/status?format=prometheus')->{body};
$t->write_file('rules.yml', <<"EOF");
rule_files: [$Director::ROOT/nginx-conf/alerts.yml]
tests:
  - interval: 1m
    input_series:
$series
    - { series: 'cache_director_origin_requests_total{server_name="flaky",class="2xx"}', values: '0+80x10' }
    - { series: 'cache_director_origin_requests_total{server_name="flaky",class="5xx"}', values: '0+20x10' }
    promql_expr_test:
    - expr: count by (server_name) (ALERTS{alertname="CacheOriginFailing",alertstate="firing"})
      eval_time: 10m
      exp_samples:
      - { labels: '{server_name="dead.example"}', value: 1 }
      - { labels: '{server_name="flaky"}', value: 1 }
      - { labels: '{server_name="stale.example"}', value: 1 }
EOF
like(`${\ need('promtool')} test rules $dir/rules.yml 2>&1`, qr/SUCCESS/, 'and fire an alert');
unlink "$dir/down";

my $zone = eventually { my $it = zone('plain'); $it->{free_bytes} && $it };
ok($zone->{total_bytes} >= $zone->{free_bytes} && $zone->{entries} > 10 && !$zone->{limited_by}, 'a zone with room');
ok(eventually { zone('plain')->{eviction_age_seconds} >= 1 }, 'the age of its oldest entry');
get('plain', "/small/$_") for 1 .. zone('small')->{capacity_entries};
is(zone('small')->{limited_by}, 'keys_zone', 'a full index');

my $requests = server('plain')->{requests};
$t->write_file('nginx.conf', $t->read_file('nginx.conf') =~ s/crowd\.example/another.example/r);
reload_and_wait($t);
cmp_ok(server('plain')->{requests}, '>=', $requests, 'counts survive a reload that changes the servers');
is(server('another')->{requests}, 0, 'and a new name starts from nothing');
