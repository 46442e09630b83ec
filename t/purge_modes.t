#!/usr/bin/perl

# A hard purge leaves no way to the old body; a soft one leaves those that staleness has.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Purging;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(33);
$t->write_file_expand('nginx.conf', <<'CONF');
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    proxy_cache_path %%TESTDIR%%/cache keys_zone=cache:1m;
    cache_revision_zone site:1m;
    proxy_cache cache;
    proxy_cache_key $uri;
    proxy_cache_valid 200 502 1h;
    add_header X-Cache $upstream_cache_status always;
    cache_purge_allow 127.0.0.1;

    server {
        listen 127.0.0.1:8080;
        cache_revision site;
        proxy_cache_revalidate on;
        proxy_cache_use_stale http_500;

        location / { proxy_pass http://127.0.0.1:8081; }
        location /lock/ {
            proxy_cache_lock on;
            proxy_cache_lock_timeout 60s;
            proxy_cache_lock_age 60s;
            proxy_pass http://127.0.0.1:8081;
        }
        location /background/ {
            proxy_cache_use_stale updating;
            proxy_cache_background_update on;
            proxy_pass http://127.0.0.1:8081;
        }
        location /down/ { proxy_pass http://unix:%%TESTDIR%%/nothing; }
    }
    server {
        listen 127.0.0.1:8082;
        location / { proxy_pass http://127.0.0.1:8081; }
    }
}
CONF
my $origin = start_origin($t, 8081);
$t->run;

my ($soft, $tagged) = ('Purge-Mode: soft', 'X-Reply: Surrogate-Key: t');
sub asked { my ($target) = @_; scalar $origin->requests(qr/^\Q$target\E$/) }
sub body { read_body($_[0])->{body} }

for my $by ('url', 'tag') {
	my $purge = sub { $by eq 'url' ? purge(@_) : purge(@_, 'Surrogate-Key: t') };

	warm("/$by/error", $tagged);
	$purge->("/$by/error");
	is(get("/$by/error", 'X-Status: 500'), 'MISS 2', "hard, by $by: not stale if the origin fails");

	warm("/$by/etag", 'X-Etag: same', $tagged);
	$purge->("/$by/etag");
	is(get("/$by/etag", 'X-Etag: same'), 'MISS 2', "hard, by $by: not through a 304");

	warm("/$by/expired", 'X-Etag: same', $tagged);
	$purge->("/$by/expired", $soft);
	is(get("/$by/expired", 'X-Status: 500'), 'STALE 1', "soft, by $by: stale if the origin fails");
	$purge->("/$by/expired");
	like(get("/$by/expired", 'X-Etag: same'), qr/^MISS [34]/, "hard, by $by: nor once it has expired");

	warm("/$by/stale", $tagged);
	$purge->("/$by/stale", $soft);
	get("/$by/stale", 'X-Status: 500');
	$purge->("/$by/stale");
	like(get("/$by/stale", 'X-Status: 500'), qr/^MISS [34]$/, "hard, by $by: nor an expired one on failure");

	my $slow = send_request("/$by/slow", headers => ["X-Hold: $by-slow", $tagged]);
	eventually { asked("/$by/slow") };
	$purge->("/$by/slow");
	$t->write_file("$by-slow", '');
	body($slow);
	is(get("/$by/slow"), 'MISS 2', "hard, by $by: not from a fetch that began before");

	warm("/lock/$by", $tagged);
	$purge->("/lock/$by");
	my @herd = map { send_request("/lock/$by", headers => ["X-Hold: $by-herd"]) } 1 .. 30;
	eventually { asked("/lock/$by") > 1 };
	$t->write_file("$by-herd", '');
	is(join('', map { body($_) } @herd), '2' x 30, "hard, by $by: one fetch serves a herd");

	warm("/$by/304", 'X-Etag: same', $tagged);
	$purge->("/$by/304", $soft);
	is(get("/$by/304", 'X-Etag: same'), 'REVALIDATED 1', "soft, by $by: a 304 keeps the body");
	is(get("/$by/304"), 'HIT 1', "soft, by $by: and makes it fresh");

	warm("/background/$by", $tagged);
	$purge->("/background/$by", 'Fastly-Soft-Purge: 1');
	is(get("/background/$by"), 'STALE 1', "soft, by $by: stale while it is updated");
	ok(eventually { get("/background/$by") eq 'HIT 2' }, "soft, by $by: and then new");
}

my $filling = send_request('/lock/late', headers => ['X-Hold: late']);
eventually { asked('/lock/late') };
purge('/lock/late');
my $waiting = send_request('/lock/late');
$t->write_file('late', '');
is(body($filling) . body($waiting), '12', 'a request that waited for an older fetch gets a new body');

warm('/racing', 'X-Etag: same');
purge('/racing', $soft);
my $revalidating = send_request('/racing', headers => ['X-Etag: same', 'X-Hold: racing']);
eventually { asked('/racing') == 2 };
purge('/racing');
$t->write_file('racing', '');
body($revalidating);
like(get('/racing'), qr/ 3$/, 'a 304 asked for before a hard purge revives nothing');

warm('/background/hard');
purge('/background/hard', $soft);
my $stale = read_head(send_request('/background/hard', headers => ['X-Hold: updating']));
eventually { asked('/background/hard') == 2 };
purge('/background/hard');
is(get('/background/hard'), 'MISS 3', 'not stale while an update is under way');
$t->write_file('updating', '');
body($stale);

warm('/both');
purge('/both');
purge('/both', $soft);
is(get('/both', 'X-Status: 500'), 'MISS 2', 'a soft purge does not soften a hard one');

warm('/new');
is(purge('/new', $soft)->{json}{mode}, 'soft', 'the reply names the mode');
is(get('/new') . ' ' . get('/new'), 'EXPIRED 2 HIT 2', 'a soft purge fetches a changed body');

my $window = 'X-Reply: Cache-Control: max-age=3600, stale-while-revalidate=60';
warm('/window', $window);
purge('/window', $soft);
my $updater = send_request('/window', headers => ['X-Hold: window']);
eventually { asked('/window') == 2 };
is(get('/window'), 'UPDATING 1', 'the stale-while-revalidate of the response applies');
$t->write_file('window', '');
body($updater);

warm('/unstamped', { port => 8082 });
is(get('/unstamped'), 'HIT 1', 'an entry stored without a ledger is served');
purge('/unstamped');
is(get('/unstamped'), 'MISS 2', 'and purged, even in the second that it was stored');

warm('/down/a');
purge('/down/a');
like(get('/down/a'), qr/^MISS/, 'an error cached without a file is purged');

warm('/head');
purge('/head');
is(fetch('/head', method => 'HEAD')->{headers}{'x-cache'}, 'MISS', 'HEAD sees a purge');
