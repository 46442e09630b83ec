#!/usr/bin/perl

# One forgotten line of the long form draws one warning, with its cure.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Test::More;
use Test::Nginx;

my $whole = <<'EOF';
proxy_cache_path %%TESTDIR%%/d1 keys_zone=d1:1m use_temp_path=off;
cache_disks pool { disk d1; }
cache_revision_zone site:1m;
upstream origin { consistent_hash $uri; server 127.0.0.1; }
server {
    listen 127.0.0.1:8080;
    cache_purge_allow 127.0.0.1;
    location /static { }
    location / {
        cache_disk_select pool $uri$slice_range;
        cache_slice 1m;
        cache_revision site;
        proxy_cache $cache_zone;
        proxy_cache_key $host$request_uri$slice_range;
        proxy_cache_valid 200 206 1d;
        proxy_set_header Range $slice_range;
        proxy_pass http://origin;
        if ($arg_a) { add_header A a; }
        location /direct { proxy_cache off; proxy_pass http://origin; }
    }
}
EOF

my @mistakes = (
	['cache_disk_select pool $uri$slice_range;', '', 'location "/" caches nothing.*add "cache_disk_select POOL"'],
	['proxy_cache $cache_zone;', '', 'add "proxy_cache \$cache_zone"'],
	['$cache_zone', 'd1', 'pool "pool" is not used, since "proxy_cache d1"'],
	['200 206', '200', 'add 206 beside its 200'],
	['cache_revision site;', '', 'does not answer PURGE'],
	['cache_slice 1m', 'cache_slice 1', 'is in bytes'],
	['pool $uri$slice_range', 'pool uri', 'every entry goes to one disk'],
	['consistent_hash $uri', 'consistent_hash uri', 'every request goes to one server'],
	['cache_revision site;', 'cache_revision site key=uri;', 'any purge applies to every entry'],
	['$host$request_uri', 'request_uri', 'all URLs share one entry'],
	['location /static { }', 'location /static { cache_director pool; }', '"cache_director" caches nothing'],
	['cache_slice 1m;', 'cache_director pool; proxy_buffering off;', 'under "proxy_buffering off"'],
	['location /static { }', 'location /x { cache_collapse on; proxy_pass http://origin; }', 'add "proxy_cache ZONE"'],
);
my $t = new_test()->plan(@mistakes + 2);

unlike(check_config($t, $whole), qr/\[/, 'the whole is quiet');
for (@mistakes) {
	my ($line, $instead, $warning) = @$_;
	like(check_config($t, $whole =~ s/\Q$line\E/$instead/r),
		qr/\A[^\[]*\[warn\].*$warning.* in \S+:\d+\n[^\[]*successful/, "$line as '$instead'");
}
unlike(check_config($t, $whole =~ s/cache_disk_select .*/set \$cache_zone d1;/r), qr/\[/,
	'a configuration may have a $cache_zone of its own');
