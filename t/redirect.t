#!/usr/bin/perl

# Remote X-Accel-Redirect: what reaches the store, and what reaches the client.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Download;
use Origin;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(63);
my $store_url = 'http://127.0.0.1:' . port(8082);
my $file = random_bytes(300_000, 'file');
my $secret = 'X-Amz-Signature=5ec2e75ec2e75ec2e7';

my $application = start_application($t, 8081);
my $store = Origin->start($t, 8082, sub {
	my ($request) = @_;
	my ($path, $echo) = ($request->{path}, "$store_url$request->{target}");
	return reply(200, [], $request->{head} . $request->{body}) if $path !~ m{^/(file|status|orders)};
	if (my ($status, $framing) = $path =~ m{^/status/(\d+)(.*)}) {
		my $head = "HTTP/1.1 $status $secret\r\nLocation: $echo\r\nRetry-After: 3\r\nX-Amz-Id-2: 1\r\n";
		my $body = "<Error>$echo</Error>" x 500;
		return sprintf "${head}Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", length $body, $body
			if $framing eq '/chunked';
		return "${head}Content-Length: " . length($body) . "\r\n\r\n$body";
	}
	return reply(200, ['X-Accel-Redirect: /local/x', 'X-Accel-Limit-Rate: 1', 'X-Accel-Expires: 0',
		'X-Accel-Charset: koi8-r', 'X-Accel-Buffering: no', 'X-Accel-Filename: theirs',
		'Set-Cookie: store=1', 'Content-Type: text/html'], $file) if $path =~ /orders/;
	return "HTTP/1.1 304 Same\r\nETag: \"v1\"\r\n\r\n" if $request->{headers}{'if-none-match'};
	return ranged($request, ['ETag: "v1"', 'Accept-Ranges: bytes', 'Content-Type: binary/octet-stream',
		'Content-Disposition: inline', 'Cache-Control: public', 'Cache-Control: max-age=9',
		'Expires: Thu, 01 Jan 2037 00:00:00 GMT', 'x-amz-request-id: 1', 'X-Amz-Meta-Owner: 2',
		'Set-Cookie: store=1', "Content-Location: $echo", "X-Echo: $echo", 'X-Other: kept'], $file);
});

