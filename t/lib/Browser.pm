package Browser;

# One page of headless Chromium, steered over the DevTools protocol on a pipe.
#
#   my $browser = Browser->start($t)->visit("http://127.0.0.1:$port/");
#   $browser->run('document.title');    # the value of a script; a promise is awaited
#   $browser->events('Log.entryAdded');
#
# CHROMIUM names the program, if it is not `chromium` on PATH.

use strict;
use warnings;

use IO::Handle;
use JSON::PP;
use POSIX ();

use Director qw(need eventually);

sub start {
	my ($class, $t) = @_;
	my $home = $t->testdir . '/browser';
	my @command = ($ENV{CHROMIUM} // need('chromium'), qw(--headless --disable-gpu --disable-quic
		--no-first-run --disable-background-networking --disable-component-update --disable-sync
		--no-proxy-server --hide-scrollbars --remote-debugging-pipe), "--user-data-dir=$home",
		'--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', $> == 0 ? '--no-sandbox' : ());
	mkdir $home;
	pipe my $its_input, my $to or die "cannot pipe: $!\n";
	pipe my $from, my $its_output or die "cannot pipe: $!\n";
	my $pid = fork // die "cannot fork: $!\n";
	unless ($pid) {
		setpgrp;
		open STDOUT, '>', "$home/log";
		open STDERR, '>&', \*STDOUT;
		my @ends = map { POSIX::dup(fileno $_) } $its_input, $its_output;
		POSIX::dup2($ends[$_], 3 + $_) for 0, 1;
		local $ENV{HOME} = $home;
		exec @command or POSIX::_exit(1);
	}
	close $_ for $its_input, $its_output;
	$to->autoflush;

	# Holding the test keeps its folder until Chromium has gone.
	my $self = bless { t => $t, pid => $pid, owner => $$, to => $to, from => $from }, $class;
	my $page = $self->call('Target.createTarget', url => 'about:blank');
	$self->{session} = $self->call('Target.attachToTarget', %$page, flatten => \1)->{sessionId};
	$self->call("$_.enable") for qw(Log Network Runtime);
	return $self;
}

sub call {
	my ($self, $method, %params) = @_;
	my $id = ++$self->{id};
	local ($/, $SIG{PIPE}) = ("\0", 'IGNORE');
	print { $self->{to} } encode_json({ id => $id, method => $method, params => \%params,
		$self->{session} ? (sessionId => $self->{session}) : () }), "\0";
	my $reply = Director::within(120, sub {
		while (defined(my $text = readline $self->{from})) {
			chomp $text;
			my $message = decode_json($text);
			return $message if ($message->{id} // 0) == $id;
			push @{ $self->{events}{ $message->{method} } }, $message->{params};
		}
		return { error => { message => 'Chromium has ended' } };
	});
	return $reply->{result} // die "$method: $reply->{error}{message}\n";
}

sub run {
	my ($self, $script) = @_;
	my $reply = $self->call('Runtime.evaluate', expression => $script, returnByValue => \1,
		awaitPromise => \1);
	die "$script: $reply->{result}{description}\n" if $reply->{exceptionDetails};
	return $reply->{result}{value};
}

sub visit {
	my ($self, $url) = @_;
	$self->call('Page.navigate', url => $url);
	eventually { $self->run('location.protocol != "about:" && document.readyState == "complete"') } 60
		or die "$url did not load\n";
	return $self;
}

# Sets the size of the window, and `light` or `dark`.
sub emulate {
	my ($self, $width, $height, $scheme) = @_;
	$self->call('Emulation.setDeviceMetricsOverride', width => $width, height => $height,
		deviceScaleFactor => 1, mobile => $width < 600 ? \1 : \0);
	$self->call('Emulation.setEmulatedMedia',
		features => [{ name => 'prefers-color-scheme', value => $scheme }]);
	return $self;
}

sub events { @{ $_[0]{events}{ $_[1] } // [] } }

sub DESTROY {
	my ($self) = @_;
	local $?;
	return unless $$ == $self->{owner};
	kill 'KILL', -$self->{pid};
	waitpid $self->{pid}, 0;
}

1;
