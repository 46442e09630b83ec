#!/usr/bin/perl

# `disk /PATH`, selection by the cache key, and disks that are not there when nginx starts.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use File::Path 'remove_tree';
use Origin;
use Status;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(13);
my $dir = $t->testdir;
my $zones = cache_paths($t, qw(declared dead));
mkdir "$dir/$_" for qw(a b);

$t->write_file_expand('nginx.conf', <<"EOF" . <<'EOF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
EOF
    cache_disks p {
        disk %%TESTDIR%%/a max_size=10m;
        disk %%TESTDIR%%/b max_size=30m name=b inactive=1h;
    }
    cache_disks late { disk %%TESTDIR%%/late name=late; probe interval=50ms passes=1; }
    cache_disks other { disk /nowhere name=declared; disk dead down; }
    proxy_cache $cache_zone;
    proxy_cache_valid 1h;
    server {
        listen 127.0.0.1:8080;
        add_header X-Cache "$upstream_cache_status $cache_zone";
        location /status { cache_director_status; }
        location /keyless { cache_disk_select p; proxy_cache_key k$args; proxy_pass http://127.0.0.1:8081; }
        location /keyed { cache_disk_select p k$args; proxy_cache_key k$args; proxy_pass http://127.0.0.1:8081; }
        location /late { cache_disk_select late; proxy_pass http://127.0.0.1:8081; }
        location /head {
            cache_disk_select other;
            proxy_cache_convert_head off;
            proxy_pass http://127.0.0.1:8081;
        }
    }
}
EOF

my $origin = Origin->start($t, 8081, sub {
	return "HTTP/1.1 200 OK\r\nContent-Length: 4000000\r\n\r\n" if $_[0]{method} eq 'HEAD';
	return reply(200, [], 'body');
});
$t->run;

sub outcome { my ($path) = @_; return fetch($path)->{headers}{'x-cache'} }

my @first = map { outcome("/keyless?$_") } 1 .. 80;
is_deeply([map { outcome("/keyed?$_") } 1 .. 80], [map { s/MISS/HIT/r } @first],
	'without a key, the cache key selects the disk');
my $on_b = grep { $_ eq 'MISS b' } @first;
ok($on_b > 42 && $on_b < 76, "the larger disk gets the larger share: $on_b of 80");
is(scalar(grep { $_ eq "MISS $dir/a" } @first), 80 - $on_b, 'a disk is named by its path');
is(scalar(() = glob "$dir/b/cache-director/*/*/*"), $on_b, 'its files are in a folder of their own');

my $pools = status()->{pools};
is($pools->[0]{disks}[1]{capacity_bytes}, 30 << 20, 'max_size');
is($pools->[2]{disks}[0]{path}, "$dir/declared/cache", 'a declared zone of that name wins');

ok(eventually { outcome('/late') eq 'off' }, 'nginx starts without a disk');
mkdir "$dir/late.new";
chmod 0777, "$dir/late.new";
rename "$dir/late.new", "$dir/late";
ok(eventually { outcome('/late') eq 'HIT late' }, 'and uses it once it is there');
ok(eventually { logged($t, qr/\[error\].*"late" is back/) }, 'which is logged as an error is');

fetch('/head', method => 'HEAD');
my ($head) = eventually { (cache_files($t, qr/head/, 'declared'))[0] };
ok($head, 'the answer to HEAD is stored');
cmp_ok((stat $head)[12] * 512, '<=', 16_384, 'with no room reserved for a body');

remove_tree("$dir/dead", "$dir/a");
my $before = join ' ', workers($t);
reload_and_wait($t);
isnt(join(' ', workers($t)), $before, 'a reload succeeds without the folders of dead disks');
ok(logged($t, qr/\[warn\].*is out until ".*\/a" can be used/), 'and warns of one that is not down');