$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=files:1m;
    remote_redirect_allow http://127.0.0.1:8082;
    proxy_http_version 1.1;
    server {
        listen 127.0.0.1:8080;
        listen 127.0.0.1:8083 http2;
        remote_redirect @store;
        location / { proxy_pass http://127.0.0.1:8081; }
        location /streamed { proxy_request_buffering off; proxy_pass http://127.0.0.1:8081; }
        location /cached { remote_redirect @cached; proxy_pass http://127.0.0.1:8081; }
        location /tuned { remote_redirect @tuned; proxy_pass http://127.0.0.1:8081; }
        location /local/ { internal; return 200 local; }
        location /fallback { internal; proxy_pass http://127.0.0.1:8082/echo; }
        location = /page { ssi on; default_type text/html; return 200 '[<!--# include virtual="/part" -->]'; }
        location @store { proxy_pass $remote_redirect_url; }
        location @cached {
            proxy_cache files;
            proxy_cache_key $remote_redirect_host$remote_redirect_path;
            proxy_cache_valid any 1h;
            charset utf-8;
            add_header X-Cache $upstream_cache_status always;
            add_header X-Rate $limit_rate;
            proxy_pass $remote_redirect_url;
        }
        location @tuned {
            proxy_buffering off;
            proxy_set_header X-Trace $http_x_trace;
            proxy_intercept_errors on;
            error_page 404 = /fallback;
            add_header X-Host $remote_redirect_host;
            if ($arg_if) { add_header X-If 1; }
            proxy_pass $remote_redirect_url;
        }
    }
}
EOF

sub get { my $path = shift; download("$store_url$path", @_) }
sub first_line { $_[0]{body} =~ s/\r.*//sr }

for my $target ('/a%3Ab%2Fc%2Bd%20e%25f%3Fg?h=%3A%2F%2B%20%25%3F&i=a+b', "/caf\xc3\xa9/%C3%a9?\xe6\xbc\xa2",
	'/a//b/../c/./%2e%2e/;d', '/a?', '/a?b?c=%00&$uri')
{
	is first_line(get($target, at => '/mine%20x?client=1')), "GET $target HTTP/1.1", "sent as it is: $target";
}
is first_line(get('', at => '/mine?client=1')), 'GET / HTTP/1.1', "no path is not the client's path";
is first_line(get('?a=1#b')), 'GET /?a=1 HTTP/1.1', 'a query alone, without its fragment';

my @passed = ('Range: bytes=1-2', 'If-Range: "a"', 'If-Match: "b"', 'If-None-Match: "c"',
	'If-Modified-Since: Mon, 01 Jan 2024 00:00:00 GMT', 'If-Unmodified-Since: Tue, 02 Jan 2024 00:00:00 GMT');
my @private = ('Authorization: Bearer mine', 'Cookie: a=mine', 'cookie: b=mine');
for my $at ('/', '/tuned?if=1') {
	my $heard = get('/echo', at => $at, headers => [@private, @passed])->{body};
	like $heard, qr{\AGET /echo (?!.*mine)}s, "$at: no credential reaches the store";
	is_deeply [grep { index($heard, "\n$_\r") < 0 } @passed], [], "$at: ranges and conditions do";
}
my $reply = get('/echo', at => '/tuned', headers => ['X-Trace: 7']);
like $reply->{body}, qr/^X-Trace: 7\r$/m, 'proxy_set_header passes on what it names';
like $reply->{body}, qr/^Host: 127.0.0.1:${\port(8082)}\r$/m, 'the store is asked by its own name';
is $reply->{headers}{'x-host'}, '127.0.0.1:' . port(8082), '$remote_redirect_host';

for my $at ('/', '/streamed') {
	$reply = get('/echo', at => $at, method => 'POST', body => 'password=' . 'x' x 50_000);
	like $reply->{body}, qr{\AGET /echo (?!.*(?:Content-Length|password)).*\r\n\r\n\z}s, "$at: POST fetches with GET";
}
my $curl = need('curl') . " -s --noproxy '*' -d password=1 -H 'X-Say: X-Accel-Redirect: $store_url/echo'";
like `$curl --http2-prior-knowledge http://127.0.0.1:${\port(8083)}/`,
	qr{\AGET /echo (?!.*(?:Content-Length|password))}s, 'so does one over HTTP/2';
like `$curl -H 'Transfer-Encoding: chunked' http://127.0.0.1:${\port(8080)}/early`,
	qr{\AGET /echo (?!.*(?:Content-Length|chunked|password))}s, 'and a chunked one';
like get('/status/404', at => '/tuned', method => 'POST', body => 'password=1')->{body},
	qr{\AGET /echo(?!.*(?:Content-Length|password))}s, 'an error page gets no stray body';

$reply = get('/file-head', method => 'HEAD');
is "$reply->{headers}{'content-length'} '$reply->{body}'", "300000 ''", 'HEAD';
is +($store->requests(qr/file-head/))[0]{method}, 'GET', 'is sent with the method that URLs are signed for';

$reply = get("/file?$secret");
ok $reply->{complete} && $reply->{body} eq $file, 'the file arrives';
unlike $reply->{head}, qr/x-amz|cookie|5ec2e7|127\.0\.0\.1/i, "without the store's affairs or the URL";
is_deeply [@{ $reply->{headers} }{qw(content-type content-disposition etag x-other)}],
	['binary/octet-stream', 'inline', '"v1"', 'kept'], 'its other headers pass';

my @ours = ('Content-Type: application/pdf', 'Content-Disposition: attachment', 'Cache-Control: private',
	'Cache-Control: no-store', 'Accept-Ranges: bytes', 'Set-Cookie: ours=1');
my @names = qw(content-type content-disposition cache-control expires accept-ranges set-cookie);
is_deeply [@{ get('/file', say => \@ours)->{headers} }{@names}],
	['application/pdf', 'attachment', 'private, no-store', undef, 'bytes', 'ours=1'],
	"the application's headers win, once each";
$reply = get('/file', say => ['Content-Disposition: inline', "X-Accel-Filename: \"r\xc3\xa9\"/a;b.pdf"]);
is $reply->{headers}{'content-disposition'},
	q{attachment; filename="_r___a_b.pdf"; filename*=UTF-8''%22r%C3%A9%22_a%3Bb.pdf}, 'X-Accel-Filename';
unlike $reply->{head}, qr/x-accel/i, 'which is not shown';

$reply = get('/file', headers => ['Range: bytes=10-19']);
is_deeply [@$reply{qw(status body)}], [206, substr $file, 10, 10], 'a range';
$reply = get('/file', headers => ['Range: bytes=400000-400001']);
is "$reply->{status} $reply->{headers}{'content-range'}", '416 bytes */300000', 'one past the end';
$reply = get('/file', headers => ['If-None-Match: "v1"'], say => ['Cache-Control: private']);
is "$reply->{status} $reply->{headers}{'cache-control'}", '304 private', 'a condition';

for my $expected (qw(MISS HIT)) {
	$reply = get("/orders?for=$expected", at => '/cached', say => ["X-Accel-Filename: $expected"]);
	ok $reply->{body} eq $file, "$expected: the store cannot redirect";
	is_deeply [@{ $reply->{headers} }{qw(x-cache x-rate content-type content-disposition set-cookie)}],
		[$expected, 0, 'text/html; charset=utf-8', "attachment; filename=\"$expected\"", undef],
		"$expected: nor give nginx other orders";
}
ok get('/orders')->{body} eq $file, 'nor without a cache';
is get('/orders', at => '/cached', say => ['X-Accel-Limit-Rate: 90000000'])->{headers}{'x-rate'}, 90_000_000,
	"the application's rate limit holds";

for my $at ('/', '/cached', '/tuned') {
	for my $case (['403', 403], ['503/chunked', 503], ['307', 502], ['401', 502]) {
		$reply = get("/status/$case->[0]?$secret", at => $at, say => ['X-Accel-Filename: a', 'Cache-Control: max-age=99']);
		is "$reply->{status} $reply->{complete}", "$case->[1] 1", "$at: $case->[0] from the store";
		unlike "$reply->{head}$reply->{body}", qr/5ec2e7|amz|attachment|max-age/i, 'tells no secret and is no download';
	}
}
$reply = get('/status/403', at => '/cached');
is "$reply->{headers}{'x-cache'} $reply->{headers}{'retry-after'}", 'MISS 3', "one client's error is not cached";
ok logged($t, qr/remote redirect failed: "\Q$store_url\E" answered 307/), "the store's redirect is logged";

like get('/echo', at => '/page')->{body}, qr{\A\[GET /echo .*\]\z}s, 'in a subrequest';
