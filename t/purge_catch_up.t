#!/usr/bin/perl

# A node of a cluster after a restart, and purges with several names on their way through Redis.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Node;
use Purging;
use RedisServer;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(10);
$t->write_file_expand('nginx.conf', "%%TEST_GLOBALS%%\ndaemon off;\nevents {}\n");
start_origin($t, 8081);
$t->run;
my $redis = RedisServer->start($t, 8379);

sub settings {
	my ($number, $limit) = @_;
	return <<"CONF";
proxy_cache_path %%NODE%%/cache keys_zone=cache:1m;
cache_revision_zone site:1m redis=bus catch_up=$limit;
cache_redis bus 127.0.0.1:8379 timeout=30s;
server {
    listen 127.0.0.1:$number;
    cache_revision site;
    cache_purge_allow 127.0.0.1;
    proxy_cache cache;
    proxy_cache_valid 200 1d;
    add_header X-Cache \$upstream_cache_status;
    location / { proxy_pass http://127.0.0.1:8081; }
    location /blog/ { try_files \$uri /index.php; }
    location = /index.php { proxy_cache_key \$host\$request_uri; proxy_pass http://127.0.0.1:8081; }
}
CONF
}
my ($one, $two) = map { Node->new($t, "node$_", $_, settings($_, '1m'))->start } 8082, 8083;
sub catch_ups { scalar logged($two, qr/has caught up with its cluster/) }
eventually { catch_ups() == 1 };

warm($_, $two->at) for qw(/shared /blog/a /blog/b);
purge('/blog/a', $one->at);
purge('/shared', $one->at(host => 'alias.example'));
ok(eventually { !cached('/shared', $two->at) }, 'a purge through another host reaches a shared entry on another node');
is(cached(qw(/blog/a /blog/b), $two->at), '/blog/b', 'and one page behind a script does not stand for all');
my @items = map { +{ @{ $_->[1] } } } @{ $redis->command('XRANGE', 'cache-director:purges:site', '-', '+') };
is(scalar @items, 3, 'each request is one item');
like($items[1]{purge}, qr{localhost.{4}/index\.php\z}s, 'with what earlier releases match in its usual field');

warm($_, $two->at) for qw(/missed /asked /kept);
$two->kill;
purge('/missed', $one->at);
$redis->pause;
$two->start;
is(cached(qw(/missed /asked), $two->at), '', 'a node that has not caught up serves nothing from before');
is(cached(qw(/missed /asked), $two->at), '/missed /asked', 'but caches what it fetches');
$redis->resume;
ok(eventually { catch_ups() == 2 }, 'it catches up');
is(cached(qw(/missed /asked /kept), $two->at), '/asked /kept', 'and then trusts its other entries again');

$two->kill->configure(settings(8083, '500ms'));
$redis->pause;
$two->start;
ok(eventually { logged($two, qr/\[warn\].*has not caught up with its cluster in 0.5 s/) }, 'the wait has a limit');
is(cached('/kept', $two->at), '/kept', 'after which it serves');
$redis->resume;
