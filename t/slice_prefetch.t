#!/usr/bin/perl

# Prefetch, shared fills, flat memory, and disks that die during a download.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(29);
my @disks = qw(d1 d2 d3 d4);
my $zones = cache_paths($t, @disks);

$t->write_file_expand('nginx.conf', <<"EOF" . <<'EOF');
%%TEST_GLOBALS%%
daemon off;
worker_rlimit_nofile 1024;
events { worker_connections 512; }
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
EOF
    error_log %%TESTDIR%%/error.log notice;
    cache_disks p { disk d1; disk d2; disk d3; disk d4 ready=d4/ready; probe interval=100ms timeout=60s; }
    upstream scripted { server 127.0.0.1:8081; keepalive 16; }
    upstream static { server 127.0.0.1:8082; keepalive 4; }
    cache_disk_select p $uri$slice_range;
    proxy_cache $cache_zone;
    proxy_cache_key $uri$slice_range;
    proxy_cache_valid 200 206 1h;
    proxy_cache_lock on;
    proxy_cache_lock_timeout 60s;
    proxy_cache_lock_age 60s;
    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_set_header Range $slice_range;
    server {
        listen 127.0.0.1:8080 sndbuf=64k;
        cache_slice 256k prefetch=4;
        sendfile on;
        location / { proxy_pass http://scripted; }
        location /read/ { sendfile off; proxy_pass http://scripted; }
        location /patient/ { send_timeout 1s; cache_slice 256k; proxy_pass http://scripted; }
        location /small/ { cache_slice 4k prefetch=4; proxy_pass http://static/; }
        location /copied/ { cache_slice 4k; sendfile off; proxy_pass http://static/; }
        location /threads/ { cache_slice 4k; aio threads; proxy_pass http://static/; }
        location /unsliced/ {
            cache_slice off;
            proxy_intercept_errors on;
            error_page 404 = /moved;
            proxy_pass http://static/;
        }
        location /uncached/ { cache_slice 4k prefetch=4; proxy_cache off; proxy_pass http://static/; }
    }
    server { listen 127.0.0.1:8082; access_log off; }
}
EOF

my $slice = 256 << 10;
my $file = random_bytes(48 * $slice, 'file');
$t->write_file('file', $file);

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my ($start) = $request->{headers}{range} =~ /(\d+)/;
	eventually { -e $t->testdir . $request->{path} } if $request->{path} =~ /gated/ && $start;
	sleep 2 if $request->{path} =~ /late/ && $start == $slice;
	my $reply = ranged($request, ['ETag: "1"'], $file);
	# Its last byte waits too, so that the first slice stays the one being sent.
	if ($request->{path} eq '/gated' && !$start) {
		print { $request->{socket} } substr $reply, 0, -1, '';
		eventually { -e $t->testdir . '/gated' };
	}
	return $reply;
});
run_with_faults($t);

my $worker = eventually { (workers($t))[0] } or die "no worker\n";
sub descriptors { scalar(() = glob "/proc/$worker/fd/*") }
sub memory { (`cat /proc/$worker/status` =~ /RssAnon:\s+(\d+)/)[0] }
sub fetched {
	my @slices = sort { $a <=> $b } map { ($_->{range} =~ /(\d+)/)[0] / $slice } $origin->requests(qr/^$_[0]$/);
	return @slices;
}
sub exact { my $reply = read_body(shift); $reply->{complete} && $reply->{body} eq $file }

# The number of slices fetched, once it has stopped growing.
sub settled {
	my ($path, $count, $same) = (@_, -1, 0);
	eventually { my $now = () = fetched($path); $same = $now == $count ? $same + 1 : 0; $count = $now; $same > 25 };
	return $count;
}

my $gated = send_request('/gated');
eventually { fetched('/gated') >= 5 };
settled('/gated');
is(join(' ', fetched('/gated')), '0 1 2 3 4', 'four slices are fetched beside the one being sent');
$t->write_file('gated', '');
ok(exact($gated), 'the download is exact');
is(join(' ', fetched('/gated')), "@{[0 .. 47]}", 'each slice is fetched once');
my %connections = map { $_->{connection} => 1 } $origin->requests;
cmp_ok(scalar keys %connections, '<=', 8, 'origin connections are reused');
ok(exact(send_request('/gated')) && fetched('/gated') == 48, 'a warm file costs no fetch');
is(scalar(grep { cache_files($t, qr{^/gated}, $_) } @disks), 4, 'it is striped over the disks');

fetch('/part', headers => ['Range: bytes=' . (2 * $slice + 1) . '-' . (4 * $slice)]);
is(settled('/part') . ': ' . join(' ', fetched('/part')), '3: 2 3 4', 'prefetch stays inside the range');

fetch('/unsliced/missing');
is(scalar fetched('/moved'), 48, 'a request that is redirected into a sliced location is sliced');

my $idle = descriptors();
my $slow = read_head(send_request('/slow'));
my $ahead = settled('/slow');
cmp_ok($ahead, '<=', 10, "it follows the client's pace");
close $slow->{socket};
cmp_ok(settled('/slow'), '<=', $ahead + 1, 'and stops when the client leaves');
ok(eventually { descriptors() <= $idle }, 'which frees every descriptor');

my @waiting = map { send_request('/gated-left') } 1 .. 3;
eventually { fetched('/gated-left') >= 5 };
close $_->{socket} for @waiting[0, 1];
$t->write_file('gated-left', '');
ok(exact($waiting[2]), 'a client that waits on the fills of others outlives them');

my @crowd = map { send_request('/crowd') } 1 .. 20;
is(scalar(grep { exact($_) } @crowd), 20, 'twenty clients on one cold file');
is(scalar fetched('/crowd'), 48, 'cause one fetch a slice');

ok(exact(send_request('/patient/late')), 'a slow origin does not count against send_timeout');
my $stalled = read_head(send_request('/patient/file'));
ok(eventually { $t->read_file('access.log') =~ m{/patient/file} }, 'a stalled client does');

for my $case (['is taken away', sub { take_away($t, 'd1') }, sub { put_back($t, 'd1') }],
	map { my $fault = $_; ["turns $fault", sub { set_fault($t, 'd2', $fault) }, sub { set_fault($t, 'd2') }] }
	qw(full bad-write))
{
	my ($what, $break, $mend) = @$case;
	my $path = '/' . $what =~ tr/ /-/r;
	# A disk that returned after the filling would have the first slice fetched again.
	eventually { my %is = map { /cache disk "(\w+)" \S+ \S+ \S+ (\S+ \S+)/ } logged($t, qr/cache disk/);
		!grep { $_ ne 'is back:' } values %is };
	fetch($path, headers => ['Range: bytes=0-' . 24 * $slice]);
	my $download = read_head(send_request($path));
	$break->();
	ok(exact($download), "a disk $what in the middle of a download") or diag logged($t, qr/\[(crit|error)\]/);
	$mend->();
}

# The files of slices 3 and 4 are open, and wait for a client that is not reading.
sub stall {
	my ($path) = @_;
	my ($waiting) = cache_files($t, qr/^${path}bytes=@{[4 * $slice]}-/, @disks);
	my $download = read_head(send_request($path));
	eventually { grep { (readlink($_) // '') eq $waiting } glob "/proc/$worker/fd/*" } or die "no prefetch\n";
	select undef, undef, undef, 0.1;
	return ($download, $waiting);
}

fetch('/cut');
my ($download, $waiting) = stall('/cut');
truncate $waiting, 1000;
ok(exact($download), 'a slice is cut short while it waits to be sent');

my ($doomed) = grep {
	my $path = $_;
	fetch($path, headers => ['Range: bytes=0-' . 4 * $slice]);
	join('', map { scalar cache_files($t, qr/^${path}bytes=@{[$_ * $slice]}-/, 'd4') } 0, 1, 2, 4) eq '0001';
} map { "/read/$_" } 1 .. 20;
($download) = stall($doomed);
set_fault($t, 'd4', 'bad-read');
unlink $t->testdir . '/d4/ready';
eventually { logged($t, qr/"d4" of pool "p" is out: its ready/) };
ok(exact($download), 'or its disk dies');

# 3,072 slices, for which stock `slice` needs as many descriptors and 90 MiB.
for my $path (qw(/small/file /copied/file /uncached/file)) {
	my ($descriptors, $memory, $most_descriptors, $most_memory) = (descriptors(), memory(), 0, 0);
	my $download = read_head(send_request($path));
	while (read $download->{socket}, $download->{body}, 1 << 20, length($download->{body} // '')) {
		$most_descriptors = $_ for grep { $_ > $most_descriptors } descriptors() - $descriptors;
		$most_memory = $_ for grep { $_ > $most_memory } memory() - $memory;
	}
	ok(exact($download), "$path: exact");
	ok($most_descriptors <= 32 && ($most_memory <= 4096 || $ENV{CACHE_DIRECTOR_SANITIZED}),
		"$path: flat") or diag "+$most_descriptors descriptors, +$most_memory KiB";
}

# These have no timer between two slices, and a worker without timers exits.
for my $path (qw(/small/file /threads/file)) {
	fetch($path);
	my $download = read_head(send_request($path));
	read $download->{socket}, $download->{body}, 1 << 20;
	$t->reload;
	ok(exact($download), "$path: a download outlives a reload");
}
