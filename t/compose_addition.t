#!/usr/bin/perl

# add_before_body and add_after_body around a sliced response, whose subrequests then mingle with
# those of the slices.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test();
plan(skip_all => 'this nginx has no addition module') unless $t->has_module('addition');

my %files = (small => random_bytes(500, 'small'), even => random_bytes(2 * $SLICE, 'even'),
	large => random_bytes(9 * $SLICE + 5, 'large'), part => random_bytes($SLICE + 9, 'part'));

# Each has its directives, and what they put before and after the file.
my %additions = (
	before => ['add_before_body /top;', 'TOP', ''],
	after => ['add_after_body /end;', '', 'END'],
	both => ['add_before_body /top; add_after_body /end;', 'TOP', 'END'],
	ahead => ["add_before_body /top; add_after_body /end; cache_slice $SLICE prefetch=3;", 'TOP', 'END'],
	uncached => ['add_after_body /end; proxy_cache off;', '', 'END'],
	# These are fetched from the origin, through a location that is sliced itself.
	proxied => ['add_before_body /plain/part; add_after_body /plain/part;', @files{qw(part part)}],
);
$t->plan(7 * keys(%additions) + 4);

my $origin = Origin->start($t, 8081, sub {
	my ($name) = $_[0]{path} =~ /(\w+)$/;
	my $type = $_[0]{path} =~ /other-type/ ? 'video/mp4' : 'text/html';
	return ranged($_[0], ['ETag: "1"', "Content-Type: $type"], $files{$name});
});

my $locations = join '', map { "location /$_/ { $additions{$_}[0] proxy_pass http://127.0.0.1:8081; }\n" }
	sort keys %additions;
my $http2 = $t->has_version('1.25.1') ? '; http2 on' : ' http2';
start_nginx($t, <<"EOF");
    server {
        listen 127.0.0.1:8080;
        listen 127.0.0.1:8082$http2;
        gzip on;
        %%SLICED%%
        $locations
        location /plain/ { proxy_pass http://127.0.0.1:8081; }
        location /other-type/ { add_after_body /end; proxy_pass http://127.0.0.1:8081; }
        location /stock/ {
            cache_slice off;
            %%STOCK_SLICED%%
            $additions{after}[0]
            proxy_pass http://127.0.0.1:8081;
        }
        location /top { return 200 TOP; }
        location /end { return 200 END; }
    }
EOF

my $curl = need('curl');

# The outcome for curl with these options, and the encoding that it got.
sub by_curl {
	my ($options, $port, $path, $expected) = @_;
	my $url = 'http://127.0.0.1:' . port($port) . $path;
	my $output = `$curl -s --noproxy '*' --max-time 15 $options -w '\n%{http_code} %header{content-encoding}' $url`;
	my ($body, $status, $encoding) = $output =~ /\A(.*)\n(\d+) (\w*)\z/s;
	return outcome({ status => $status + 0, body => $body, complete => $? == 0 }, $expected) . " $encoding";
}

for my $way (sort keys %additions) {
	my (undef, $before, $after) = @{ $additions{$way} };
	for my $name (qw(small even large)) {
		is(join(', ', map { download("/$way/$name", "$before$files{$name}$after") } 1, 2),
			'200 exact, 200 exact', "$way: the $name file, cold and warm");
	}

	my $page = "$before$files{large}$after";
	is(outcome(ask("/$way/range/large", headers => ['Range: bytes=40000-50000']), $page), '200 exact',
		"$way: an addition turns ranges off");
	is(by_curl('--compressed', 8080, "/$way/gzip/large", $page), '200 exact gzip', "$way: gzip");
	is(by_curl('--http2-prior-knowledge', 8082, "/$way/h2/large", $page), '200 exact ', "$way: HTTP/2");
	is(by_curl('--http2-prior-knowledge --compressed -r 40000-', 8082, "/$way/h2/large", $page),
		'200 exact gzip', "$way: HTTP/2 with gzip and a range");
}

is(outcome(ask('/both/head/large', method => 'HEAD'), ''), '200 exact', 'HEAD');
is(outcome(ask('/both/large', headers => ['If-None-Match: "1"']), ''), '304 exact', 'a 304 gets no addition');
is(download('/other-type/large', $files{large}, 40_000, 50_000), '206 exact', 'another type keeps its ranges');
SKIP: {
	skip 'this nginx has no slice module', 1 unless $t->has_module('slice');
	is(download('/stock/large', "$files{large}END"), '200 exact', 'stock slice gives the same page');
}
