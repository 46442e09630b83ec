#!/usr/bin/perl

# Ranges and conditions, against the same files served by nginx itself.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Test::More;
use Test::Nginx;

my @sizes = (7, 1000, 4096, 65536, 1 << 20);
my %ways = (
	cached => 'proxy_cache $cache_zone;',
	sent => 'proxy_cache $cache_zone; sendfile on; proxy_cache_lock on;',
	threads => 'proxy_cache $cache_zone; aio threads; aio_write on;',
	uncached => '',
	unbuffered => 'proxy_buffering off;',
);
my $t = new_test()->plan(@sizes * keys(%ways) + 37);
my $zones = cache_paths($t, qw(d1 d2));

my $locations = '';
for my $way (keys %ways) {
	$locations .= "location /$way/$sizes[$_]/ { $ways{$way} cache_slice $sizes[$_] prefetch=$_;"
		. " proxy_pass http://127.0.0.1:8081/; }\n" for 0 .. $#sizes;
}

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log warn;
    $zones
    cache_disks p { disk d1; disk d2; }
    cache_disk_select p \$uri\$slice_range;
    proxy_cache_key \$uri\$is_args\$args\$slice_range;
    proxy_cache_valid 200 206 1h;
    proxy_set_header Range \$slice_range;
    log_format ranges '\$request_uri \$http_range \$http_if_range\$http_if_none_match';
    server {
        listen 127.0.0.1:8080;
        $locations
        location / { proxy_cache \$cache_zone; cache_slice 1k; proxy_pass http://127.0.0.1:8081; }
        location /two/ {
            max_ranges 2;
            proxy_cache \$cache_zone; cache_slice 1k; proxy_pass http://127.0.0.1:8081/;
        }
        location /none/ {
            max_ranges 0;
            proxy_cache \$cache_zone; cache_slice 1k; proxy_pass http://127.0.0.1:8081/;
        }
    }
    server {
        listen 127.0.0.1:8081;
        access_log %%TESTDIR%%/origin.log ranges;
    }
}
EOF

my %length = map { $_ => $_ < 100 ? 700 : $_ * 5 + 321 } @sizes;
$t->write_file("f$_", random_bytes($length{$_}, $_)) for @sizes;
$t->write_file('f', my $file = random_bytes(10_000, 'f'));
$t->write_file('empty', '');
$t->run;

