#!/usr/bin/perl

# scripts/demo, as a newcomer runs it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use IO::Socket::INET;
use Test::More tests => 10;

sub listener { IO::Socket::INET->new(LocalAddr => "127.0.0.1:$_[0]", Listen => 1) }

my ($port) = grep { listener($_) && listener($_ + 1) && listener($_ + 2) } map { 20_000 + int rand 9000 } 1 .. 20;
$ENV{DEMO_PORT} = $port;

my $pid = open my $demo, '-|', "$Director::ROOT/scripts/demo", '--stay' or die "cannot run the demo: $!";
my $tour = '';
while (<$demo>) {
	$tour .= $_;
	last if /^Up until/;
}

like($tour, qr/a miss +byte-exact .*fwd=.*\n +a hit +byte-exact .*hit/, 'a miss and a hit');
like($tour, qr/slices on each disk +(d\d: [1-9]\d* +){4}/, 'the spread');
like($tour, qr/the download +byte-exact.*\n.*"d2" of pool "demo" is out(?s:.*)"d2".* is back/, 'a failover');
like($tour, qr/for anonymous(?s:.*)for bot(?s:.*)for logged_in/, 'user classes');
like($tour, qr/"revision".*\n +every slice is fetched again +byte-exact .*fwd=/, 'a purge');
like($tour, qr{asked for /store/a%2Fb\?signature=c%2Bd}, 'a remote redirect');

my ($dashboard) = $tour =~ /^The dashboard: (\S+)/m;
like(`curl -s --noproxy '*' -H 'Accept: text/html' $dashboard`, qr/<html/i, 'it stays up, with its dashboard');
like(`$Director::ROOT/scripts/demo 2>&1`, qr/set DEMO_PORT/, 'a second one names the cure for a taken port');

my ($home) = $tour =~ /its files in (\S+)\. /;
ok(-d $home, 'it has a folder');
kill 'TERM', $pid;
close $demo;
ok(!-e $home, 'which goes with it');
