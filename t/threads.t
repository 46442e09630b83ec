#!/usr/bin/perl

# The module's threads, while the event loop is blocked and after their configuration has been
# replaced. Under "master_process off" a reload does that in the very process that runs them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use POSIX 'mkfifo';
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(5);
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
    server {
        listen 127.0.0.1:8080;
        location / { return 204; }
        location /block { auth_basic x; auth_basic_user_file %%TESTDIR%%/pipe; }
    }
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

# The event loop waits in open() until the pipe has a writer.
my $pipe = $t->testdir . '/pipe';
mkfifo($pipe, oct 666) or die "cannot make a pipe: $!\n";
my $blocked = send_request('/block', headers => ['Authorization: Basic YTpi']);
sleep 1;
unlink $t->testdir . '/d1/ready';
ok(eventually { changes('is out') }, 'a thread logs an error while the event loop is blocked');
$t->write_file('pipe', q{});
read_body($blocked);
$t->write_file('d1/ready', q{});
eventually { changes('is back') };
is(changes('is out'), 1, 'and only once');

# The new configuration has neither of the old zones.
configure('2m', 'new');
$t->reload;
eventually { logged($t, qr/reconfiguring/) };

# Ten rounds of the probe outlast one of the journal's thread.
for my $round (2 .. 11) {
	unlink $t->testdir . '/d1/ready';
	eventually { changes('is out') == $round } 5 or last;
	$t->write_file('d1/ready', q{});
	eventually { changes('is back') == $round } 5 or last;
}
is(changes('is back'), 11, 'the threads run on after a reload');

$t->stop;
is(scalar logged($t, qr/\[notice\].* exit$/), 1, 'and nginx ends without a crash');
