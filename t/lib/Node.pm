package Node;

# A further nginx in a folder of its own, which a test may kill, reload and upgrade.
#
#   my $node = Node->new($t, 'a', 8082, $http)->start;   # %%NODE%% in $http is its folder
#   get('/x', $node->at);
#
# It has two workers, and is killed when the object goes.

use strict;
use warnings;

use POSIX ();

use Director;
use Test::Nginx;

sub new {
	my ($class, $t, $name, $number, $http) = @_;
	my $self = bless { t => $t, name => $name, number => $number, owner => $$ }, $class;
	mkdir $self->path('') or die "cannot make the folder of $name: $!\n";
	chmod 0755, $self->path('');
	return $self->configure($http);
}

sub path { $_[0]{t}->testdir . "/$_[0]{name}/$_[1]" }
sub at { my $self = shift; +{ port => $self->{number}, @_ } }
sub read_file { $_[0]{t}->read_file("$_[0]{name}/$_[1]") }
sub write_file { $_[0]{t}->write_file("$_[0]{name}/$_[1]", $_[2]) }
sub master { (eval { $_[0]->read_file('nginx.pid') } || 0) + 0 }
sub is_staffed { 2 == (() = workers($_[0])) }

sub configure {
	my ($self, $http) = @_;
	my $temp_paths = join '', map { "${_}_temp_path ${_}_temp;\n" }
		qw(client_body fastcgi proxy uwsgi scgi);
	$self->{t}->write_file_expand("$self->{name}/nginx.conf", <<"CONF" =~ s/%%NODE%%/$self->path('.')/ger);
$ENV{TEST_NGINX_GLOBALS}
pid nginx.pid; error_log error.log notice; worker_processes 2;
events {}
http { access_log off; $temp_paths $http }
CONF
	return $self;
}

sub command {
	my ($self) = @_;
	return ($Test::Nginx::NGINX, '-p', $self->path(''), qw(-c nginx.conf -e error.log));
}

# Any arguments are added to its environment. It is a daemon, since only one can be upgraded.
sub start {
	my ($self, %environment) = @_;
	local @ENV{ keys %environment } = values %environment;
	unlink $self->path('nginx.pid');
	my $said = `@{[ $self->command ]} 2>&1`;
	$? == 0 or die "$self->{name} did not start: $said";
	eventually { $self->master && $self->is_staffed } or die "$self->{name} has no workers\n";
	push @{ $self->{masters} }, $self->master;
	return $self;
}

sub signal { CORE::kill $_[1], $_[0]->master || die "$_[0]{name} has no master\n" }
sub reload { $_[0]->signal('HUP') }

# Starts a new master beside the old one, and returns the old one's id.
sub upgrade {
	my ($self) = @_;
	my $old = $self->master;
	$self->signal('USR2');
	eventually { $self->master && $self->master != $old && $self->is_staffed } or die "no upgrade\n";
	push @{ $self->{masters} }, $self->master;
	return $old;
}

sub is_running { scalar `ps -o stat= -p $_[0]` =~ /^\s*[^Z\s]/ }

# SIGKILL, for its masters and all their children.
sub kill {
	my ($self) = @_;
	my @masters = grep { is_running($_) } splice @{ $self->{masters} //= [] };
	CORE::kill 'STOP', @masters;
	my @all = (@masters, map { split ' ', `ps -o pid= --ppid $_` } @masters);
	CORE::kill 'KILL', @all;
	eventually { !grep { is_running($_) } @all } or die "$self->{name} would not die\n";
	return $self;
}

sub DESTROY {
	my ($self) = @_;
	local $?;
	$self->kill if $$ == $self->{owner};
}

1;
