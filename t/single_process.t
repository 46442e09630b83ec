#!/usr/bin/perl

# Under "master_process off" a reload replaces the configuration in the process that runs the
# module's threads, which go on using the shared memory and the log of the old one.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(3);
my $zones = cache_paths($t, 'd1');

sub configure {
	my ($size, $pool) = @_;
	return $t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
master_process off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
    cache_revision_zone site:$size state=%%TESTDIR%%/site.revisions;
    cache_disks $pool { disk d1 ready=d1/ready; probe interval=10ms; }
    server { listen 127.0.0.1:8080; return 204; }
}
EOF
}

sub changes {
	my ($what) = @_;
	return scalar logged($t, qr/cache disk "d1" of pool "old" $what/);
}

configure('1m', 'old');
$t->run;
is(fetch('/')->{status}, 204, 'a single process serves');

# The new configuration has neither of the old zones.
configure('2m', 'new');
$t->reload;
eventually { logged($t, qr/reconfiguring/) };

# Ten rounds of the probe outlast one of the journal's thread.
for my $round (1 .. 10) {
	unlink $t->testdir . '/d1/ready';
	eventually { changes('is out') == $round } 5 or last;
	$t->write_file('d1/ready', q{});
	eventually { changes('is back') == $round } 5 or last;
}
is(changes('is back'), 10, 'the threads run on after a reload');

$t->stop;
is(scalar logged($t, qr/\[notice\].* exit$/), 1, 'and nginx ends without a crash');
