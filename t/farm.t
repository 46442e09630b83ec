#!/usr/bin/perl

# nginx-conf/image-farm.conf on three nodes, one of them killed and restored under load.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Example;
use IO::Socket::INET;
use JSON::PP 'decode_json';
use List::Util 'sum';
use Origin;
use POSIX ();
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(22);
my $dir = $t->testdir;
my @nodes = 1 .. 3;
my @images = map { "/img/$_.jpg" } 1 .. 60;

# Node N has its front at 809N and its cache at 808N. All write to the test's one error log.
for my $node (@nodes) {
	mkdir "$dir/$node";
	$t->write_file_expand("$node/nginx.conf", example('image-farm.conf',
		'listen 80;' => "listen 127.0.0.1:809$node;",
		'listen 8081;' => "listen 127.0.0.1:808$node;",
		(map { ("10.0.0.$_:8081" => "127.0.0.1:808$_") } @nodes),
		'10.0.1.1:8000' => '127.0.0.1:8084',
		'10.0.0.0/8' => '127.0.0.1',
		'/var/cache' => '%%TESTDIR%%',
		'/var/lib/nginx' => '%%TESTDIR%%',
		'add_header X-Cache' => "add_header X-Node $node always; add_header X-Cache",
		'worker_connections 4096' => 'worker_connections 512',
		'fail_timeout=5s' => 'fail_timeout=1s',
		'rampup=1m' => 'rampup=2s'));
	my $text = $t->read_file("$node/nginx.conf") =~ s{\Q$dir\E}{$dir/$node}gr;
	$t->write_file("$node/nginx.conf", $text =~ s{^error_log .*}{error_log $dir/error.log notice;}mr);
}

sub start_node {
	my ($node) = @_;
	$t->run_daemon(sub {
		setpgrp;
		exec $Test::Nginx::NGINX, '-p', "$dir/$node/", '-c', 'nginx.conf', '-e', "$dir/error.log";
	});
	eventually { eval { fetch('/', method => 'POST', port => 8090 + $node) } } or die "no node $node\n";
}

$t->write_file('edition', 1);
sub picture { random_bytes(3000, "@_") }
my $dispatcher = Origin->start($t, 8084, sub {
	my ($request) = @_;
	return reply(201, [], "$request->{method} $request->{target} $request->{body}")
		if $request->{method} ne 'GET';
	return reply(200, [], picture($request->{target}, $t->read_file('edition')));
});
start_node($_) for @nodes;

sub through { my $node = shift; fetch(@_, port => 8090 + $node) }
sub homes { my ($node) = @_; map { through($node, $_)->{headers}{'x-node'} } @images }
sub distinct { my %seen = map { $_ => 1 } @_; join '', sort keys %seen }

my @homes = homes(1);
is(distinct(@homes), '123', 'images spread over the caches');
is_deeply([homes($_)], \@homes, "front $_ agrees") for 2, 3;
is(scalar $dispatcher->requests, 60, 'each image was fetched once');
is(sum(map { scalar(() = glob "$dir/$_/nginx-images/*/*/*") } @nodes), 60, 'and is stored once');

sub served { join ' ', @{ through(@_)->{headers} }{qw(x-node x-cache)} }
is(served(2, "$images[0]?v=2"), "$homes[0] HIT", 'a query string is dropped');
is(served(3, $images[0], method => 'HEAD'), "$homes[0] HIT", 'HEAD is hashed');
is(through(1, '/a%20b%0D%0A%3F?c')->{body}, picture('/a%20b%0D%0A%3F', 1), 'a path stays encoded');
is(through(1, 'http://localhost?v=2')->{body}, picture('/', 1), 'a query is dropped where no path is');
is(through(1, $images[0], method => 'POST', body => 'x')->{status}, 405, 'POST is refused');
my $put = through(1, '/new.jpg?token=1', method => 'PUT', body => 'x');
is_deeply([$put->{body}, $put->{headers}{'x-node'}], ['PUT /new.jpg?token=1 x', undef],
	'other methods go round the caches');
like(http("PURGE $images[0] HTTP/1.0\r\n\r\n", socket => IO::Socket::INET->new(
	PeerAddr => '127.0.0.1:' . port(8091), LocalAddr => '127.0.0.2')), qr/^HTTP\S+ 403/,
	'a stranger may not purge');

# Four clients ask the first two fronts for images, and write down each reply's node or its fault.
$t->write_file('load', '');
for my $client (1 .. 4) {
	$t->run_daemon(sub {
		for my $count (1 .. 1_000_000) {
			last if -e "$dir/enough";
			my $image = $images[($count * 7 + $client) % @images];
			my $reply = eval { through(1 + $client % 2, $image) } // { status => $@, body => '' };
			my $is_right = $reply->{status} eq '200' && $reply->{body} eq picture($image, 1);
			open my $log, '>>', "$dir/load" or die $!;
			print $log $is_right ? "$reply->{headers}{'x-node'}\n" : "failed $image $reply->{status}\n";
		}
		$t->write_file("stopped-$client", '');
		POSIX::_exit(0);
	});
}
sub replies { my @lines = split /\n/, $t->read_file('load'); @lines }
sub keep_loading { my $goal = replies() + 300; eventually { replies() >= $goal } or die "no load\n" }

keep_loading();
kill 'KILL', -$t->read_file('3/nginx.pid');
keep_loading();

my @during = homes(1);
is(distinct(@during), '12', 'the survivors take over');
is(distinct(map { $homes[$_] } grep { $during[$_] != $homes[$_] } 0 .. $#images), '3',
	"only the dead node's images move");
my $partial = through(1, '/other.jpg', method => 'PURGE');
is(join(' ', $partial->{status}, map { $_->{result} } @{ decode_json($partial->{body})->{peers} }),
	'502 purged purged failed', 'a purge says which node it missed');

start_node(3);
ok(eventually { "@{[ homes(1), homes(2) ]}" eq "@homes @homes" }, 'the restored node regains its images');
keep_loading();
$t->write_file('enough', '');
eventually { 4 == grep { -e "$dir/stopped-$_" } 1 .. 4 };
is(join("\n", grep { !/^[123]$/ } replies()), '', 'no request failed');
is(distinct((replies())[-200 .. -1]), '123', 'and all three nodes serve again');

# This image is now on two caches: its own, and the one that stood in.
my ($moved) = grep { $homes[$_] == 3 } 0 .. $#images;
my $image = $images[$moved];
sub copy_on { fetch($image, port => 8080 + $_[0])->{body} }
$t->write_file('edition', 2);
ok(copy_on($during[$moved]) eq picture($image, 1), 'failover left a copy');
my $purge = through(2, "$image?v=3", method => 'PURGE');
is("$purge->{status} $purge->{headers}{'x-node'}", '200 3', 'PURGE is hashed');
ok(through(3, $image)->{body} eq picture($image, 2), 'the image is new');
ok(copy_on($during[$moved]) eq picture($image, 2), 'and the stray copy is gone too');
