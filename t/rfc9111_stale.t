#!/usr/bin/perl

# cache_rfc9111 and expired entries: revalidation, what a 304 updates, and when one is sent stale.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Rules;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(41);
start_origin($t);

$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=z:1m;
    upstream origin { server 127.0.0.1:8081; }
    proxy_cache z;
    proxy_cache_key $uri;
    proxy_cache_revalidate on;
    add_header X-Cache $upstream_cache_status always;
    server {
        listen 127.0.0.1:8080;
        cache_rfc9111 on;
        location / { proxy_pass http://origin; }
        location /strict/ { cache_rfc9111 on stale_on_error=off; proxy_pass http://origin; }
        location /eager/ {
            proxy_cache_use_stale error updating http_503;
            proxy_cache_background_update on;
            proxy_pass http://origin;
        }
        location /errors/ { proxy_cache_use_stale error http_503; proxy_pass http://origin; }
    }
    server { listen 127.0.0.1:8082; location / { proxy_pass http://origin; } }
}
EOF

sub outcome {
	my $reply = fetch(@_);
	return $reply->{status} == 200 ? "$reply->{headers}{'x-cache'} $reply->{body}" : $reply->{status};
}

# What follows when an entry with these directives has expired, and the origin answers with this status.
my @cases = (
	['/', '', 0, 'STALE body 1'],
	['/', '', 503, 503],
	['/strict/', '', 0, 502],
	['/strict/', 'stale-if-error=600', 0, 'STALE body 1'],
	['/', 'stale-if-error=600', 503, 'STALE body 1'],
	['/', 'stale-if-error=600', 404, 404],
	['/', 'stale-if-error=0', 0, 502],
	['/', 'must-revalidate, stale-if-error=600', 0, 502],
	['/', 'proxy-revalidate', 0, 502],
	['/', 's-maxage=2', 0, 502],
	['/', 's-maxage=2, stale-if-error=600', 500, 'STALE body 1'],
	['/errors/', '', 503, 'STALE body 1'],
	['/errors/', 'must-revalidate', 503, 503],
	['/errors/', 'must-revalidate', 0, 502],
	['/eager/', '', 200, 'STALE body 1'],
	['/eager/', 'must-revalidate', 200, 'EXPIRED body 2'],
	['/eager/', 'must-revalidate', 0, 502],
	['/', 'stale-while-revalidate=0', 200, 'EXPIRED body 2'],
	['/', 'stale-while-revalidate=600', 200, 'STALE body 1'],
);
my @paths = map { "$cases[$_][0]$_" } 0 .. $#cases;
fetch(answer($paths[$_], 200, "Cache-Control: max-age=2, $cases[$_][1]")) for 0 .. $#cases;

my ($short, $fresh, $tag) = ('Cache-Control: max-age=2', 'Cache-Control: max-age=600', 'ETag: "a"');
fetch(answer($_, 200, $short, $tag, 'X-Old: 1', 'X-Kept: 1', 'Age: 1', 'Date: ' . http_date(0)))
	for qw(/updated /cookie /other /withdrawn);
fetch(answer('/dated', 200, $fresh, $tag, 'Date: ' . http_date(-598)));
my @variants = map { ["Accept-Language: $_", 'X-Kind: a'] } 'fr, en', 'it, de';
answer('/varied', 200, $short, $tag, 'Vary: Accept-Language', 'Vary: X-Kind');
fetch('/varied', headers => $_) for @variants;
fetch(answer('/eager/stock', 200, 'Cache-Control: max-age=1, must-revalidate, stale-while-revalidate=600'),
	port => 8082);

fetch(answer('/clock', 200, 'Cache-Control: max-age=3'));
eventually { cache_status('/clock') eq 'EXPIRED' };

for (0 .. $#cases) {
	my ($prefix, $directives, $status, $expected) = @{ $cases[$_] };
	is outcome(answer($paths[$_], $status, $status == 200 ? $fresh : ())), $expected,
		"$prefix, '$directives', origin $status: $expected";
}
ok eventually { outcome($paths[-1]) eq 'HIT body 2' }, 'which is updated in the background, once';
is outcome('/eager/stock'), 'EXPIRED body 2', 'must-revalidate holds for an entry from before the switch';

answer_when('conditional', '/updated', 304, $fresh, $tag, 'X-Old: 2', 'X-New: 2', 'Content-Encoding: gzip');
for my $expected (qw(REVALIDATED HIT)) {
	my $is_updated = eventually {
		my $reply = fetch('/updated');
		my @seen = map { $_ // '-' } @{ $reply->{headers} }{qw(x-cache cache-control x-old x-new x-kept content-encoding)};
		"@seen $reply->{body}" eq "$expected max-age=600 2 2 1 - body 1";
	};
	ok $is_updated, "$expected has the lines of the 304, but for those that describe the body";
}

my $now = http_date(0);
answer_when('conditional', '/dated', 304, $tag, "Date: $now");
is fetch('/dated')->{headers}{date}, $now, 'a 304 gives its Date';
my $renewed = fetch('/dated')->{headers};
is "$renewed->{'x-cache'} $renewed->{date}", "HIT $now", 'to later hits too';
cmp_ok $renewed->{age}, '<', 60, 'and their Age starts again';

answer_when('conditional', '/cookie', 304, $fresh, 'Set-Cookie: a=b');
is fetch('/cookie')->{headers}{'set-cookie'}, 'a=b', "a 304's cookie reaches the client that caused it";
unlike fetch('/cookie')->{head}, qr/Set-Cookie|REVALIDATED/, 'and no later hit';

answer_when('conditional', '/other', 304, $fresh, 'ETag: "b"');
is outcome('/other'), 'MISS body 3', 'a 304 for another tag is followed by a whole fetch';

answer_when('conditional', '/withdrawn', 304, 'Cache-Control: no-store');
is join(', ', map { outcome('/withdrawn') } 1, 2), 'REVALIDATED body 1, MISS body 3',
	'a 304 with no-store ends the entry';

answer_when('conditional', '/varied', 304, $fresh);
is statuses('/varied', 2, @$_), 'REVALIDATED HIT', "the variant for $_->[0] is renewed" for @variants;
is cache_status('/varied', 'Accept-Language: ja', 'X-Kind: a'), 'MISS', 'under all its Vary lines';

for my $path ('/always', '/eager/always') {
	answer($path, 200, 'Cache-Control: no-cache, max-age=600', $tag);
	answer_when('conditional', $path, 304, $tag);
	is statuses($path, 3), 'MISS REVALIDATED REVALIDATED', "$path: no-cache is revalidated at each use";
	is fetch($path, headers => ['If-None-Match: "a"'])->{status}, 304, "and meets the client's condition";
	is outcome(answer_when('conditional', $path, 0)), 502, 'and is never sent stale';
}
is statuses(answer('/useless', 200, 'Cache-Control: no-cache'), 2), 'MISS MISS',
	'without a validator it is not stored';

is logged($t, qr/\[crit\]/), 0, 'nginx finds no fault with the files';
