package Tracing;

# Watches a worker's system calls with strace.

use strict;
use warnings;

use Director;
use Exporter 'import';

our @EXPORT_OK = qw(event_loop_calls);

# The names of the calls that the event loop makes on files in a folder, while the code runs. The
# loop's thread has the worker's own id. nginx must have one worker, and answer /status uncached.
sub event_loop_calls {
	my ($t, $folder, $code) = @_;
	my $trace = $t->testdir . '/trace';
	eventually { my @now = workers($t); scalar @now };
	my ($worker) = workers($t);
	unlink $trace;
	my $tracer = fork // die "cannot fork: $!\n";
	if (!$tracer) {
		exec need('strace'), '-qq', '-y', '-o', $trace, '-p', $worker;
		exit 1;
	}
	eventually { fetch('/status'); -s $trace };
	$code->();
	fetch('/status');
	kill 'TERM', $tracer;
	waitpid $tracer, 0;
	my %calls = map { /^(\w+)\(/ ? ($1 => 1) : () } grep { /\Q$folder\E/ } split /\n/, $t->read_file('trace');
	return join ' ', sort keys %calls;
}

1;
