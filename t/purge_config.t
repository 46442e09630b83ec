#!/usr/bin/perl

# Purges with a fanout, and configurations that are refused.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Origin ();
use Purging;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(39);
$t->write_file_expand('nginx.conf', <<'CONF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=cache:1m;
    cache_revision_zone site:1m;
    upstream behind { server 127.0.0.1:8081; }
    upstream broken { server 127.0.0.1:8081; server unix:%%TESTDIR%%/nothing; }
    server {
        listen 127.0.0.1:8080;
        cache_revision site;
        cache_purge_allow 127.0.0.1;
        cache_purge_fanout behind timeout=30s;
        proxy_cache cache;
        proxy_cache_valid 200 1h;
        proxy_set_header X-Revision $cache_revision;
        add_header X-Cache $upstream_cache_status;

        location / { proxy_pass http://127.0.0.1:8082; }
        location /broken/ { cache_purge_fanout broken; proxy_pass http://127.0.0.1:8082; }
        location /alone/ { cache_revision off; }
        location /closed/ { cache_revision off; cache_purge_allow off; }
    }
}
CONF
my $dir = $t->testdir;
my $peer = Origin->start($t, 8081, sub {
	eventually { -e "$dir/answer" } if $_[0]{path} eq '/slow';
	return Origin::reply(200, []);
});
start_origin($t, 8082);
$t->run;

warm($_) for qw(/a /slow /broken/a);
my $json = purge('/a')->{json};
ok($json->{revision} && $json->{peers}[0]{ok}, 'the reply has the revision and the peers');
is(fetch('/a')->{headers}{'x-asked-revision'}, $json->{revision}, 'the refetch carries that revision');

my $slow = send_request('/slow', method => 'PURGE');
ok(eventually { get('/slow') =~ /^MISS/ }, 'a slow peer does not hold up the ledger');
$t->write_file('answer', '');
is(read_body($slow)->{status} . get('/slow'), '200MISS 3', 'what was fetched meanwhile is purged too');

my $reply = purge('/broken/a');
is("$reply->{status} $reply->{json}{error}", '502 1 of the peers failed', 'a failed peer');
is(get('/broken/a'), 'MISS 2', 'does not undo the purge');
is(join(' ', keys %{ purge('/alone/a')->{json} }), 'peers', 'a fanout without a ledger');
is(purge('/alone/b', 'Purge-Forwarded: 1')->{status}, 200, 'accepts a forwarded purge');
is(purge('/closed/b')->{status} . purge('/alone/b', 'Purge-Mode: x')->{status}, '403400', 'and checks');
is(scalar $peer->requests(qr{/b$}), 0, 'none of which goes on');

my $zone = 'cache_revision_zone z:1m';
my $future = "CDLEDGER\2\0\0\0" . "\0" x 48;
require Compress::Zlib;
$t->write_file('future', $future . pack 'V', Compress::Zlib::crc32($future));
for (
	['cache_revision_zone z;', 'invalid zone "z", use NAME:SIZE'],
	['cache_revision_zone a/b:1m;', 'invalid zone name'],
	['cache_revision_zone off:1m;', 'invalid zone name'],
	['cache_revision_zone z:big;', 'invalid zone size'],
	['cache_revision_zone z:63k;', 'invalid zone size "63k", use 64k'],
	["$zone; $zone;", 'duplicate revision zone "z"'],
	["$zone file=x;", 'invalid parameter "file=", use state='],
	["$zone state=missing/file;", 'cannot use the state file .*No such file'],
	["$zone state=cache;", 'cannot use the state file .*Is a directory'],
	["$zone state=future;", 'it has format 2, upgrade'],
	["$zone state=x; cache_revision_zone y:1m state=x;", 'is the state file of zone "z"'],
	["$zone state=cache/x; proxy_cache_path cache keys_zone=c:1m;", 'inside cache "c"'],
	["$zone redis=r;", 'unknown Redis server "r"'],
	["$zone backlog=500;", '"backlog=" needs "redis="'],
	["$zone redis=r backlog=5;", 'invalid backlog'],
	['cache_revision_zone z:512k redis=r;', '1m or more'],
	['cache_revision nowhere;', 'unknown revision zone "nowhere"'],
	["$zone; cache_revision z; cache_revision off;", 'is duplicate'],
	["$zone; cache_revision z \$uri;", 'invalid parameter'],
	["$zone; cache_revision z key=\$uri\${slice_range};", 'could not match a key with "\$slice_range"'],
	["$zone; cache_revision z key=\$request_method\$uri;", 'could not match'],
	['cache_purge_allow 10.0.0.0/33;', 'invalid client'],
	['cache_purge_allow x$http_token;', 'invalid client'],
	['cache_purge_allow ::1 off;', '"off" alone'],
	['cache_purge_allow off; cache_purge_allow ::1;', 'is duplicate'],
	['cache_purge_methods purge;', 'invalid method'],
	['cache_pass_tags yes;', 'invalid value'],
) {
	refuses($t, @$_);
}
like(check_config($t, "$zone;"), qr/test is successful/, 'a zone alone is accepted');
ok(!-e "$dir/z.revisions", 'and checking it creates no file');
