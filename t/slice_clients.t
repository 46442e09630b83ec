#!/usr/bin/perl

# Sliced downloads over each protocol and through each filter, and with real clients.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Test::More;
use Test::Nginx;

my %ways = (
	plain => '',
	sendfile => 'sendfile on;',
	threads => 'aio threads; aio_write on;',
	'threads-sendfile' => 'aio threads; sendfile on;',
	limited => 'limit_rate 6m; sendfile on;',
	gzip => 'gzip on; gzip_types *; gzip_comp_level 1;',
	filtered => 'sub_filter_types *; sub_filter absent-from-the-file x; sendfile on;',
	uncached => 'proxy_cache off;',
	'uncached-gzip' => 'proxy_cache off; gzip on; gzip_types *;',
	unbuffered => 'proxy_buffering off;',
);
my $t = new_test();
my %clients = (http1 => '--http1.1 http://127.0.0.1:' . port(8080),
	tls => '-k --http1.1 https://127.0.0.1:' . port(8443),
	http2 => '-k --http2 https://127.0.0.1:' . port(8443),
	h2c => '--http2-prior-knowledge http://127.0.0.1:' . port(8082));
$t->plan(keys(%ways) * keys(%clients) + 11);

my $dir = $t->testdir;
my ($curl, $wget, $ffmpeg) = map { need($_) } qw(curl wget ffmpeg);
my $zones = cache_paths($t, qw(d1 d2));
my $locations = join '', map { "location /$_/ { $ways{$_} proxy_pass http://127.0.0.1:8081/; }\n" } keys %ways;
my ($h2_flag, $h2_on) = $t->has_version('1.25.1') ? ('', 'http2 on;') : ('http2', '');

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    $zones
    cache_disks p { disk d1; disk d2; }
    proxy_cache_key \$uri\$is_args\$args\$slice_range;
    proxy_cache_valid 200 206 1h;
    proxy_cache_lock on;
    proxy_set_header Range \$slice_range;
    log_format ranges '\$request_uri \$http_range';
    server {
        listen 127.0.0.1:8080;
        listen 127.0.0.1:8443 ssl $h2_flag;
        listen 127.0.0.1:8082 $h2_flag;
        $h2_on
        ssl_certificate site.crt;
        ssl_certificate_key site.key;
        cache_disk_select p \$uri\$slice_range;
        proxy_cache \$cache_zone;
        cache_slice 64k prefetch=3;
        $locations
        location /ssi/ { ssi on; ssi_types *; proxy_pass http://127.0.0.1:8081/; }
        location /stock/ {
            cache_slice off;
            @{[$t->has_module('slice') ? 'slice 64k;' : '']}
            proxy_cache d1;
            proxy_cache_key switch\$slice_range;
            proxy_pass http://127.0.0.1:8081/;
        }
        location /switched/ {
            proxy_cache d1;
            proxy_cache_key switch\$slice_range;
            proxy_pass http://127.0.0.1:8081/;
        }
    }
    server {
        listen 127.0.0.1:8081;
        access_log %%TESTDIR%%/origin.log ranges;
    }
}
EOF

my $file = random_bytes(1_500_000, 'file');
$t->write_file('file', $file);
$t->write_file('part', 'PART');
$t->write_file('page', join '', ('.' x 65530 . '<!--# include virtual="/plain/part" -->') x 9);
make_certificate($t);
system("$ffmpeg -v error -f lavfi -i testsrc=d=20:s=320x240:r=10 -c:v mjpeg -q:v 2 $dir/film.mp4") == 0
	or die "no film\n";
$t->run;

sub curl { scalar `$curl -s --max-time 60 --compressed @_` }
sub fetches { scalar(() = $t->read_file('origin.log') =~ /^\Q$_[0]\E /mg) }

for my $way (sort keys %ways) {
	for my $client (sort keys %clients) {
		my $url = "$clients{$client}/$way/file?$client";
		`$curl -s --compressed $url-left | head -c 200000`;
		my @exact = map { curl($url) eq $file ? 1 : 0 } qw(cold warm);
		# A filter that rewrites the body turns ranges off.
		my $part = $way =~ /gzip|filtered/ ? $file : substr $file, 100_000, 900_001;
		push @exact, curl('-r 100000-1000000', $url) eq $part ? 1 : 0;
		is("@exact", '1 1 1', "$way over $client: cold, warm and a range, after a client that left");
	}
}

my $base = 'http://127.0.0.1:' . port(8080);
is(curl("--limit-rate 2m $base/sendfile/file"), $file, 'a slow reader');
is(curl("-o /dev/null -o /dev/null -w '%{num_connects}' -r 0-70000 $base/plain/file?keep[1-2]"), '10',
	'the connection is kept after a range that ends inside a slice');
is(curl("$base/ssi/page") =~ s/(\.+)/<@{[length $1]}>/gr, '<65530>PART' x 9, 'includes that straddle slices');

$t->write_file('resumed', substr $file, 0, 1_000_000);
curl("-C - -o $dir/resumed $base/plain/file?curl");
ok($t->read_file('resumed') eq $file, 'curl -C -');
is(fetches('/file?curl'), 8, 'fetches only the rest');
$t->write_file('resumed', substr $file, 0, 777);
system("$wget -q -c -O $dir/resumed $base/plain/file?wget");
ok($t->read_file('resumed') eq $file, 'wget -c');

my ($direct, $sliced) = map { scalar `$ffmpeg -v error -ss 15 -i $_ -frames:v 5 -f md5 -` }
	"$dir/film.mp4", "$base/plain/film.mp4";
like($sliced, qr/^MD5=/, 'ffmpeg seeks in an MP4');
is($sliced, $direct, 'to the same frames');

ok(curl("$base/stock/file?stock") eq $file, 'stock slice works where cache_slice is off');
ok(curl("$base/switched/file?switched") eq $file, 'cache_slice serves what it stored');
SKIP: {
	skip 'this nginx has no slice module to fill the cache', 1 unless $t->has_module('slice');
	is(fetches('/file?switched'), 0, 'without a fetch');
}
