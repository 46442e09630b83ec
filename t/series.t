#!/usr/bin/perl

# series_pass: what it answers, and what it refuses.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use JSON::PP;
use List::Util qw(sum min max);
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(49);
my $redis = RedisServer->start($t, 8379);

$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    cache_redis r 127.0.0.1:8379 timeout=20s;
    series_zone z:8m;
    series_field v sum;
    series_field v min as=low;
    series_field v max as=high;
    series_field v avg as=mean;
    series_field v first as=open;
    series_field v last as=close;
    server {
        listen 127.0.0.1:8080;
        location ~ ^/s/(.*) { series_pass r $1 zone=z; }
        location /ms { series_pass r millis zone=z unit=ms; series_field v sum 'as=a "b"'; }
        location /bare { series_pass r mixed zone=z max_range=1h; series_field off; }
        location /long { series_pass r mixed zone=z max_range=1y; series_field off; }
        location /young { series_pass r young zone=z settle=1h refresh=50ms; }
        location /guarded {
            series_pass r mixed zone=z;
            if ($arg_if) { add_header X-If yes; }
            limit_except POST { allow 127.0.0.1; deny all; }
        }
        location /if { series_pass r mixed zone=z; if ($arg_if) { add_header X-If yes; } }
    }
}
EOF

sub add { my $key = shift; $redis->command('ZADD', $key, map { (EPOCH + $_->[0], $_->[1]) } @_) }
sub body { fetch(range(@_))->{body} }
my $epoch = EPOCH;

add('mixed', [-0.5, '{"v":100}'], [0, '{"v":1}'], [0, '{"v":2}'], [0.75, '{ "v" : 3 }'],
	[1, '{"v":'], [2, "{\"v\":\"\xff\"}"], [3, '{"v":"7"}'], [9.999, '{"v":0.5}'], [10, '{"w":1}'],
	[30, '{"v":-4}']);

my $reply = fetch(range('/s/mixed', 0, 9));
is($reply->{body}, '[{"v":0.5},{"v":"7"},{ "v" : 3 },{"v":2},{"v":1}]', 'members, newest first');
is($reply->{headers}{'content-type'}, 'application/json', 'type');
is($reply->{headers}{'content-length'}, length $reply->{body}, 'length');
ok(logged($t, qr/skipped 2 members of "mixed" that are not JSON/), 'what is not JSON is logged');
is(fetch("/s/mixed?to=@{[ EPOCH + 30 ]}")->{body}, '[{"v":-4}]', 'from defaults to to');
is(body('/s/mixed', 11, 29), '[]', 'a gap');
is(body('/s/absent', 0, 100, 5), '[]', 'no such key');

my $nulls = join ',', map { "\"$_\":null" } qw(v low high mean open close);
is(body('/s/mixed', 0, 29, 10), sprintf('[{"ts":%d,"count":1,%s},{"ts":%d,"count":5,%s}]',
	EPOCH + 10, $nulls, EPOCH, '"v":6.5,"low":0.5,"high":3,"mean":1.625,"open":1,"close":0.5'),
	'buckets');
is(body('/bare', 1, 10, 60), qq([{"ts":$epoch,"count":3}]), 'only members inside the interval');
is(body('/long', -86400 * 300, -1, 86400), qq([{"ts":@{[ EPOCH - 86400 ]},"count":1}]), 'months');

add('big', map { [$_, qq({"i":$_,"v":9223372036854775807})] } 0 .. 2);
like(body('/s/big', 0, 9, 10), qr/"v":27670116110564327421,"low":9223372036854775807,/, 'exact');

$redis->command('ZADD', 'millis', map { (EPOCH * 1000 + $_, qq({"v":$_})) } -1, 0, 999, 1000, 2000);
is(body('/ms', 0, 1), '[{"v":1000},{"v":999},{"v":0}]', 'unit=ms');
is(body('/ms', 0, 1, 2), qq([{"ts":$epoch,"count":3,"a \\"b\\"":1999}]), 'an alias is text');

# Random intervals over uneven data, with one stretch so dense that its blocks are split.
srand 7;
my @points = map { [$_ < 3000 ? int(rand 32000) / 4 : 3700 + int(rand 100) / 4, int rand 100, $_] }
	0 .. 14_000;
