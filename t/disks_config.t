#!/usr/bin/perl

# What `nginx -t` makes of disk pools and slices, and a configuration with its own $cache_zone.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(36);
my $zones = cache_paths($t, qw(d1 d2));
symlink $t->testdir . '/d1', $t->testdir . '/link';

for (
	['cache_disks p { disk d9; }', 'unknown cache zone "d9", declare it'],
	['cache_disks p { disk d1; disk d1; }', 'duplicate disk "d1"'],
	['cache_disks p { }', 'pool "p" is empty'],
	['cache_disks p { disk; }', 'names no zone'],
	['cache_disks p { disk d1 weight=0; }', 'invalid weight "0", use a whole number from 1'],
	['cache_disks p { disk d1 weight=1.5; }', 'invalid weight'],
	['cache_disks p { disk d1 weight=1000001; }', 'invalid weight'],
	['cache_disks p { disk d1 heavy; }', 'invalid parameter "heavy"'],
	['cache_disks p { disk d1 ready=%%TESTDIR%%/d1/cache/ok; }', 'inside the cache path'],
	['cache_disks p { disk d1 ready=d1/../d2/cache/a/ok; }', 'inside the cache path'],
	['cache_disks p { disk d1 ready=link/cache/ok; }', 'inside the cache path'],
	['cache_disks p { disk d1; probe interval=0; }', 'invalid interval'],
	['cache_disks p { disk d1; probe passes=0; }', 'invalid passes'],
	['cache_disks p { disk d1; probe; probe; }', 'duplicate'],
	['cache_disks p { server d1; }', 'use "disk" or "probe"'],
	['cache_disks p { disk d1; } cache_disks p { disk d2; }', 'is taken'],
	['limit_conn_zone $uri zone=c:1m; cache_disks p { disk c; }', 'unknown cache zone "c"'],
	['cache_disk_select p $uri;', 'unknown pool "p"'],
	['cache_disks p { disk d1 max_size=1g; }', 'need a path that begins with "/"'],
	['cache_disks p { disk /a max_size=1; }', 'invalid max_size "1", use 64k or more'],
	['cache_disks p { disk /a inactive=soon; }', 'invalid inactive "soon"'],
	['cache_disks p { disk /a:b; }', 'has a colon'],
	['cache_disks p { disk /a; disk /a name=b; }', 'already that of disk "/a"'],
	['cache_slice big;', 'invalid slice size "big", use a size'],
	['cache_slice 1m prefetch=65;', 'invalid prefetch "65"'],
	['cache_slice 1m validate=etag;', 'invalid parameter'],
	['cache_slice off prefetch=1;', 'invalid parameter'],
	['cache_slice 1m; cache_slice 2m;', 'duplicate'],
) {
	refuses($t, $zones . $_->[0], $_->[1], $_->[0]);
}

like(check_config($t, "cache_disks p { disk d1 ready=d1/cache.ok; } $zones"),
	qr/\A[^\[]*\[warn\] the ready file .* is missing[^\[]*successful/, 'warns of a missing ready file');
$t->write_file('d1/cache.ok', '');
like(check_config($t, "cache_disk_select p \$uri; cache_disks p { disk d1 ready=d1/cache.ok; } $zones"),
	qr/\A[^\[]*test is successful/, 'a pool and its zones may be declared later');
like(check_config($t, 'proxy_cache_path plain keys_zone=z:1m; cache_disks p { disk z; }'),
	qr/\[warn\].*use_temp_path=off.* in \S+:\d+.*successful/s, 'warns of a temp path');

$t->write_file('disks.conf', 'disk d2;');
$t->write_file_expand('nginx.conf', <<"EOF" . <<'EOF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
EOF
    cache_disks p { disk d1 down; include disks.conf; }
    map $arg_z $cache_zone { default mine; x other; }
    server {
        listen 127.0.0.1:8080;
        location /own { return 200 $cache_zone; }
        location /pool {
            cache_disk_select p $uri;
            return 200 $cache_zone;
            location /pool/off { cache_disk_select off; return 200 $cache_zone; }
        }
    }
}
EOF
$t->run;

is(fetch('/own')->{body} . fetch('/own?z=x')->{body}, 'mineother', 'its own $cache_zone');
is(join('', map { fetch("/pool$_")->{body} } 1 .. 8), 'd2' x 8, 'a disk that is down gets nothing');
is(fetch('/pool/off')->{body}, 'mine', 'cache_disk_select off');

$t->write_file('nginx.conf', $t->read_file('nginx.conf') =~ s/map .*//r =~ s/disks.conf;/$& /r);
$t->write_file('disks.conf', 'disk d2 down;');
reload_and_wait($t);
is(fetch('/own')->{body}, '', 'empty where no pool is selected');
is(fetch('/pool')->{body}, 'off', 'off where no disk is left');
