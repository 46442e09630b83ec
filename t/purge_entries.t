#!/usr/bin/perl

# Entries that are easy for a purge to miss, the warnings where it may, and the debug log.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Purging;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(31);
my $text = <<'CONF';
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=cache:1m;
    proxy_cache_path %%TESTDIR%%/behind keys_zone=behind:1m;
    cache_revision_zone site:1m;
    cache_revision_zone behind:1m;
    cache_revision site;
    cache_purge_allow 127.0.0.1;
    proxy_cache cache;
    proxy_cache_valid 200 404 502 1h;
    add_header X-Cache $upstream_cache_status always;
    upstream other { server 127.0.0.1:8081; }
    upstream caches { server 127.0.0.1:8083; }

    server {
        listen 127.0.0.1:8080;
        server_name localhost alias.example;
        location / { proxy_pass http://127.0.0.1:8081; }
        location /missing/ {
            proxy_intercept_errors on;
            error_page 404 /404;
            proxy_pass http://127.0.0.1:8081;
        }
        location = /404 { return 404 gone; }
        location /wide/ { cache_purge_scope zone; }
        location /front/ {
            proxy_cache off;
            cache_purge_fanout caches;
            rewrite ^/front/(.*) /v2/$1 break;
            proxy_pass http://caches;
        }
        location /purge/ { cache_purge_fanout caches; rewrite ^/purge(/.*) $1 break; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name other.example;
        location / { proxy_pass http://other; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name a.example;
        set $site a;
        location / { proxy_cache_key $site$uri; proxy_pass http://other; }
    }
    server {
        listen 127.0.0.1:8080;
        server_name b.example;
        set $site b;
        location / { proxy_cache_key $site$uri; proxy_pass http://other; }
    }
    server { listen 127.0.0.1:8082; }
    server {
        listen 127.0.0.1:8083;
        cache_revision behind;
        location / { proxy_cache behind; proxy_cache_key $host$uri; proxy_pass http://other; }
    }
}
CONF
$t->write_file_expand('nginx.conf', $text);
my $origin = start_origin($t, 8081);
$t->run;

my ($alias, $other, $site_a, $site_b) = map { +{ host => "$_.example" } } qw(alias other a b);

warm('/shared', $_) for $alias, $other;
purge('/shared');
is(cached('/shared', $alias), '', 'a purge through one host reaches a host that shares the entry');
is(cached('/shared', $other), '/shared', 'and not one with another origin');
warm('/x', $_) for $site_a, $site_b;
purge('/*', $site_a);
is(join(',', map { cached('/x', $_) } $site_a, $site_b), ',/x', 'nor one that a variable sets apart');

warm('/inside?x', $alias);
purge('/inside?x', { port => 8082 });
is(cached('/inside?x', $alias), '', 'a purge on an internal port finds the server block of its host');

warm('/tagged', 'X-Reply: xkey: t', $other);
is(purge('/wide/', 'xkey: t', 'Purge-Scope: host')->{json}{host}, 'localhost', 'a header overrides the scope');
is(cached('/tagged', $other), '/tagged', 'so the other host keeps its entry');
purge('/wide/', 'xkey: t');
is(cached('/tagged', $other), '', 'cache_purge_scope zone');

# These errors are kept in keys_zone, without a file.
sub is_missing { fetch(@_)->{status} == 404 }
fetch('/missing/tag', headers => ['X-Status: 404', 'X-Reply: xkey: post']);
ok(is_missing('/missing/tag'), 'a 404 is cached');
purge('/missing/unrelated');
ok(is_missing('/missing/tag'), 'and outlasts the purge of another URL');
purge('/', 'xkey: post');
ok(!is_missing('/missing/tag'), 'a tag purge reaches it');

my $slow = send_request('/missing/slow', headers => ['X-Status: 404', 'X-Hold: release']);
eventually { $origin->requests(qr/slow/) };
purge('/missing/slow');
$t->write_file('release', '');
read_body($slow);
ok(!is_missing('/missing/slow'), 'as does a purge during its fetch');
fetch('/missing/long', headers => ['X-Status: 404', 'X-Reply: Cache-Control: max-age=9000']);
purge('/missing/long');
ok(!is_missing('/missing/long'), 'whatever its lifetime');
purge('/missing/later');
fetch('/missing/later', headers => ['X-Status: 404', 'X-Reply: Cache-Control: max-age=9000']);
ok(is_missing('/missing/later'), 'one fetched after the purge is cached');

fetch('/missing/file', headers => ['X-Reply: Cache-Control: max-age=1']);
eventually { fetch('/missing/file', headers => ['X-Status: 404'])->{status} == 404 };
purge('/missing/file');
like(get('/missing/file'), qr/^MISS/, 'an error in front of an expired file goes with the file');

warm('/front/a');
is(purge('/front/a')->{json}{peers}[0]{result}, 'purged', 'a fan-out');
like(get('/front/a'), qr/^MISS/, 'names the page by the Host and URL that the peer was asked for');
warm('/front/a');
purge('/front/*');
like(get('/front/a'), qr/^MISS/, 'and a prefix likewise');
warm('/page', { port => 8083 });
purge('/purge/page');
is(cached('/page', { port => 8083 }), '', 'a purge location sends on the URL that it stands for');

my $zone = 'cache_revision_zone z:1m state=z; proxy_cache_path c keys_zone=c:1m; proxy_cache c;';
my $pass = 'location / { proxy_pass http://127.0.0.1:8081; }';
my $listen = 'listen 127.0.0.1:8084;';
my $variables = 'map $uri $page { default 1; } map $http_user_agent $device { default 1; }';
$t->write_file('notes', "somebody's notes\n");
for my $case (
	["$zone $variables server { $listen cache_revision z; proxy_cache_key \$host/\$page/\$device; $pass }",
		'may miss variants .* add "key="'],
	["$zone server { $listen cache_revision z; $pass } server { $listen server_name b; $pass }",
		'not apply in every server block .* put \$host in the cache key'],
	['cache_revision_zone z:1m state=notes;', 'notes" is not a state file'],
) {
	like(check_config($t, $case->[0]), qr/\[warn\].*$case->[1].* in \S+:\d+\n(?s:.*)successful/, "warns: $case->[1]");
}
for my $http (
	"$zone $variables server { $listen cache_revision z key=\$host/\$page; proxy_cache_key \$host/\$page/\$device; $pass }",
	"$zone proxy_cache_key \$host\$uri; server { $listen cache_revision z; $pass } server { $listen server_name b; $pass }",
) {
	unlike(check_config($t, $http), qr/\[warn\]/, 'the cure ends the warning');
}
is($t->read_file('notes'), "somebody's notes\n", 'and the file is left alone');
refuses($t, 'cache_purge_scope all;', 'invalid scope "all"');
refuses($t, 'cache_revision_zone z:1m catch_up=1s;', '"catch_up=" needs "redis="');

is(scalar logged($t, qr/\[(warn|error)\]/), 0, 'so far the log has no complaint');
$t->write_file_expand('nginx.conf', $text =~ s/site:1m/site:1m state=moved/r);
reload_and_wait($t);
is(cached(qw(/shared /page)) . cached('/shared', $other), '', 'a new state file voids the cache');
is(scalar logged($t, qr/\[warn\].*"site" were cached under another state file/), 1, 'which is logged once');

my $log = $t->read_file('error.log');
SKIP: {
	skip 'nginx was built without --with-debug', 2 if $log !~ /\[debug\]/;
	my @lines = ('purge will apply to "localhost/shared"', 'purge of "localhost/shared" recorded as',
		'purge matched: tag t', 'purge of "localhost/front/a" fanned out to 127.0.0.1:\d+: purged');
	is(join("\n", grep { $log !~ /cache director: $_/ } @lines), '', 'the debug log has each decision');
	like($log, qr{cache director: purge matched: cache http://127.0.0.1:\d+/shared}, 'and the name that matched');
}
