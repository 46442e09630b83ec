package Rules;

# For the tests of cache_rfc9111: an origin that sends whatever header the test has set for a path.
#
#   answer('/a', 200, 'Cache-Control: max-age=60');
#   is statuses('/a', 2), 'MISS HIT';
#
# A status of 0 closes the connection. A body is the number of the request among those for its path.

use strict;
use warnings;

use Director;
use Exporter 'import';
use Origin;
use POSIX ();

our @EXPORT = qw(start_origin answer answer_when http_date cache_status statuses last_request);

my $t;

sub file_of {
	my ($kind, $path) = @_;
	return "$kind-" . unpack 'H*', $path;
}

# `$special` may answer a request itself.
sub start_origin {
	($t, my $special) = @_;
	my $origin;
	$origin = Origin->start($t, 8081, sub {
		my ($request) = @_;
		my ($path, $headers) = @$request{qw(path headers)};
		my $own = $special && $special->($request);
		return $own if $own;
		$t->write_file(file_of('request', $path), $request->{head});
		my $count = () = $t->read_file('origin-8081.log') =~ /^GET\t\Q$path\E[\t?]/gm;

		my $is_conditional = $headers->{'if-none-match'} || $headers->{'if-modified-since'};
		my @kinds = $request->{method} =~ /^(GET|HEAD)$/ ? ('conditional') x !!$is_conditional : 'unsafe';
		my ($file) = grep { -e $t->testdir . "/$_" } map { file_of($_, $path) } @kinds, 'any';
		my ($status, @lines) = $file ? split /\n/, $t->read_file($file) : 204;
		return $status ? reply($status, \@lines, $status =~ /^[23]04$/ ? '' : "body $count") : undef;
	});
	return $origin;
}

# `$kind` is `conditional`, `unsafe` or `any`.
sub answer_when {
	my ($kind, $path, @answer) = @_;
	$t->write_file(file_of($kind, $path), join "\n", @answer);
	return $path;
}

sub answer {
	my @arguments = @_;
	return answer_when('any', @arguments);
}

sub last_request {
	my ($path) = @_;
	return $t->read_file(file_of('request', $path));
}

# The date so many seconds from now.
sub http_date {
	my ($offset) = @_;
	POSIX::setlocale(POSIX::LC_TIME, 'C');
	return POSIX::strftime('%a, %d %b %Y %H:%M:%S GMT', gmtime time + $offset);
}

# The configuration must have `add_header X-Cache $upstream_cache_status always`.
sub cache_status {
	my ($path, @headers) = @_;
	return fetch($path, headers => \@headers)->{headers}{'x-cache'} // 'none';
}

sub statuses {
	my ($path, $count, @headers) = @_;
	return join ' ', map { cache_status($path, @headers) } 1 .. $count;
}

1;
