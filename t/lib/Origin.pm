package Origin;

# A scriptable origin server, with a process for each connection and a log of its requests.
#
#   my $origin = Origin->start($t, 8081, sub { my ($request) = @_; reply(200, [], 'body') });
#
# A request has method, target, path, headers (lower-case names), head, body and socket. The
# handler returns the bytes to send; after a handler that returns nothing the connection closes.
# Handlers run in other processes, so a test steers them through files.

use strict;
use warnings;

use Exporter 'import';
use IO::Socket::INET;
use POSIX ();
use Socket qw(IPPROTO_TCP TCP_NODELAY);
use Test::Nginx;

our @EXPORT = qw(reply ranged);

sub start {
	my ($class, $t, $number, $handler) = @_;
	my $self = bless { log => $t->testdir . "/origin-$number.log" }, $class;
	my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port($number),
		Listen => 512, ReuseAddr => 1) or die "cannot listen: $!\n";
	$self->forget;

	$t->run_daemon(sub {
		setpgrp;
		local @SIG{qw(CHLD PIPE)} = ('IGNORE') x 2;
		local $SIG{TERM} = sub { kill 'KILL', -$$ };
		while (1) {
			my $socket = $listener->accept or next;
			next if fork;
			close $listener;
			eval { $self->serve($socket, $handler); 1 } or report_failure($t, $@);
			POSIX::_exit(0);
		}
	});
	return $self;
}

# A handler dies in a process of its own, so it fails the test through the final check for alerts.
sub report_failure {
	my ($t, $error) = @_;
	open my $log, '>>', $t->testdir . '/error.log' or return warn $error;
	print $log "[alert] an origin's handler died: $error";
	close $log;
}

sub serve {
	my ($self, $socket, $handler) = @_;
	setsockopt $socket, IPPROTO_TCP, TCP_NODELAY, 1;
	while (defined(my $head = do { local $/ = "\r\n\r\n"; <$socket> })) {
		my ($method, $target, $version) = $head =~ m{^(\S+) (\S+) HTTP/(\S+)} or return;
		my %headers;
		$headers{lc $1} = $2 while $head =~ /\n([^:\r\n]+): *([^\r\n]*)/g;
		read $socket, my $body, $headers{'content-length'} // 0;

		open my $log, '>>', $self->{log} or die "cannot log: $!";
		print $log join("\t", $method, $target, $headers{range} // '', $$), "\n";
		close $log;

		my $reply = $handler->({ method => $method, target => $target, path => $target =~ s/\?.*//r,
			headers => \%headers, head => $head, body => $body, socket => $socket }) // return;
		$reply =~ s/\r\n\r\n\K.*//s if $method eq 'HEAD';
		print $socket $reply;
		return if $version eq '1.0' || ($headers{connection} // '') eq 'close';
	}
}

# The requests so far whose target matches, each with method, target, range and connection.
sub requests {
	my ($self, $pattern) = @_;
	open my $log, '<', $self->{log} or die "cannot read the origin's log: $!";
	my @all = map { chomp; my %it; @it{qw(method target range connection)} = split /\t/; \%it } <$log>;
	return grep { $_->{target} =~ ($pattern // qr/^/) } @all;
}

sub forget {
	open my $log, '>', $_[0]{log} or die "cannot log: $!";
}

sub reply {
	my ($status, $headers, $body) = @_;
	$body //= '';
	return join "\r\n", "HTTP/1.1 $status Status", @$headers, 'Content-Length: ' . length $body,
		'', $body;
}

# The reply of an origin that honours one simple range.
sub ranged {
	my ($request, $headers, $file) = @_;
	my ($first, $last) = ($request->{headers}{range} // '') =~ /^bytes=(\d+)-(\d+)$/
		or return reply(200, $headers, $file);
	my $length = length $file;
	return reply(416, ["Content-Range: bytes */$length"], 'no such range') if $first >= $length;
	$last = $length - 1 if $last >= $length;
	return reply(206, [@$headers, "Content-Range: bytes $first-$last/$length"],
		substr $file, $first, $last - $first + 1);
}

1;
