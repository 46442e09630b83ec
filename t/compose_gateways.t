#!/usr/bin/perl

# cache_slice in front of FastCGI, uwsgi and SCGI applications. These modules walk the client's
# headers themselves, and must find all of them but its Range and conditions.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Gateways;
use Origin;
use Test::More;
use Test::Nginx;

# nginx keeps headers in lists of 20.
my @counts = (0 .. 7, 15 .. 19, 45);
my $t = new_test()->plan(6 * @GATEWAYS);

my $file = random_bytes(3 * $SLICE + 5, 'file');

# Serves the file, and notes the headers of each request.
sub application {
	my ($pairs, $send) = @_;
	my %values;
	while (my ($name, $value) = splice @$pairs, 0, 2) {
		$values{$name} = join ', ', $values{$name} // (), $value;
	}
	my @heard = map { "$_=$values{$_}" } grep { /^HTTP_(?!HOST|CONNECTION)/ } sort keys %values;
	append_line($t, "heard$values{PATH}", join ' ', @heard);
	$send->(ranged({ headers => { range => $values{HTTP_RANGE} } }, ['ETag: "1"'], $file));
}

my ($zones, $locations) = ('', '');
for my $name (@GATEWAYS) {
	my $number = start_gateway($t, $name, \&application);
	my $pass = "${name}_param PATH \$uri; ${name}_param HTTP_RANGE \$slice_range; ${name}_pass 127.0.0.1:$number;";
	$zones .= "${name}_cache_path %%TESTDIR%%/$name keys_zone=$name:1m;\n";
	$locations .= "location /$name/uncached/ { $pass }\nlocation /$name/cached/ { $pass ${name}_cache $name;"
		. " ${name}_cache_key \$uri\$slice_range; ${name}_cache_valid 206 1h; }\n";
}
start_nginx($t, "$zones server { listen 127.0.0.1:8080; cache_slice $SLICE; $locations }");

for my $place (map { ("/$_/cached", "/$_/uncached") } @GATEWAYS) {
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
