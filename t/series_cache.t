#!/usr/bin/perl

# The series zone: one fetch for all, eviction, reloads, and Redis or workers going away.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;
use Time::HiRes 'time';

my $t = new_test()->plan(27);
my $redis = RedisServer->start($t, 8379);
fill($redis, $_, 7200) for qw(a b c d);
fill($redis, 'fat', 3600, 500);

sub configure {
	my ($field, $key) = @_;
	$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
worker_processes 3;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    cache_redis r 127.0.0.1:8379 timeout=30s;
    cache_redis hasty 127.0.0.1:8379 timeout=300ms;
    series_zone z:8m;
    series_zone small:256k;
    series_field t $field;
    server {
        listen 127.0.0.1:8080 reuseport;
        add_header X-Worker \$pid always;
        location ~ ^/s/(.*) { series_pass r \$1 zone=z; }
        location ~ ^/small/(.*) { series_pass r \$1 zone=small; }
        location ~ ^/hasty/(.*) { series_pass hasty \$1 zone=z; }
        location /fixed { series_pass r $key zone=z; }
    }
}
EOF
}
configure('sum', 'a');
$t->run;

sub body { fetch(range(@_))->{body} }
sub crowd { my $target = range(@_); map { send_request($target) } 1 .. 30 }
sub hold_queries { $redis->command('CLIENT', 'PAUSE', $_[0]) }

my @replies;
is(queries_during(sub { hold_queries(300); @replies = map { read_body($_) } crowd('/s/a', 0, 7199) },
	$redis), 2, 'a crowd causes one query for each block');
my $hours = members(0, 7199);
is(scalar(grep { $_->{body} eq $hours } @replies), 30, 'and all are answered');
cmp_ok(scalar(keys %{ { map { $_->{headers}{'x-worker'} => 1 } @replies } }), '>', 1, 'by several workers');
is(queries_during(sub { body('/s/a', $_ * 71, $_ * 97) for 1 .. 70 }, $redis), 0,
	'any interval inside them is warm');

my ($began, $requests) = (time, 0);
my $queries = queries_during {
	fetch("/s/live?from=@{[ int(time) - $requests++ % 2 ]}") while time < $began + 3 || $requests < 100;
} $redis;
cmp_ok($queries, '<=', 1.2 * (time - $began) + 3, 'the present takes about a query a second');

body('/s/b', $_ * 10, $_ * 10 + 9) for 0 .. 5;
$redis->stop;
is(body('/s/a', 1234, 5678), members(1234, 5678), 'a warm interval without Redis');
is(body('/s/b', 0, 59), members(0, 59), 'also from blocks shorter than it would choose');
is(fetch(range('/s/a', -100, 7199))->{status}, 502, 'a long reply with a cold end is an error');
is(fetch(range('/s/c', 0, 9))->{status}, 502, 'so is a cold one');
ok(eventually { fetch('/s/live')->{status} == 502 }, 'young data is not served for ever');
$redis->restart;
is(body('/s/c', 0, 9), members(0, 9), 'the failure was not cached');
my $asked = $redis->calls('zrevrangebyscore');
ok(eventually { body('/s/b', 0, 59); $redis->calls('zrevrangebyscore') > $asked },
	'a long block replaces short ones');

$redis->pause;
is(scalar(grep { read_body($_)->{status} == 504 } crowd('/hasty/c', 100, 109)), 30,
	'a time-out frees all who wait');

# The worker that takes this request holds the block's lease when all workers are killed.
my $doomed = send_request(range('/s/c', 200, 209));
fetch(range('/hasty/c', 300, 309));
kill 'KILL', workers($t);
is(read_body($doomed)->{status}, 0, 'a fetcher is killed');
$redis->resume;
$began = time;
is(scalar(grep { read_body($_)->{body} eq members(200, 209) } crowd('/s/c', 200, 209)), 30,
	'its block is fetched by another');
cmp_ok(time - $began, '<', 25, 'without waiting for the time-out');

body('/small/d', 0, 599);
ok(body('/small/fat', 0, 3599) eq members(0, 3599, 500), 'a block too large for the zone') for 1, 2;
ok(logged($t, qr/"fat" is too large for series zone "small"/), 'is logged');
is(queries_during(sub { body('/small/d', 0, 599) }, $redis), 0, 'and evicts nothing');

# Several times the small zone's size, in blocks of all sizes, while workers are killed.
srand 3;
my ($wrong, $answered) = (0, 0);
for my $round (1 .. 30) {
	my @sent = map {
		my $from = int rand 3000;
		my $to = $from + int rand(rand 400);
		[$from, $to, send_request(range('/small/fat', $from, $to))]
	} 1 .. 10;
	kill 'KILL', (workers($t))[0] // () if $round % 6 == 0;
	for (grep { read_body($_->[2])->{complete} } @sent) {
		$answered++;
		$wrong++ if $_->[2]{body} ne members($_->[0], $_->[1], 500);
	}
}
is($wrong, 0, 'no wrong reply under eviction');
cmp_ok($answered, '>=', 250, 'and only killed workers lose requests');
ok(eventually { !queries_during { body('/small/d', 3600, 3659) } $redis }, 'the zone still takes blocks');

my $bucket = sub { sprintf '[{"ts":%d,"count":10,"t":%d}]', EPOCH, shift };
is(body('/fixed', 0, 9, 10), $bucket->(45), 'a sum');
$redis->command('ZADD', 'other', EPOCH, '{}');
configure('max', 'other');
reload_and_wait($t);
is(queries_during(sub { body('/s/a', 0, 7199) }, $redis), 0, 'blocks survive a reload');
is(body('/s/a', 0, 9, 10) . body('/fixed', 0, 9), $bucket->(9) . '[{}]', 'unless their meaning changes');

ok(expect_alerts($t, qr/exited on signal 9/), 'workers were killed');
