#!/usr/bin/perl

# The debug log names each decision of the balancer, user classes, series and the Redis client.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(7);
my $redis = RedisServer->start($t, 8379);
fill($redis, 'set', 10);

$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    cache_redis r 127.0.0.1:8379 timeout=20s;
    cache_redis absent unix:%%TESTDIR%%/absent;
    series_zone z:1m;
    upstream peers {
        consistent_hash $uri;
        server unix:%%TESTDIR%%/absent;
        server 127.0.0.1:8081 backup;
    }
    server {
        listen 127.0.0.1:8080;
        location /peer { proxy_pass http://peers; }
        location /class { return 200 $user_class; }
        location /quiet { error_log %%TESTDIR%%/error.log info; return 200 $user_class; }
        location /series { series_pass r set zone=z; }
        location /absent { series_pass absent set zone=z; }
    }
    server { listen 127.0.0.1:8081; return 204; }
}
EOF

# An nginx built without --with-debug has no such lines.
my $has_debug = $t->has_module('--with-debug');

sub decides {
	my ($target, $expected, $name) = @_;
	my $before = length $t->read_file('error.log');
	fetch($target, headers => ['User-Agent: curl/8']);
	my $lines = join q{}, substr($t->read_file('error.log'), $before) =~ /cache director: (.*\n)/g;
	return like($lines, $has_debug ? $expected : qr/\A\z/, $name);
}

decides('/peer', qr/^peer chosen: unix:\S+, first in .*\nno primary peer is usable\n(?#
	)peer chosen: 127.0.0.1:\d+, an earlier peer has failed/m, 'each peer, and why');
decides('/class', qr/^user class: bot, agent Bot\("curl"\)$/m, 'the user class');
decides('/quiet', qr/\A\z/, 'nothing below the debug level');

my $block = 'series block ' . EPOCH . '\+10s';
decides(range('/series', 0, 9), qr/\A$block missing\n$block of "set" asked of Redis\n(?#
	)1 commands queued for Redis "r"\nconnecting to Redis "r" at 127.0.0.1:\d+\n(?#
	)$block stored, 0 evicted\n$block used\n\z/, 'a block on its way from Redis');
decides(range('/series', 0, 9), qr/\A$block used\n\z/, 'and from the zone');
decides(range('/absent', 0, 9), qr/^Redis "absent" at unix:\S+ failed: cannot connect/m,
	'a failure of Redis');
decides(range('/absent', 0, 9), qr/^Redis "absent" at unix:\S+ failed/m,
	'also while the error log is throttled');
