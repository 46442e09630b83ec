#!/usr/bin/perl

# Origins that limit their connections or fail for a while. Prefetch gives way to the slice being
# sent, retries pause, and a try that brings new bytes is not counted against the download.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Fcntl ':flock';
use List::Util 'min';
use Origin;
use Test::More;
use Test::Nginx;
use Time::HiRes qw(sleep time);

my $t = new_test()->plan(16);

my $file = random_bytes(12 * $SLICE, 'file');
my $large_slice = 256 << 10;
my $large = random_bytes(3 * $large_slice, 'large');

# A lock on one of a path's seats, held for as long as the handle lives; nothing if all are taken.
sub seat {
	my ($path, $seats) = @_;
	for my $number (1 .. $seats) {
		open my $lock, '>', $t->testdir . "/seat$number" . $path =~ tr{/}{_}r or die "no seat: $!\n";
		return $lock if flock $lock, LOCK_EX | LOCK_NB;
	}
	return;
}

# Notes when this try came, and returns its number.
sub count_try {
	my ($path) = @_;
	append_line($t, "tries$path", time);
	return scalar lines_of($t, "tries$path");
}

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my $path = $request->{path};

	if (my ($kind, $faulty) = $path =~ m{/(advancing|stuck)/(\d)}) {
		my $reply = ranged($request, ['ETag: "1"'], $large);
		return $reply if slice_of($request) * $SLICE != $faulty * $large_slice;
		my $try = count_try($path);
		return $reply if $kind eq 'advancing' && $try > 6;
		print { $request->{socket} } substr $reply, 0, 35_000 * ($kind eq 'stuck' ? 1 : $try);
		# Lets nginx pass those bytes on before it sees the connection close.
		sleep 0.05;
		return;
	}
	if (my ($status, $seats) = $path =~ m{/refuses-(\d+)-above-(\d)}) {
		my $seat = seat($path, $seats) or return reply($status, [], 'too many');
		sleep 0.03;
	}
	sleep 0.03 if $path =~ /conns/;
	if (my ($how) = $path =~ m{/fails-twice/(\w+)}) {
		return $how eq 'closed' ? undef : reply($how, [], 'not now') if slice_of($request) == 2 && count_try($path) <= 2;
	}
	return ranged($request, ['ETag: "1"'], $file);
});

start_nginx($t, <<"EOF");
    upstream one { server 127.0.0.1:8081 max_conns=1; }
    upstream two { server 127.0.0.1:8081 max_conns=2; }
    server {
        listen 127.0.0.1:8080;
        %%SLICED%%
        location / { proxy_pass http://127.0.0.1:8081; }
        location /ahead/ {
            cache_slice $SLICE prefetch=4;
            proxy_pass http://127.0.0.1:8081;
            location /ahead/conns-1 { proxy_pass http://one; }
            location /ahead/conns-2 { proxy_pass http://two; }
            location /ahead/conns-2-uncached { proxy_cache off; proxy_pass http://two; }
        }
        location /large/ {
            cache_slice $large_slice;
            proxy_pass http://127.0.0.1:8081;
            location /large/unstored/ { proxy_cache_min_uses 99; proxy_pass http://127.0.0.1:8081; }
        }
    }
EOF

is(download("/ahead/$_", $file), '200 exact', "prefetch=4 gives way: $_")
	for qw(conns-2 conns-1 conns-2-uncached refuses-429-above-2 refuses-429-above-1 refuses-503-above-2);

# These wait for their retries side by side.
my @failing = map { "/fails-twice/$_" } qw(503 429 closed);
my @advancing = qw(/large/advancing/1 /large/unstored/advancing/0 /large/unstored/advancing/1);
my %replies = map { $_ => send_request($_, seconds => 30) } @failing, @advancing, '/large/stuck/1';

for my $path (@failing) {
	is(outcome(read_body($replies{$path}), $file), '200 exact', "$path: the third try succeeds");
	my @times = lines_of($t, "tries$path");
	cmp_ok(min(map { $times[$_] - $times[$_ - 1] } 1 .. $#times), '>=', 0.04, "$path: each retry pauses");
}
is(outcome(read_body($replies{$_}), $large), '200 exact', "$_: six breaks, each further on") for @advancing;
like(outcome(read_body($replies{'/large/stuck/1'}), $large) . ' after ' . lines_of($t, 'tries/large/stuck/1'),
	qr/^200 broken off after [3-9]$/, 'breaks at one place end the download');
