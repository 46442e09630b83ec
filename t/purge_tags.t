#!/usr/bin/perl

# Tags: the syntax of each header, their scope, and who sees them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Purging;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(25);
$t->write_file_expand('nginx.conf', <<'CONF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=cache:1m;
    cache_revision_zone site:1m;
    large_client_header_buffers 4 64k;
    server {
        listen 127.0.0.1:8080;
        cache_revision site;
        cache_purge_allow 127.0.0.1;
        proxy_cache cache;
        proxy_cache_key $host$uri;
        proxy_cache_valid 200 1h;
        proxy_buffer_size 32k;
        proxy_buffers 8 32k;
        add_header X-Cache $upstream_cache_status;
        add_header X-Revision $cache_revision;

        location / { proxy_pass http://127.0.0.1:8081; }
        location /pass/ { cache_pass_tags on; proxy_pass http://127.0.0.1:8081; }
        location /tier/ { cache_pass_tags $http_x_tier; proxy_pass http://127.0.0.1:8081; }
        location /off/ { cache_revision off; proxy_pass http://127.0.0.1:8081; }
        location /hidden/ { proxy_hide_header Cache-Groups; proxy_pass http://127.0.0.1:8081; }
    }
}
CONF
start_origin($t, 8081);
$t->run;

my %tags = (
	'/surrogate' => 'Surrogate-Key: a  b,c|surrogate-key: line2',
	'/xkey' => 'xkey: a d,e|xkey: line2',
	'/cache-tag' => 'Cache-Tag: a, Mixed,f g',
	'/groups' => 'Cache-Groups: "a";p=1, "h, i", "q\"uote"|Cache-Groups: "line2", "Upper"',
	'/hidden/groups' => 'Cache-Groups: "hidden"',
	'/many' => 'Surrogate-Key: ' . join(' ', map { "product-$_" } 1 .. 2000),
	'/none' => 'X-Other: a',
);

# The targets that a purge with these headers reaches.
sub reached {
	my $fetch = sub { get($_, "X-Reply: $tags{$_}") };
	$fetch->() for keys %tags;
	purge('/', @_)->{status} == 200 or return 'refused';
	return join ' ', grep { $fetch->() !~ /^HIT/ } sort keys %tags;
}

is(reached('Surrogate-Key: a'), '/cache-tag /groups /surrogate /xkey', 'all four headers tag');
is(reached('Surrogate-Key: line2'), '/groups /surrogate /xkey', 'on any of their lines');
is(reached('Surrogate-Key: b,c e'), '/surrogate /xkey', 'any of several tags');
is(reached('Surrogate-Key: b', 'Surrogate-Key: d'), '/xkey', 'a comma parts xkey, not Surrogate-Key');
is(reached('Surrogate-Key: f h A-'), '', 'no part of a tag matches');
is(reached('Cache-Tag: f g'), '/cache-tag', 'a space does not part Cache-Tag');
is(reached('Surrogate-Key: mIXED upper'), '/cache-tag', 'Cache-Tag alone ignores case');
is(reached('Cache-Groups: "h, i"'), '/groups', 'a group with a comma');
is(reached('Surrogate-Key: q"uote'), '/groups', 'a group with an escape');
is(reached('xkey-purge: hidden'), '/hidden/groups', 'a header that proxy_hide_header hides');
is(reached('Surrogate-Key: product-2000'), '/many', 'the last of 2,000 tags');
is(reached('Surrogate-Key: ' . join ' ', (map { "x$_" } 1 .. 4095), 'd'), '/xkey', '4,096 at once');
is(reached('Surrogate-Key: ' . join ' ', 1 .. 4097), 'refused', 'and no more');
is(reached('Cache-Groups: bare'), 'refused', 'a group must be quoted');
is(fetch('/xkey')->{headers}{'x-revision'}, 0, 'tags do not move $cache_revision');
is_deeply(purge('/', 'xkey: a, b')->{json}{purged}, { tags => [qw(a b)] }, 'the reply lists them');
is(purge('/img/*', 'Surrogate-Key: a')->{status}, 400, 'tags and a prefix do not combine');

my $other = { host => 'other.example' };
warm($_, 'X-Reply: xkey: a', $other) for qw(/ /a);
warm('/');
purge('/', 'Surrogate-Key: a');
is(cached('/') . cached('/a', $other), '//a', 'neither the URL nor another host is purged');
purge('/', 'Surrogate-Key: a', 'Purge-Scope: zone');
is(cached('/a', $other), '', 'until the scope is the zone');

sub shown {
	my $headers = fetch(shift, headers => [
		'X-Reply: Surrogate-Key: a|xkey: a|XKEY: b|Cache-Tag: a|Cache-Groups: "a"', @_])->{headers};
	return join ' ', grep { $headers->{$_} } qw(surrogate-key xkey cache-tag cache-groups);
}
my $all = 'surrogate-key xkey cache-tag cache-groups';
is(shown('/shown'), 'cache-groups', 'clients see only Cache-Groups on a miss');
is(shown('/shown'), 'cache-groups', 'and on a hit');
is(shown('/pass/a'), $all, 'cache_pass_tags on');
is(shown('/tier/a'), 'cache-groups', 'a variable that is empty');
is(shown('/tier/a', 'X-Tier: 1'), $all, 'and one that is set, on a hit');
is(shown('/off/a'), $all, 'without a ledger nothing is hidden');