$_->[2] = qq({"i":$_->[2],"v":$_->[1]}) for @points;
@points = sort { $b->[0] <=> $a->[0] or $b->[2] cmp $a->[2] } @points;
add('random', map { [$_->[0], $_->[2]] } @points);
my (@got, @expected);
for my $round (1 .. 40) {
	my ($from, $to) = sort { $a <=> $b } map { $round % 3 ? int rand 8000 : 3650 + int rand 100 } 1, 2;
	my $step = $round % 2 ? 1 : 2 + int rand(rand 900);
	my @inside = grep { $from <= $_->[0] && $_->[0] < $to + 1 } @points;
	my $body = body('/s/random', $from, $to, $step);
	my %buckets;
	push @{ $buckets{ int((EPOCH + $_->[0]) / $step) * $step } }, $_->[1] for @inside;
	push @got, $step == 1 ? $body
		: [map { "@$_{qw(ts count v low high open close)}" } @{ decode_json($body) }];
	push @expected, $step == 1 ? '[' . join(',', map { $_->[2] } @inside) . ']'
		: [map { my @v = @{ $buckets{$_} }; join ' ', $_, 0 + @v, sum(@v), min(@v), max(@v), @v[-1, 0] }
			sort { $b <=> $a } keys %buckets];
}
is_deeply(\@got, \@expected, 'random intervals');

my $now = time;
is(fetch("/young?from=@{[ $now - 60 ]}")->{body}, '[]', 'young data');
for my $count (1, 2) {
	$redis->command('ZADD', 'young', $now - 10 * $count, $count);
	my $wanted = '[' . join(',', 1 .. $count) . ']';
	ok(eventually { fetch("/young?from=@{[ $now - 60 ]}")->{body} eq $wanted }, 'is refreshed');
}
$redis->command('ZADD', 'clock', map { ($_, $_) } $now .. $now + 600);
my $earliest = time;
my ($second) = fetch('/s/clock')->{body} =~ /^\[(\d+)\]$/;
ok($earliest <= $second && $second <= time + 1, 'to defaults to now');

$reply = fetch(range('/s/mixed', 30, 30), method => 'HEAD');
is("$reply->{headers}{'content-length'} $reply->{body}", '10 ', 'HEAD');
is(fetch(range('/s/mixed', 30, 30), body => 'ignored')->{body}, '[{"v":-4}]', 'a request body');
is(fetch(range($_, 30, 30) . '&if=1')->{body}, '[{"v":-4}]', "inside $_") for qw(/if /guarded);

sub refused {
	my ($target, $status, $cause, @options) = @_;
	my $reply = fetch($target, @options);
	like("$reply->{status} " . decode_json($reply->{body})->{error}, qr/^$status .*$cause/, $target);
}
refused('/s/mixed?from=yesterday', 400, '"from" must be a Unix time');
refused("/s/mixed?to=${epoch}000", 400, '"to" must be a Unix time in whole seconds');
refused('/s/mixed?from=2&to=1', 400, '"from" is after "to"');
refused('/s/mixed?step=0', 400, '"step" must be');
refused('/s/mixed?from=0', 400, 'more than 604800 seconds apart');
refused(range('/bare', 0, 3601), 400, 'more than 3600 seconds apart');
refused('/s/', 400, 'names no series');
refused('/s/mixed', 405, 'use GET or HEAD', method => 'DELETE');

$redis->command('SET', 'string', 'x');
refused(range('/s/string', 0, 0), 502, 'WRONGTYPE');
$redis->command('DEL', 'string');
add('string', [0, '{}']);
is(body('/s/string', 0, 0), '[{}]', 'an error is not cached');

$redis->command('ZADD', 'late', EPOCH * 1000, '{}');
reload_and_wait($t);
body('/s/late', 0, 0);
ok(eventually { logged($t, qr/\[error\].*scores of "late" look like milliseconds.*"unit=ms"/) },
	'scores in the other unit are pointed out');

sub in_location { "cache_redis r 127.0.0.1:1; series_zone z:1m; server { location / { @_ } }" }
refuses($t, 'series_zone z;', qr/invalid zone "z", use NAME:SIZE/);
refuses($t, 'series_zone z:1k;', qr/invalid zone size "1k"/);
refuses($t, 'series_zone z:1m; series_zone z:2m;', qr/duplicate series zone "z"/);
refuses($t, in_location($_->[0]), $_->[1], "refuses $_->[0]") for
	['series_pass r k;', qr/has no zone/],
	['series_pass r k zone=y;', qr/unknown series zone "y"/],
	['series_pass s k zone=z;', qr/unknown Redis server "s"/],
	['series_pass r k zone=z unit=us;', qr/invalid unit "us"/],
	['series_pass r k zone=z settle=soon;', qr/invalid settle "soon"/],
	['series_pass r k zone=z refresh=0;', qr/invalid refresh "0"/],
	['series_pass r k zone=z max_range=0;', qr/invalid max_range "0"/],
	['series_pass r k zone=z; series_pass r k zone=z;', qr/is duplicate/],
	['series_field v median;', qr/invalid function "median"/],
	['series_field v min; series_field v max;', qr/already has "v", rename it with "as="/],
	['series_field count sum;', qr/already has "count"/],
	['series_field v sum; series_field off;', qr/must stand alone/],
	[join('', map { "series_field v$_ sum;" } 0 .. 64), qr/more than 64 fields/];
