#!/usr/bin/perl

# cache_rfc9111: what is stored and for how long, what the operator can overrule, and what a hit carries.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Origin;
use Rules;
use Status;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(84);
start_origin($t, sub {
	my ($request) = @_;
	return $request->{path} eq '/chunked'
		&& "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n\r\n"
		. "a\r\n0123456789\r\n0\r\n\r\n";
});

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
    proxy_http_version 1.1;
    add_header X-Cache $upstream_cache_status always;
    add_header X-Asked $http_accept_language;
    server {
        listen 127.0.0.1:8080;
        cache_rfc9111 on;
        location / {
            proxy_pass http://origin;
            location /off/ { cache_rfc9111 off; proxy_pass http://origin; }
        }
        location = /status { cache_director_status; }
        location /if/ { if ($uri) { set $x 1; } proxy_pass http://origin; }
        location /valid/ { proxy_cache_valid 200 1h; proxy_cache_valid 404 0; proxy_pass http://origin; }
        location /ignore/ {
            proxy_ignore_headers Cache-Control Expires Set-Cookie X-Accel-Expires;
            proxy_cache_valid 200 1h;
            proxy_pass http://origin;
        }
        location /no_cache/ { proxy_no_cache 1; proxy_pass http://origin; }
        location /no_guess/ { cache_rfc9111 on heuristic=off; proxy_pass http://origin; }
        location /shared/ { cache_rfc9111 on ignore_authorization; proxy_pass http://origin; }
        location /per_user/ { proxy_cache_key $uri$http_authorization; proxy_pass http://origin; }
        location /ageless/ { proxy_hide_header Age; proxy_pass http://origin; }
        location /ranges/ { proxy_set_header Range $http_range; proxy_pass http://origin; }
        location /tier/ { proxy_cache_key outer$uri; proxy_pass http://127.0.0.1:8080/; }
    }
    server { listen 127.0.0.1:8082; location / { proxy_pass http://origin; } }
}
EOF

my ($stored, $unstored) = ('MISS HIT', 'MISS MISS');
my ($fresh, $old) = ('Cache-Control: max-age=600', 'Last-Modified: ' . http_date(-86400));
my $number = 0;

for (
	[$stored, '/', 200, $fresh, 'Age: 500'],
	[$unstored, '/', 200, $fresh, 'Age: 600'],
	[$unstored, '/if/', 200, $fresh, 'Age: 600'],
	[$stored, '/off/', 200, $fresh, 'Age: 600'],
	[$unstored, '/', 200, $fresh, 'Date: ' . http_date(-700)],
	[$unstored, '/', 200, 'Date: ' . http_date(700), 'Expires: ' . http_date(600)],
	[$stored, '/', 200, 'Expires: ' . http_date(-5), $fresh],
	[$unstored, '/valid/', 200, 'Expires: ' . http_date(600) =~ s/GMT/PST/r],
	[$stored, '/', 200, 'Cache-Control: max-age=600, note="private"'],
	[$unstored, '/valid/', 200, 'Cache-Control: max-age=600; private'],
	[$stored, '/', 200, 'CDN-Cache-Control: max-age=600', 'Cache-Control: no-store'],
	[$stored, '/if/', 200, 'CDN-Cache-Control: max-age=600', 'Cache-Control: no-store'],
	[$unstored, '/', 200, 'CDN-Cache-Control: private', $fresh],
	[$unstored, '/off/', 200, 'CDN-Cache-Control: max-age=600', 'Cache-Control: no-store'],
	[$unstored, '/', 200, 'Cache-Control: public, max-age=600', 'Set-Cookie: a=b'],
	[$unstored, '/', 200, $fresh, 'Vary: Accept, *'],
	[$unstored, '/ranges/', 206, $fresh, 'Content-Range: bytes 0-5/100'],
	[$stored, '/', 200, $old],
	[$stored, '/', 410, $old],
	[$unstored, '/', 403, $old],
	[$unstored, '/no_guess/', 200, $old],
	[$unstored, '/valid/', 404, $old],
	[$stored, '/valid/', 200, 'Age: 9000'],
	[$stored, '/', 200, 'Cache-Control: no-store', 'X-Accel-Expires: 600'],
	[$unstored, '/', 200, 'CDN-Cache-Control: max-age=600', 'X-Accel-Expires: 0'],
	[$stored, '/ignore/', 200, 'CDN-Cache-Control: no-store', 'Set-Cookie: a=b', 'X-Accel-Expires: 0'],
	[$unstored, '/no_cache/', 200, 'CDN-Cache-Control: max-age=600'],
) {
	my ($expected, $prefix, @answer) = @$_;
	is statuses(answer($prefix . $number++, @answer), 2), $expected, "$expected: $prefix @answer";
}

my $alice = 'Authorization: Bearer alice';
is statuses(answer('/valid/secret', 200, $fresh), 2, $alice), $unstored, 'Authorization is not shared';
is statuses(answer('/public', 200, "$fresh, public"), 2, $alice), $stored, 'unless the origin says so';
is statuses(answer('/shared/a', 200, $fresh), 2, $alice), $stored, 'or the operator';
is statuses(answer('/per_user/a', 200, $fresh), 2, $alice), $stored, 'or the key has the credentials';
is statuses('/public', 1, 'Cache-Control: no-cache, max-age=0', 'Pragma: no-cache'), 'HIT',
	'a client cannot force a fetch';

my $date = http_date(-50);
answer($_, 200, $fresh, 'Age: 100', "Date: $date") for '/aged', '/ageless/a', '/off/aged';
is fetch('/aged')->{headers}{date}, $date, "a miss has the origin's Date";
is fetch('/aged')->{headers}{date}, $date, 'and so has a hit';
ok eventually { fetch('/aged')->{headers}{age} =~ /\A1(?!00)[01]\d\z/ }, 'its one Age goes on counting';
my $ageless = (map { fetch('/ageless/a') } 1, 2)[1]{headers};
ok !exists $ageless->{age} && $ageless->{date} ne $date, 'proxy_hide_header Age hides the old Date too';
my $off = (map { fetch('/off/aged') } 1, 2)[1]{headers};
ok $off->{age} == 100 && $off->{date} ne $date, 'with the rules off both are as in stock nginx';

answer('/two', 200, 'Cache-Control: max-age=3');
fetch('/two');
eventually { fetch('/two')->{headers}{age} };
like fetch('/tier/two')->{headers}{age} // 'refetched', qr/^([12]|refetched)$/, 'a second tier gets the age';
my $oldest = 0;
ok eventually {
	my $reply = fetch('/tier/two');
	$oldest = $reply->{headers}{age} if ($reply->{headers}{age} // 0) > $oldest;
	$reply->{body} ne 'body 1';
}, 'both tiers let it expire';
cmp_ok $oldest, '<', 3, 'within its one lifetime';

answer('/hops', 200, $fresh, 'Connection: X-One, x-two', 'X-One: 1', 'X-Two: 2', 'X-Three: 3',
	'Proxy-Authenticate: Basic', 'Upgrade: h2');
is join(' ', fetch('/hops')->{head} =~ /^(X-(?:One|Two|Three)|Proxy-\S+|Upgrade):/gm), 'X-Three',
	"hop-by-hop lines are gone from a $_" for qw(miss hit);

sub status_of { fetch(shift, headers => [@_])->{status} }

fetch(answer('/tagged', 200, 'CDN-Cache-Control: max-age=600', 'Cache-Control: no-cache', 'ETag: "a"', $old));
my ($since, $before) = map { 'If-Modified-Since: ' . http_date($_) } -60, -90000;
is status_of('/tagged', $since), 304, 'a later date is not modified';
is status_of('/tagged', $before), 200, 'an earlier one is';
is status_of('/tagged', 'If-Modified-Since: soon'), 200, 'a wrong one is ignored';
is status_of('/tagged', $before, 'If-None-Match: "a"'), 304, 'a tag that matches overrules the date';
is status_of('/tagged', $since, 'If-None-Match: "b"'), 200, 'and so does one that does not';
is status_of('/aged', 'If-Modified-Since: ' . http_date(0)), 304, 'Date stands in for Last-Modified';
is status_of('/aged', $before), 200, 'both ways';

sub range_of { my $reply = fetch(shift, headers => [@_]); "$reply->{status} $reply->{body}" }

is range_of('/tagged', 'Range: bytes=1-3'), '206 ody', 'a range is cut from a stored 200';
is range_of('/tagged', 'Range: bytes=1-3', 'If-Range: "b"'), '200 body 1', 'unless If-Range fails';
is status_of('/tagged', 'Range: bytes=50-'), 416, 'or it lies outside';
fetch('/chunked');
is range_of('/chunked', 'Range: bytes=-3'), '206 789', 'also where the origin sent no length';

answer('/varied', 200, $fresh, 'Vary: Accept-Language', 'Vary: Accept-Encoding');
my ($french, $gzip) = ('Accept-Language: fr, en', 'Accept-Encoding: gzip, br');
is cache_status('/varied', $french, $gzip), 'MISS', 'a variant is stored';
like last_request('/varied'), qr/^$french\r$/m, 'and the origin saw the order of its languages';
is cache_status('/varied', 'Accept-Language: EN;q=1.0,Fr', 'Accept-Encoding: BR,gzip'), 'HIT',
	'another spelling finds it';
is fetch('/varied', headers => [$french, $gzip])->{headers}{'x-asked'}, 'fr, en',
	"variables have the client's spelling";
is statuses('/varied', 2, 'Accept-Language: en;q=0.50, FR', $gzip), $stored, 'other weights do not';
like last_request('/varied'), qr/^Accept-Language: fr, en;q=0.5\r$/m, 'the origin sees no odd spelling';
is cache_status('/varied', 'Accept-Language: fr,en;q=0.5', $gzip), 'HIT', 'a second variant is shared too';
is cache_status('/varied', $french, 'Accept-Encoding: gzip'), 'MISS', 'every Vary line counts';
is cache_status('/varied', 'Accept-Language: de', $gzip), 'MISS', 'the first as well';

sub stock { fetch(shift, port => 8082, headers => [@_])->{headers} }

stock(answer('/before', 200, $fresh, 'Age: 40'));
my $earlier = fetch('/before')->{headers};
is $earlier->{'x-cache'}, 'HIT', 'an entry from before the switch is a hit';
like $earlier->{age}, qr/\A[45]\d\z/, 'with an age';
answer('/before_varied', 200, $fresh, 'Vary: Accept-Language');
stock('/before_varied', $_) for $french, 'Accept-Language: PT, de';
is cache_status('/before_varied', $_), 'HIT', "so is its variant for $_" for $french, 'Accept-Language: PT, de';
is stock('/tagged')->{'x-cache'}, 'HIT', 'and an entry stays a hit after switching back';

sub reasons { join ' ', @{ explained('http://localhost:' . port(8080) . shift)->{reasons} } }

like reasons('/valid/secret'), qr/was not stored because the request had Authorization/,
	'explain says why a response was not stored';
fetch(answer('/no_cache/a', 200, $fresh));
like reasons('/no_cache/a'), qr/not stored because of proxy_no_cache/, 'also where nginx decided it';
fetch('/valid/secret');
unlike reasons('/valid/secret'), qr/not stored/, 'until one is';
like reasons('/aged'), qr/lifetime is 600 s, from max-age in Cache-Control\. Its age is 1\d\d s/,
	'and how a lifetime came about';
like reasons('/before'), qr/without cache_rfc9111/, 'or that nginx gave it';
fetch(answer('/member', 200, $fresh, 'Cache-Groups: "g"'));
fetch(answer_when('unsafe', '/edit', 200, 'Cache-Group-Invalidation: "g"'), method => 'POST');
like reasons('/member'), qr/^An unsafe request/, 'or that the entry has been invalidated';
is_deeply [@{ status()->{rfc9111} }{qw(heuristic invalidations)}], [2, 2], 'the status page counts';

SKIP: {
	skip 'nginx is built without --with-debug', 3 unless $t->has_module('--with-debug');
	my $log = $t->read_file('error.log');
	like $log, qr/\[debug\].*\Q$_/, "the debug log says: $_"
		for 'response lifetime: 600 s, from max-age in CDN-Cache-Control, age 0 s',
		'response not stored because it has Set-Cookie', 'variant selected by "en, fr"';
}
is logged($t, qr/\[(crit|error)\]/), 0, 'no errors';

refuses($t, 'cache_rfc9111 yes;', 'invalid value "yes", use "on" or "off"');
refuses($t, 'cache_rfc9111 off heuristic=1h;', 'invalid parameter "heuristic=1h"');
refuses($t, 'cache_rfc9111 on heuristic=soon;', 'invalid time "soon", use one such as');
refuses($t, 'cache_rfc9111 on stale=1h;', 'invalid parameter "stale=", use heuristic=');
refuses($t, 'cache_rfc9111 on; cache_rfc9111 on;', 'duplicate');
like check_config($t, 'cache_rfc9111 on heuristic=1y stale_on_error=off;'), qr/successful/, 'accepts both times';
