#!/usr/bin/perl

# cache_slice in front of FastCGI, uwsgi and SCGI applications. These modules walk the client's
# headers themselves, and must find all of them but its Range and conditions.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use IO::Socket::INET;
use Origin;
use Test::More;
use Test::Nginx;

sub take {
	my ($socket, $length) = @_;
	read($socket, my $bytes, $length) == $length or die "the request ends early\n";
	return $bytes;
}

sub read_fastcgi {
	my ($socket) = @_;
	my ($stream, @pairs) = ('');
	while (1) {
		my ($type, $length, $padding) = unpack 'xCxxnC', take($socket, 8);
		my $content = substr take($socket, $length + $padding), 0, $length;
		$stream .= $content if $type == 4;
		last if $type == 5 && !$length;
	}
	my $next = sub { substr $stream, 0, $_[0], '' };
	while (length $stream) {
		my @lengths = map { ord($stream) < 128 ? ord($next->(1)) : unpack('N', $next->(4)) & 0x7fff_ffff } 1, 2;
		push @pairs, map { $next->($_) } @lengths;
	}
	return @pairs;
}

sub read_scgi {
	my ($socket) = @_;
	my $length = do { local $/ = ':'; readline $socket } =~ s/://r;
	return unpack '(Z*)*', substr take($socket, $length + 1), 0, $length;
}

sub fastcgi_record { pack 'CCnnxxa*', 1, $_[0], 1, length $_[1], $_[1] }
sub as_cgi { $_[0] =~ s{^HTTP/1.1}{Status:}r }

# Each has a port, reads a request's parameters, and frames an HTTP reply.
my %gateways = (
	fastcgi => [8081, \&read_fastcgi,
		sub { fastcgi_record(6, as_cgi($_[0])) . fastcgi_record(6, '') . fastcgi_record(3, "\0" x 8) }],
	uwsgi => [8082, sub { unpack '(v/a)*', take($_[0], unpack 'xv', take($_[0], 4)) }, sub { $_[0] }],
	scgi => [8083, \&read_scgi, \&as_cgi],
);
# nginx keeps headers in lists of 20.
my @counts = (0 .. 7, 15 .. 19, 45);
my $t = new_test()->plan(6 * keys %gateways);

my $file = random_bytes(3 * $SLICE + 5, 'file');

# Serves the file, and notes the headers of each request.
sub application {
	my ($listener, $read, $frame) = @_;
	local $SIG{PIPE} = 'IGNORE';
	while (my $socket = $listener->accept) {
		my @pairs = eval { $read->($socket) } or next;
		my %values;
		while (my ($name, $value) = splice @pairs, 0, 2) {
			$values{$name} = join ', ', $values{$name} // (), $value;
		}
		my @heard = map { "$_=$values{$_}" } grep { /^HTTP_(?!HOST|CONNECTION)/ } sort keys %values;
		append_line($t, "heard$values{PATH}", join ' ', @heard);
		print $socket $frame->(ranged({ headers => { range => $values{HTTP_RANGE} } }, ['ETag: "1"'], $file));
	}
}

my ($zones, $locations) = ('', '');
for my $name (sort keys %gateways) {
	my ($number, @protocol) = @{ $gateways{$name} };
	my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port($number), Listen => 16, ReuseAddr => 1)
		or die "cannot listen: $!\n";
	$t->run_daemon(\&application, $listener, @protocol);

	my $pass = "${name}_param PATH \$uri; ${name}_param HTTP_RANGE \$slice_range; ${name}_pass 127.0.0.1:$number;";
	$zones .= "${name}_cache_path %%TESTDIR%%/$name keys_zone=$name:1m;\n";
	$locations .= "location /$name/uncached/ { $pass }\nlocation /$name/cached/ { $pass ${name}_cache $name;"
		. " ${name}_cache_key \$uri\$slice_range; ${name}_cache_valid 206 1h; }\n";
}
start_nginx($t, "$zones server { listen 127.0.0.1:8080; cache_slice $SLICE; $locations }");

for my $place (map { ("/$_/cached", "/$_/uncached") } sort keys %gateways) {
	my (%outcomes, %heard, %expected);
	for my $count (@counts) {
		my @extra = map { sprintf '%02d', $_ } 1 .. $count;
		my @headers = ('X-Twice: a', 'Range: bytes=5-', (map { "X-Extra-$_: value-$_" } @extra),
			$count % 2 ? ('If-Range: "1"', 'If-None-Match: "0"') : (), 'X-Twice: b');
		$outcomes{$count} = outcome(ask("$place/$count", headers => \@headers), substr $file, 5);
		$heard{$count} = [lines_of($t, "heard$place/$count")];

		my $rest = join ' ', (map { "HTTP_X_EXTRA_$_=value-$_" } @extra), 'HTTP_X_TWICE=a, b';
		$expected{$count} = [map { 'HTTP_RANGE=bytes=' . $_ * $SLICE . '-' . (($_ + 1) * $SLICE - 1) . " $rest" } 0 .. 3];
	}
	is_deeply(\%outcomes, { map { $_ => '206 exact' } @counts }, "$place: a range, with any number of headers");
	is_deeply(\%heard, \%expected, "$place: the application gets each slice's range and the other headers");
	is(download("$place/0", $file), '200 exact', "$place: the whole file");
}
