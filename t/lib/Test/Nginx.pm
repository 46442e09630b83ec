package Test::Nginx;

# The calls of nginx-tests' Test::Nginx that this suite makes. Director.pm takes the real library
# instead when NGINX_TESTS names a checkout, so a test may use nothing that the real one lacks.

use strict;
use warnings;

use Exporter 'import';
use File::Path 'remove_tree';
use File::Temp 'tempdir';
use IO::Socket::INET;
use POSIX 'WNOHANG';
use Test::More ();
use Time::HiRes 'sleep';

our @EXPORT = qw(http http_get http_head port);
our @EXPORT_OK = qw(http_end);
our $NGINX = $ENV{TEST_NGINX_BINARY} // 'nginx';

sub new {
	my $dir = tempdir('nginx-test-XXXXXXXXXX', TMPDIR => 1);
	return bless { dir => $dir, owner => $$, daemons => [] }, shift;
}

sub testdir { $_[0]{dir} }

# Two more tests run at the end: no alert, which includes a crashed worker, and no sanitizer report.
sub plan {
	my ($self, $count) = @_;
	Test::More::plan(tests => $count + 2);
	return $self;
}

sub DESTROY {
	my ($self) = @_;
	return if $$ != $self->{owner};
	local $?;

	$self->stop->stop_daemons;
	if (Test::More->builder->expected_tests) {
		my @log = split /^/, eval { $self->read_file('error.log') } // '';
		Test::More::is(join('', grep { /\[alert\]/ } @log), '', 'no alerts');
		Test::More::is(join('', grep { /Sanitizer/ } @log), '', 'no sanitizer errors');
	}
	remove_tree($self->{dir}) unless $ENV{TEST_NGINX_LEAVE};
}

sub has_module {
	my ($self, $name) = @_;
	return scalar(($self->{build} //= `$NGINX -V 2>&1`) =~ /$name/);
}

sub has_version {
	my ($self, $wanted) = @_;
	my ($version) = `$NGINX -v 2>&1` =~ m{/([\d.]+)};
	return pack('n*', split /\./, $version) ge pack('n*', split /\./, $wanted);
}

sub read_file {
	my ($self, $name) = @_;
	open my $file, '<:raw', "$self->{dir}/$name" or die "cannot read $name: $!";
	local $/;
	return scalar <$file>;
}

sub write_file {
	my ($self, $name, $content) = @_;
	open my $file, '>:raw', "$self->{dir}/$name" or die "cannot write $name: $!";
	print $file $content;
	close $file or die "cannot write $name: $!";
	return $self;
}

sub write_file_expand {
	my ($self, $name, $text) = @_;
	my $dir = $self->{dir};
	my %macro = (
		TESTDIR => $dir,
		TEST_GLOBALS => "pid $dir/nginx.pid;\nerror_log $dir/error.log debug;\n"
			. ($ENV{TEST_NGINX_GLOBALS} // ''),
		TEST_GLOBALS_HTTP => "root $dir;\naccess_log $dir/access.log;\n"
			. join('', map { "${_}_temp_path $dir/${_}_temp;\n" }
				qw(client_body fastcgi proxy uwsgi scgi)),
	);
	$text =~ s/%%(TESTDIR|TEST_GLOBALS|TEST_GLOBALS_HTTP)%%/$macro{$1}/g;
	$text =~ s/(?<=127\.0\.0\.1:)(8\d{3})/port($1)/ge;
	$text =~ s/%%PORT_(\d+)(_UDP)?%%/port($1, udp => $2)/ge;
	return $self->write_file($name, $text);
}

# A free port that stands for the given number. Holding it in the other protocol keeps tests that
# run side by side from choosing it too.
my %ports;

sub port {
	my ($number, %option) = @_;
	my ($used, $other) = $option{udp} ? qw(udp tcp) : qw(tcp udp);
	for (1 .. 200) {
		return $ports{$number}{port} if $ports{$number};
		my $port = 8000 + int rand 1000;
		my $bind = sub { IO::Socket::INET->new(LocalAddr => "127.0.0.1:$port", Proto => shift) };
		my $claim = $bind->($other) or next;
		$ports{$number} = { port => $port, claim => $claim } if $bind->($used);
	}
	die "no free port\n";
}

sub poll {
	my ($seconds, $is_done) = @_;
	for (1 .. $seconds * 50) {
		return 1 if $is_done->();
		sleep 0.02;
	}
	return;
}

sub waitforfile {
	my (undef, $path) = @_;
	return poll(5, sub { -e $path });
}

sub waitforsocket {
	my (undef, $address) = @_;
	return poll(5, sub { IO::Socket::INET->new($address) });
}

sub spawn {
	my ($command, @arguments) = @_;
	my $pid = fork // die "cannot fork: $!";
	return $pid if $pid;
	ref $command ? $command->(@arguments) : exec $command, @arguments;
	POSIX::_exit(0);
}

sub end_process {
	my ($pid, $gently, $seconds, $firmly) = @_;
	kill $gently, $pid;
	return if poll($seconds, sub { waitpid $pid, WNOHANG });
	kill $firmly, $pid;
	waitpid $pid, 0;
}

sub run {
	my ($self) = @_;
	my $pid = spawn($NGINX, '-p', "$self->{dir}/", qw(-c nginx.conf -e error.log));
	my $exited;
	poll(30, sub { -s "$self->{dir}/nginx.pid" or $exited = waitpid $pid, WNOHANG }) && !$exited
		or die "Can't start nginx";
	$self->{running} = 1;
	return $self;
}

sub reload {
	my ($self) = @_;
	kill 'HUP', $self->read_file('nginx.pid') + 0 if $self->{running};
	return $self;
}

sub stop {
	my ($self) = @_;
	end_process($self->read_file('nginx.pid') + 0, 'QUIT', 90, 'TERM') if delete $self->{running};
	return $self;
}

sub run_daemon {
	my ($self, @command) = @_;
	push @{ $self->{daemons} }, spawn(@command);
	return $self;
}

sub stop_daemons {
	my ($self) = @_;
	end_process($_, 'TERM', 5, 'KILL') for splice @{ $self->{daemons} };
	return $self;
}

# Sends a request and returns all that comes back or, with `start`, the socket for http_end.
sub http {
	my ($request, %option) = @_;
	local $SIG{PIPE} = 'IGNORE';
	my $socket = $option{socket}
		// IO::Socket::INET->new(PeerAddr => '127.0.0.1:' . port(8080), %option) // return;
	print $socket $request;
	sleep $option{sleep} if $option{sleep};
	return '' if $option{aborted};
	print $socket $option{body} if $option{body};
	return $option{start} ? $socket : http_end($socket);
}

sub http_end {
	my ($socket) = @_;
	my $reply = eval {
		local ($/, $SIG{ALRM}) = (undef, sub { die "timeout\n" });
		alarm 8;
		<$socket>;
	};
	alarm 0;
	close $socket;
	return $reply;
}

sub http_get { http("GET $_[0] HTTP/1.0\nHost: localhost\n\n", @_[1 .. $#_]) }
sub http_head { http("HEAD $_[0] HTTP/1.0\nHost: localhost\n\n", @_[1 .. $#_]) }

1;
