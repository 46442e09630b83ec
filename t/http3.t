#!/usr/bin/perl

# Ranges, prefetch, aborts, purges and disk failover for HTTP/3 clients, whose streams are not
# sockets and end in ways of their own.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Disks;
use JSON::PP qw(decode_json encode_json);
use MIME::Base64 'decode_base64';
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test();
plan(skip_all => 'this nginx was built without http_v3_module') unless $t->has_module('http_v3');
my $python = "$Director::ROOT/target/tools/http3/bin/python";
-x $python or die "$python is missing: scripts/test installs it\n";
$t->plan(27);

my $dir = $t->testdir;
my $slices = 20;
sub content { random_bytes($slices * $SLICE - 5, "$_[0] " . lines_of($t, "versions$_[0]")) }

# Under /held/N/, slices from N on wait until the test releases their path.
my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my $path = $request->{path};
	if (my ($first) = $path =~ m{/held/(\d+)/}) {
		eventually { lines_of($t, "released$path") } if slice_of($request) >= $first;
	}
	my $version = lines_of($t, "versions$path");
	return ranged($request, [qq(ETag: "$version"), "Surrogate-Key: $path"], content($path));
});

make_certificate($t);
my $port = port(8443, udp => 1);

start_nginx($t, <<'EOF');
    cache_revision_zone site:1m;
    cache_disks pool { disk d2; disk d3; }
    log_format ended '$uri $server_protocol';
    server {
        listen 127.0.0.1:%%PORT_8443_UDP%% quic;
        ssl_certificate site.crt;
        ssl_certificate_key site.key;
        access_log %%TESTDIR%%/ended.log ended;
        cache_revision site;
        cache_purge_allow 127.0.0.1;
        add_header X-Cache $upstream_cache_status;
        %%SLICED%%
        location / { proxy_pass http://127.0.0.1:8081; }
        location /whole/ { cache_slice off; proxy_pass http://127.0.0.1:8081; }
        location /ahead/ { cache_slice 16k prefetch=4; proxy_pass http://127.0.0.1:8081; }
        location /threads/ { cache_slice 16k prefetch=4; aio threads; proxy_pass http://127.0.0.1:8081; }
        location /pool/ {
            cache_slice 16k prefetch=2;
            cache_disk_select pool $uri$slice_range;
            proxy_cache $cache_zone;
            proxy_pass http://127.0.0.1:8081;
        }
    }
EOF

# Starts these requests, each a path or a hash for h3client.py, together on one connection.
sub start {
	my $requests = encode_json([map { ref $_ ? $_ : { path => $_ } } @_]);
	open my $client, '-|', $python, "$FindBin::Bin/lib/h3client.py", $port, $requests or die "no client: $!\n";
	return $client;
}

sub finish {
	my ($client) = @_;
	my $output = do { local $/ = undef; readline $client };
	close $client or die "the HTTP/3 client failed\n";
	my @replies = @{ decode_json($output) };
	$_->{body} = decode_base64($_->{body}) for @replies;
	return @replies;
}

sub h3 { finish(start(@_)) }
sub range { +{ path => $_[0], headers => { range => "bytes=$_[1]" } } }
sub release { append_line($t, "released$_[0]", 'yes') }
sub replace { append_line($t, "versions$_[0]", 'next') }
sub fetched { join ' ', sort { $a <=> $b } map { slice_of({ headers => $_ }) } $origin->requests(qr/^\Q$_[0]\E$/) }

# The outcome and cache status of each of these files.
sub visit {
	my @paths = @_;
	my @replies = h3(@paths);
	return join ', ', map { outcome($replies[$_], content($paths[$_])) . " $replies[$_]{headers}{'x-cache'}" } 0 .. $#paths;
}

my @paths = qw(/file /whole/file /ahead/file /threads/file);
is(visit(@paths), join(', ', ('200 exact MISS') x 4), 'four cold files on one connection');
is(visit(@paths), join(', ', ('200 exact HIT') x 4), 'and again from the cache');

my $file = content('/file');
my ($middle, $open, $suffix, $several, $beyond, $head, $unchanged) = h3(
	range('/ahead/middle', '40000-90000'), range('/file', '300000-'), range('/file', '-10'),
	range('/file', '0-9,200000-200009'), range('/file', '999999-'), { path => '/file', method => 'HEAD' },
	{ path => '/file', headers => { 'if-none-match' => '"0"' } });
is(outcome($middle, substr content('/ahead/middle'), 40_000, 50_001), '206 exact', 'a range');
is(fetched('/ahead/middle'), '2 3 4 5', 'fetches only its slices');
is(outcome($open, substr $file, 300_000), '206 exact', 'an open range');
is(outcome($suffix, substr $file, -10), '206 exact', 'a suffix');
is_deeply([$several->{status}, $several->{body} =~ /\r\n\r\n(.{10})\r\n--/gs],
	[206, map { substr $file, $_, 10 } 0, 200_000], 'two ranges');
is($beyond->{status}, 416, 'a range beyond the end');
is(outcome($head, '') . " $head->{headers}{'content-length'}", '200 exact ' . length $file, 'HEAD');
is(outcome($unchanged, ''), '304 exact', 'a condition');

my $path = '/ahead/held/1/window';
my $client = start($path);
ok(eventually { fetched($path) =~ /^0 1 2 3 4/ }, 'four slices are fetched at once');
release($path);
is(outcome(finish($client), content($path)), '200 exact', 'and sent in order');
is(fetched($path), join(' ', 0 .. $slices - 1), 'each fetched once');

# The origin still holds the prefetched slices when the client leaves.
for my $what (qw(stream connection)) {
	$path = "/ahead/held/2/$what";
	my ($left) = h3({ path => $path, cancel => $what, after => $SLICE });
	is(outcome($left, content($path)), '200 broken off', "a client ends its $what");
	ok(eventually { grep { $_ eq "$path HTTP/3.0" } lines_of($t, 'ended.log') }, 'which ends the request');
	release($path);
	like(visit($path), qr/^200 exact/, 'and the next client gets the file');
}
my (undef, $neighbour) = h3({ path => '/ahead/cancelled', cancel => 'stream', after => 1 }, '/ahead/neighbour');
is(outcome($neighbour, content('/ahead/neighbour')), '200 exact', 'a cancelled stream leaves its neighbour whole');

# Without a purge, these would be hits of the old version.
replace($_) for @paths;
my @receipts = h3((map { +{ path => $_, method => 'PURGE' } } @paths[0, 1]),
	map { +{ path => '/', method => 'PURGE', headers => { 'surrogate-key' => $_ } } } @paths[2, 3]);
is(join(' ', map { $_->{status} } @receipts), '200 200 200 200', 'purges by URL and by tag');
is(visit(@paths), join(', ', ('200 exact MISS') x 4), 'bring the new files');

$path = '/held/3/replaced';
my $old = content($path);
$client = start($path);
eventually { fetched($path) =~ /3/ };
replace($path);
release($path);
is(outcome(finish($client), $old), '200 broken off', 'a file that changes during a download resets its stream');
is(visit($path), '200 exact MISS', 'and is then whole');

# Half of the slices are cached when a disk goes, and the download has yet to reach them.
$path = '/pool/held/0/file';
release($path);
h3(range($path, 10 * $SLICE . '-'));
cmp_ok(scalar cache_files($t, qr/^\Q$path/, 'd2'), '>', 0, 'a disk holds some slices of a file');
unlink "$dir/released" . $path =~ tr{/}{_}r;
$client = start($path);
eventually { fetched($path) =~ /^0 / };
take_away($t, 'd2');
release($path);
is(outcome(finish($client), content($path)), '200 exact', 'a download outlives that disk');
ok(eventually { visit($path) eq '200 exact HIT' }, 'and the other disk takes over');
