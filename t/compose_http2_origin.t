#!/usr/bin/perl

# Slices from an HTTP/2 origin behave as they do from an HTTP/1.1 one. A second server of the same
# nginx speaks both for the scripted origin, and turns its broken answers into stream resets.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;
use Time::HiRes 'sleep';

my $t = new_test();
plan(skip_all => 'this nginx cannot proxy over HTTP/2, which came in 1.29.4')
	unless $t->has_version('1.29.4') && $t->has_module('http_v2');
$t->plan(18);

my $file = random_bytes(5 * $SLICE + 5, 'file');

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my $path = $request->{path};
	return reply(200, [], $file) if $path =~ /ignores/;

	my $reply = ranged($request, ['ETag: "1"'], $file);
	my ($faulty) = $path =~ m{/reset/(\d)};
	return $reply if !defined $faulty || $faulty != slice_of($request) || lines_of($t, "reset$path");
	append_line($t, "reset$path", 'once');
	print { $request->{socket} } substr $reply, 0, $SLICE / 2;
	# Lets the header and those bytes go out before the reset does.
	sleep 0.2;
	return;
});

my $locations = join '', map { <<"EOF" } '1.1', '2';
        location /$_/ {
            proxy_http_version $_;
            proxy_pass http://127.0.0.1:8082;
            location /$_/uncached/ { proxy_cache off; proxy_pass http://127.0.0.1:8082; }
            location /$_/ahead/ { cache_slice $SLICE prefetch=3; proxy_pass http://kept; }
        }
EOF
start_nginx($t, <<"EOF");
    upstream kept { server 127.0.0.1:8082; keepalive 4; }
    server {
        listen 127.0.0.1:8080;
        %%SLICED%%
        $locations
    }
    server {
        listen 127.0.0.1:8082;
        http2 on;
        location / { proxy_buffering off; proxy_pass http://127.0.0.1:8081; }
    }
EOF

for my $version ('1.1', '2') {
	is(download("/$version/ahead/file", $file), '200 exact', "HTTP/$version: prefetch on kept connections");
	is(download("/$version/$_", $file), '200 exact', "HTTP/$version: $_ is fetched again")
		for qw(reset/0 reset/2 uncached/reset/0 ahead/reset/2);
	is(download("/$version/reset/1", $file, $SLICE + 5, 3 * $SLICE), '206 exact',
		"HTTP/$version: so is the first slice of a range");

	is(download("/$version/ignores", $file), '200 exact', "HTTP/$version: an origin that ignores Range");
	is(($origin->requests(qr{^/$version/ignores}))[0]{range}, 'bytes=0-' . ($SLICE - 1), 'was sent one');
	is(join('', logged($t, qr/missing from the Range header/)), '', 'so the configuration is not blamed');
}
