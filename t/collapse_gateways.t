#!/usr/bin/perl

# cache_collapse in front of FastCGI, uwsgi and SCGI applications.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Crowd;
use Gateways;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(3 * @GATEWAYS);
my $file = file_of(1);

# Sends half of the file, without a length, and the rest once the test lets it.
sub application {
	my ($pairs, $send) = @_;
	my $name = {@$pairs}->{PATH} =~ tr{/}{}dr;
	append_line($t, "fetches-$name", 'one');
	$send->("HTTP/1.1 200 OK\r\nX-From: $name\r\n\r\n" . substr $file, 0, 50_000);
	eventually { lines_of($t, "gate-$name") } 60;
	$send->(substr $file, 50_000);
}

my ($zones, $locations) = ('', '');
for my $name (@GATEWAYS) {
	my $number = start_gateway($t, $name, \&application);
	$zones .= "${name}_cache_path %%TESTDIR%%/$name keys_zone=$name:1m;\n";
	$locations .= "location /$name { ${name}_cache $name; ${name}_cache_key \$uri; ${name}_cache_valid 1h;"
		. " ${name}_param PATH \$uri; ${name}_pass 127.0.0.1:$number; }\n";
}
start_nginx($t, "$zones server { listen 127.0.0.1:8080 reuseport; cache_collapse on; $locations }",
	'worker_processes 2;');

for my $name (@GATEWAYS) {
	my @crowd = (follow(1, "/$name"), follow(5, "/$name"));
	is(join(' ', map { $_->{headers}{'x-from'} . read_some($_, 30_000) } @crowd), join(' ', ("${name}30000") x 6),
		"$name: the header and the bytes so far");
	append_line($t, "gate-$name", 'open');
	is(outcomes($file, @crowd), '6 x 200 exact', "$name: the rest");
	is(scalar(my @fetches = lines_of($t, "fetches-$name")), 1, "$name: one fetch");
}
