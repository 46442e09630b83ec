#!/usr/bin/perl

# nginx-conf/series.conf, with a producer.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Example;
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(4);
my $redis = RedisServer->start($t, 8379, password => 'secret');
$t->write_file('redis.password', "secret\n");
$t->write_file_expand('nginx.conf', example('series.conf', 'listen 80' => 'listen 127.0.0.1:8080',
	'127.0.0.1:6379' => '127.0.0.1:8379',
	'timeout=1s' => 'timeout=20s password_file=%%TESTDIR%%/redis.password'))->run;

sub produce {
	my ($second, $requests, $latency) = @_;
	my $record = qq({"ts":$second,"requests":$requests,"latency":$latency});
	$redis->command('ZADD', 'metrics:web1', $second, $record);
	return $record;
}

my @records = map { produce(EPOCH + $_, 10 + $_, 0.25 * $_) } 0 .. 2;
is(fetch(range('/metrics/web1', 1, 59))->{body}, "[$records[2],$records[1]]", 'records');
is(fetch(range('/metrics/web1', 0, 86399, 27))->{body},
	sprintf('[{"ts":%d,"count":3,"requests":33,"latency":0.25,"worst_latency":0.5}]', EPOCH), 'a day');

my $start = time;
fetch('/metrics/web1');
ok(eventually { produce(time, 1, 1); fetch("/metrics/web1?from=$start")->{body} =~ /"requests":1,/ },
	'new records appear');
is(fetch('/metrics/a:b')->{status}, 404, 'other keys are out of reach');