sub essence {
	my ($reply) = @_;
	my %headers = %{ $reply->{headers} };
	my ($boundary) = ($headers{'content-type'} // '') =~ /boundary=(\w+)/;
	return [$reply->{status}, $reply->{complete}, $headers{'content-range'},
		$reply->{status} >= 300 ? () : ($headers{'content-length'}, $headers{etag},
			$boundary ? $reply->{body} =~ s/$boundary/B/gr : $reply->{body})];
}

# Offsets are drawn near slice boundaries half of the time.
sub random_range {
	my ($length, $size) = @_;
	my $offset = sub { rand() < 0.5 ? int rand $length + 9 : abs $size * int(rand 7) + int(rand 3) - 1 };
	my ($a, $b) = sort { $a <=> $b } $offset->(), $offset->();
	my $third = int $length / 3;
	return ("$a-$b", "$a-$b", "$a-", "-$b",
		join(',', map { my $at = $_ * $third + int rand $third / 2; "$at-" . ($at + int rand $third / 9) } 0 .. 2),
	)[rand 5];
}

srand 20;
for my $way (sort keys %ways) {
	for my $size (@sizes) {
		my @differ = grep {
			my @headers = (headers => $_ ? ["Range: bytes=$_"] : []);
			!eq_array(essence(fetch("/$way/$size/f$size", @headers)),
				essence(fetch("/f$size", port => 8081, @headers)));
		} (map { random_range($length{$size}, $size) } 1 .. 24), '';
		is("@differ", '', "$way, slices of $size");
	}
}

my $n = 0;

# A request for a cold copy of the file; returns the reply and the slices fetched for it.
sub cold {
	my ($headers, %option) = @_;
	my $target = ($option{path} // '/f') . '?' . ++$n;
	my $reply = fetch($target, headers => $headers, %option);
	fetch("/empty?fence$n", port => 8081);
	my @slices = $t->read_file('origin.log') =~ /^\S+\?$n bytes=(\d+)-\d+ --$/mg;
	return ($reply, join ' ', map { $_ / 1024 } @slices);
}
sub status { (cold([@_]))[0]{status} }

my ($etag, $date) = @{ fetch('/f', port => 8081)->{headers} }{qw(etag last-modified)};
my $past = 'Sun, 06 Nov 1994 08:49:37 GMT';

is((cold(['Range: bytes=9000-']))[1], '8 9', 'a resume fetches only the rest');
is((cold(['Range: bytes=9000-', "If-Range: $etag"]))[1], '8 9', 'with If-Range too');
is((cold(['Range: bytes=-10']))[1], '0 9', 'a tail read skips the middle');
my ($reply, $slices) = cold(['Range: bytes=0-9,8000-8009']);
is("$reply->{status} $slices", '206 0 7', 'two parts fetch two slices');
like($reply->{body}, qr{bytes 8000-8009/10000\r\n\r\n\Q@{[substr $file, 8000, 10]}\E\r\n--\w+--\r\n\z},
	'and end as multipart does');
($reply, $slices) = cold([], method => 'HEAD');
is("$reply->{headers}{'content-length'} $reply->{body}$slices", '10000 0', 'HEAD fetches one slice');
is((cold(['Range: bytes=20000-'], method => 'HEAD'))[1], '0', 'whatever its range');
is(fetch('/f')->{headers}{'accept-ranges'}, 'bytes', 'Accept-Ranges, once');

is(status('Range: bytes=5000-', "If-Range: $date"), 206, 'If-Range by date');
is(status('Range: bytes=5000-', "If-Range: $past"), 200, 'another date');
is(status('Range: bytes=5000-', "If-Range: W/$etag"), 200, 'a weak tag');
is((cold(['Range: bytes=5000-', 'If-Range: "old"']))[0]{body}, $file, 'another tag gets the file');
is(fetch('/f', headers => ['Range: bytes=5000-', 'If-Range: "old"'])->{body}, $file, 'when warm too');
is((cold(['Range: bytes=50000-', 'If-Range: "old"']))[0]{body}, $file, 'and from past the end');
is(status("If-None-Match: $etag", 'Range: bytes=5000-'), 304, 'If-None-Match');
is(status("If-Modified-Since: $date"), 304, 'If-Modified-Since');
is(status("If-None-Match: $etag", "If-Modified-Since: $past"), 304, 'a tag outranks a date');
is(status('If-None-Match: "old"', "If-Modified-Since: $date"), 200, 'either way');
is(status('If-Match: "old"'), 412, 'If-Match');
is(status("If-Unmodified-Since: $past"), 412, 'If-Unmodified-Since');
is(status("If-Match: $etag", "If-Unmodified-Since: $past"), 200, 'If-Match outranks it');
is(fetch('/uncached/7/f', headers => ["If-None-Match: $etag"])->{status}, 304, 'without a cache');

is(status('Range: bytes=8000-8009,0-9'), 200, 'parts out of order');
is(status('Range: bytes=0-4990,5000-9999'), 200, 'parts that outweigh the file');
is((cold(['Range: bytes=0-0,2-2'], path => '/two/f'))[0]{status}, 206, 'within max_ranges');
is((cold(['Range: bytes=0-0,2-2,4-4'], path => '/two/f'))[0]{body}, $file, 'over max_ranges');
is((cold(['Range: bytes=5000-'], path => '/none/f'))[0]{body}, $file, 'max_ranges 0');

is((cold(['Range: bytes=10000-']))[0]{headers}{'content-range'}, 'bytes */10000', '416 in the last slice');
is((cold(['Range: bytes=50000-']))[0]{headers}{'content-range'}, 'bytes */10000', '416 past it');
is(status('Range: bytes=9223372036854775807-'), 416, 'a start at the edge of 64 bits');
is(status('Range: bytes=4611686018427387000-'), 416, 'a start far past the end');
is((cold(['Range: bytes=9990-18446744073709551616']))[0]{body}, substr($file, -10), 'an end past 64 bits');
is(status('Range: bytes=abc'), 416, 'a malformed range');
is(status('Range: lines=1-2'), 200, 'another unit');

is(join(' ', @{ fetch('/empty') }{qw(status complete body)}), '200 1 ', 'an empty file');
is(fetch('/missing', headers => ['Range: bytes=5000-'])->{status}, 404, 'a missing file');
is(join('', grep { !/open\(\).*missing/ } logged($t, qr/\[(warn|error|crit)\]/)), '', 'nothing logged');
