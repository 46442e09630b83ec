#!/usr/bin/perl

# Remote X-Accel-Redirect with a store of several servers, kept-alive connections and, where nginx
# can proxy it, HTTP/2.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Download;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(18);
my ($version, $http2) = $t->has_version('1.29.4') ? (2, 'http2 on;') : ('1.1', '');
my $file = random_bytes(300_000, 'file');

start_application($t, 8081);
$t->write_file('file', $file);
$t->write_file_expand('nginx.conf', <<'EOF' =~ s/VERSION/$version/r =~ s/HTTP2/$http2/r)->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=files:1m;
    upstream store.test { server 127.0.0.1:8082; keepalive 2; }
    upstream pair.test {
        server 127.0.0.1:8082 max_fails=0;
        server 127.0.0.1:8083 backup;
    }
    proxy_http_version VERSION;
    proxy_set_header Connection "";
    proxy_next_upstream http_503;
    proxy_cache_key $remote_redirect_path;
    proxy_cache_valid any 1h;
    server {
        listen 127.0.0.1:8080;
        remote_redirect_allow http://store.test http://pair.test;
        location /plain { remote_redirect @plain; proxy_http_version 1.1; proxy_pass http://127.0.0.1:8081; }
        location /direct { remote_redirect @direct; proxy_http_version 1.1; proxy_pass http://127.0.0.1:8081; }
        location /cached { remote_redirect @cached; proxy_http_version 1.1; proxy_pass http://127.0.0.1:8081; }
        location @plain { proxy_pass $remote_redirect_url; }
        location @direct { proxy_buffering off; proxy_pass $remote_redirect_url; }
        location @cached { proxy_cache files; proxy_pass $remote_redirect_url; }
    }
    server {
        listen 127.0.0.1:8082;
        listen 127.0.0.1:8083;
        HTTP2
        add_header X-Amz-Id-2 1 always;
        location /denied { return 403 $request_uri; }
        location /echo { return 200 "$server_protocol $request_method $request_uri [$http_cookie]"; }
        location /busy {
            if ($server_port = %%PORT_8082%%) { return 503 $request_uri; }
            try_files /file =404;
        }
    }
}
EOF

for my $at (qw(/plain /direct /cached)) {
	my $reply = download('http://store.test/denied?5ec2e7', at => $at);
	is "$reply->{status} '$reply->{body}'", "403 ''", "$at: an error ends without its body";
	$reply = download("http://store.test/echo$at%2F?a=%2B", at => $at, method => 'POST', body => 'a',
		headers => ['Cookie: mine']);
	like $reply->{body}, qr{^HTTP/\Q$version\E\S* GET /echo$at%2F\?a=%2B \[\]$}, "$at: the next request is sound";
	unlike $reply->{head}, qr/amz/i, "$at: and so are its headers";
	ok download('http://pair.test/busy', at => $at)->{body} eq $file, "$at: the next server's file is whole";
	is download('http://store.test/denied', at => $at, method => 'HEAD')->{status}, 403, "$at: an error for HEAD";
	is download('http://pair.test/busy', at => $at, method => 'HEAD')->{headers}{'content-length'}, length $file,
		"$at: the next server's length";
}
