#!/usr/bin/perl

# Remote X-Accel-Redirect reaches listed origins only, and leaves local redirects as they were.
# Every address here is one of the test's own servers.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Download;
use Origin;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(65);
my ($listed, $unlisted) = map { '127.0.0.1:' . port($_) } 8082, 8083;

start_application($t, 8081);
my $store = Origin->start($t, 8082, sub { reply(200, ['X-Amz-Id-2: 1'], "store $_[0]{target}") });
my $other = Origin->start($t, 8083, sub { reply(200, [], 'other') });

$t->write_file('local.txt', 'local file');
$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    upstream a.s3.test { server 127.0.0.1:8082; }
    upstream s3.test { server 127.0.0.1:8083; }
    upstream as3.test { server 127.0.0.1:8083; }
    upstream a.s3.test.other.test { server 127.0.0.1:8083; }
    server {
        listen 127.0.0.1:8080;
        remote_redirect @store;
        remote_redirect_allow http://127.0.0.1:8082;
        remote_redirect_allow http://*.s3.test;
        location / { proxy_pass http://127.0.0.1:8081; }
        location /off { remote_redirect off; proxy_pass http://127.0.0.1:8081; }
        location /none { remote_redirect_allow off; proxy_pass http://127.0.0.1:8081; }
        location /own { remote_redirect_allow http://127.0.0.1:8083; proxy_pass http://127.0.0.1:8081; }
        location /narrow { remote_redirect @narrow; proxy_pass http://127.0.0.1:8081; }
        location /ignored { proxy_ignore_headers X-Accel-Redirect; proxy_pass http://127.0.0.1:8081; }
        location /paged { error_page 502 /local.txt; proxy_pass http://127.0.0.1:8081; }
        location /detour { remote_redirect @detour; proxy_pass http://127.0.0.1:8081; }
        location @detour { try_files /missing $arg_to; }
        location @unguarded { proxy_pass $remote_redirect_url; }
        location /try { try_files /missing @store; }
        location = /local.txt { internal; }
        location ~ ^/internal_redirect/(.*?)/(.*) { internal; proxy_pass http://$1/$2$is_args$args; }
        location @local { return 200 "named $request_method"; }
        location @store { proxy_pass $remote_redirect_url; }
        location @narrow { remote_redirect_allow http://a.s3.test; proxy_pass $remote_redirect_url; }
    }
    server {
        listen 127.0.0.1:8084;
        location / { remote_redirect @store; proxy_pass http://127.0.0.1:8081; }
        location /there { remote_redirect @there; proxy_pass http://127.0.0.1:8081; }
        location @store { proxy_pass $remote_redirect_url; }
        location @there { remote_redirect_allow http://127.0.0.1:8082; proxy_pass $remote_redirect_url; }
    }
}
EOF

is download("http://$listed/a")->{body}, 'store /a', 'a listed origin';
is download('HTTP://A.s3.test/b')->{body}, 'store /b', 'a wildcard, in any case';
is download('http://a.s3.test/c', at => '/narrow')->{body}, 'store /c', 'on both lists';
is download("http://$listed/d", at => '/there', port => 8084)->{body}, 'store /d', 'listed in the named location';
is download("http://$unlisted/", at => '/own')->{body}, 'other', "a location's own list";
$_->forget for $store, $other;

my @refused = (
	["http://$unlisted/", 'is not allowed'],
	["https://$listed/", 'is not allowed'],
	['http://s3.test/', 'is not allowed'],
	['http://as3.test/', 'is not allowed'],
	['http://a.s3.test.other.test/', 'is not allowed'],
	['http://a.s3.test:' . port(8083) . '/', 'is not allowed'],
	["http://$unlisted/a.s3.test/", 'is not allowed'],
	["http://$unlisted#.s3.test/", 'is not allowed'],
	["http://$listed\@$unlisted/", 'has a user name'],
	["http://me:5ec2e7\@$listed/", 'has a user name'],
	["http://$unlisted\\.s3.test/", 'has a port'],
	['http://s3.test%2f.s3.test/', 'has a host'],
	['http://unix:' . $t->testdir . '/none.sock:/', 'has a host'],
	["http://$listed/a b", 'has a space'],
	["http://$listed/", 'is not allowed', at => '/none'],
	["http://$listed/", 'is not allowed', at => '/own'],
	["http://$listed/", 'is not allowed', at => '/narrow'],
	["http://$listed/", 'is not allowed', port => 8084],
);
for (@refused) {
	my ($url, $cause, %option) = @$_;
	my $before = logged($t, qr/remote redirect refused: .*$cause/);
	my $reply = download("$url?signature=5ec2e7", %option, say => ['X-Accel-Filename: a']);
	my $lines = logged($t, qr/remote redirect refused: .*$cause/) - $before;
	is "$reply->{status} $lines", '502 1', "refused and logged: $url @{[%option]}";
	unlike "$reply->{head}$reply->{body}", qr/5ec2e7|attachment/, 'and not shown';
}
ok !logged($t, qr/\[error\].*5ec2e7/), 'the log has no signature';
is download("http://$unlisted/", at => '/paged')->{body}, 'local file', 'error_page applies to a refusal';

is fetch('/', headers => ["X-Accel-Redirect: http://$listed/"])->{body}, 'from the application',
	"a client's own header does nothing";
is fetch("http://$listed/a")->{body}, 'from the application', 'nor does its absolute target';
is fetch("/try?remote_redirect_url=http://$listed/", host => $listed)->{status}, 500,
	'the named location has no target of its own';
is download('@store')->{status}, 500, 'even when the application names it';
is download("http://$listed/", at => "/detour?to=$_")->{status}, 500, "the URL does not travel on to $_"
	for qw(@unguarded @store);
is download("http://$listed/", at => '/ignored')->{body}, 'from the application', 'proxy_ignore_headers';
is download("http://$listed/", at => '/off')->{status}, 404, 'off: a local path, as in stock nginx';
is $store->requests + $other->requests, 0, 'none of these reached a store';

my $reply = download('/local.txt', say => ['Content-Disposition: inline', 'X-Accel-Filename: a']);
is "$reply->{body}, $reply->{headers}{'content-disposition'}", 'local file, inline', 'a local file';
is download('@local', method => 'POST', body => 'a')->{body}, 'named POST', 'a local named location';
$reply = download("/internal_redirect/$listed/a?b=1");
is "$reply->{body}, $reply->{headers}{'x-amz-id-2'}", 'store /a?b=1, 1', 'the regex recipe';

refuses $t, 'remote_redirect store;', 'invalid location "store", use a name such as @store';
refuses $t, 'remote_redirect @a; remote_redirect @b;', 'is duplicate';
refuses $t, 'server { remote_redirect @a; } server { location @a { } }', 'unknown location "@a", add';
refuses $t, 'remote_redirect_allow files.test;', 'does not begin with "http://"';
refuses $t, 'remote_redirect_allow https://files.test/bucket;', 'has a path';
refuses $t, 'remote_redirect_allow https://*files.test;', 'whole first label';
refuses $t, 'remote_redirect_allow https://$host;', 'has a host';
refuses $t, 'remote_redirect_allow https://files.test:0;', 'has a port';
refuses $t, 'remote_redirect_allow off https://files.test;', 'both "off" and a list';
like check_config($t, 'remote_redirect @a; server { listen 127.0.0.1:8085; location @a { } } '
	. 'server { listen 127.0.0.1:8086; }'), qr/successful/, 'not every server needs the location';
