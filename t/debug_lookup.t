#!/usr/bin/perl

# The debug log has a line for each decision of a cache lookup.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(4);
my $file = random_bytes(2 * $SLICE + 1, 'file');
Origin->start($t, 8081, sub { ranged($_[0], ['ETag: "1"'], $file) });
start_nginx($t, <<'EOF');
    cache_disks pool { disk d2; }
    cache_revision_zone site:1m state=%%TESTDIR%%/state;
    server {
        listen 127.0.0.1:8080;
        error_log %%TESTDIR%%/debug.log debug;
        cache_purge_allow 127.0.0.1;
        location /sliced { %%SLICED%% proxy_pass http://127.0.0.1:8081; }
        location / {
            cache_disk_select pool $uri;
            cache_revision site;
            cache_collapse on;
            proxy_cache $cache_zone;
            proxy_cache_valid 1h;
            proxy_pass http://127.0.0.1:8081;
        }
    }
EOF

# The module's lines that a request adds to the log.
sub lines_for {
	my $before = length $t->read_file('debug.log');
	fetch(@_);
	return join '; ', substr($t->read_file('debug.log'), $before) =~ /cache director: (.*)/g;
}

like(lines_for('/page'), qr/^disk chosen: "d2"; .*collapsed fetch begins; .*collapsed fetch ended: Stored/, 'a miss');
is(lines_for('/page'), 'disk chosen: "d2"', 'a hit');
fetch('/page', method => 'PURGE');
like(lines_for('/page'), qr/purge matched.*; lookup redone: the entry has been purged; disk chosen/, 'a purged entry');
is(lines_for('/sliced'), join('; ', map { ("slice started at $_", "slice ended at $_: complete") } $SLICE, 2 * $SLICE),
	'slices');
