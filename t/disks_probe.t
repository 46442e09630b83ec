#!/usr/bin/perl

# The probe: what takes a disk out, what brings it back, and who knows.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(24);
my @disks = qw(d1 d2 d3);
my $zones = cache_paths($t, @disks);
unlink $t->testdir . '/d3/ready';

$t->write_file_expand('nginx.conf', <<"EOF" . <<'EOF');
%%TEST_GLOBALS%%
daemon off;
worker_processes 3;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
EOF
    error_log %%TESTDIR%%/error.log notice;
    cache_disks p {
        disk d1 ready=d1/ready;
        disk d2 ready=d2/ready;
        disk d3 ready=d3/ready;
        probe interval=50ms timeout=3s passes=2;
    }
    server {
        listen 127.0.0.1:8080 reuseport;
        location / { cache_disk_select p $uri; return 200 $cache_zone; }
    }
}
EOF
run_with_faults($t);

sub homes { [map { fetch("/$_")->{body} } 1 .. 30] }
sub in_use { my %seen = map { $_ => 1 } @{ homes() }; join ' ', sort keys %seen }
sub settles_on { my ($disks) = @_; eventually { in_use() eq $disks } }
sub changes { scalar logged($t, qr/cache disk "$_[0]" of pool "p" $_[1]/) }

is(in_use(), 'd1 d2', 'out from the first request without its ready file');
$t->write_file('d3/ready', '');
ok(settles_on('d1 d2 d3'), 'in once it is ready');
my $homes = homes();

my @faults = (
	['is out: its ready file is missing', sub { unlink $t->testdir . '/d1/ready' },
		sub { $t->write_file('d1/ready', '') }],
	['is out: its folder is missing', sub { take_away($t, 'd1') }, sub { put_back($t, 'd1') }],
	['is out: it is read-only', sub { set_fault($t, 'd1', 'readonly') }, sub { set_fault($t, 'd1') }],
	['serves only hits: it is full', sub { set_fault($t, 'd1', 'full') }, sub { set_fault($t, 'd1') }],
);
for (@faults) {
	my ($message, $break, $mend) = @$_;
	$break->();
	ok(settles_on('d2 d3'), $message);
	my $now = homes();
	is(scalar(grep { $homes->[$_] ne 'd1' && $homes->[$_] ne $now->[$_] } 0 .. $#$now), 0,
		'no other key moves');
	$mend->();
	eventually { in_use() eq 'd1 d2 d3' };
	is(changes('d1', $message), 1, 'logged once');
}
is_deeply(homes(), $homes, 'every key is home again');
is(changes('d1', 'is back'), 4, 'each return is logged once');

set_fault($t, 'd1', 'hung');
ok(settles_on('d2 d3'), 'a hung disk is out');
set_fault($t, 'd2', 'readonly');
ok(settles_on('d3'), 'and holds up no other probe');
is(changes('d1', 'is out: it is hung'), 1, 'logged once');

reload_and_wait($t);
is(in_use(), 'd3', 'health survives a reload');
is(changes('d2', 'is out'), 1, 'without another line');
set_fault($t, 'd1');
set_fault($t, 'd2');
ok(settles_on('d1 d2 d3'), 'both return');

kill 'KILL', workers($t);
take_away($t, 'd3');
ok(settles_on('d1 d2'), 'the probe outlives its worker');
is(expect_alerts($t, qr/exited on signal 9/), 3, 'only the killed workers died');
