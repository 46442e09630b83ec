#!/usr/bin/perl

# cache_purge_fanout: what peers are sent, and what the reply makes of their answers.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use IO::Socket::INET;
use JSON::PP 'decode_json';
use Origin;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(40);
my $dir = $t->testdir;

$t->write_file_expand('nginx.conf', <<'EOF');
%%TEST_GLOBALS%%
daemon off;
events { worker_connections 200; }
http {
    %%TEST_GLOBALS_HTTP%%
    cache_purge_allow 127.0.0.1;
    server {
        listen 127.0.0.1:8080;
        cache_purge_fanout pair timeout=20s;
        location / { }
        location /off/ { cache_purge_fanout off; }
        location /private/ { cache_purge_allow 127.0.0.2; }
        location /renamed/ { cache_purge_fanout pair host=$arg_host; }
        location /all/ { cache_purge_fanout all; }
        location /zoned/ { cache_purge_fanout zoned; }
        location /hurried/ { cache_purge_fanout pair timeout=2s; }
        location /wide/ { cache_purge_fanout wide timeout=20s; }
        location /ring/ { cache_purge_fanout ring; }
        location /htcp/ { cache_purge_fanout pair htcp=%%PORT_8980_UDP%% timeout=3s; }
    }
    server {
        listen 127.0.0.1:8083;
        listen 127.0.0.1:8084;
        access_log %%TESTDIR%%/ring.log;
        cache_purge_fanout ring;
    }
    server { listen unix:%%TESTDIR%%/live.sock; return 204; }

    upstream pair { server 127.0.0.1:8081; server 127.0.0.1:8082; }
    upstream ring { server 127.0.0.1:8083; server 127.0.0.1:8084; }
    upstream all { include all.conf; }
    upstream zoned { zone zoned 256k; least_conn; include all.conf; }
    upstream wide { include wide.conf; }
}
EOF
$t->write_file_expand('all.conf', <<'EOF');
server unix:%%TESTDIR%%/dead.sock;
server 127.0.0.1:8085;
server unix:%%TESTDIR%%/live.sock;
server unix:%%TESTDIR%%/live.sock;
server 127.0.0.1:8081 down;
server 127.0.0.1:8082 backup;
EOF
symlink 'live.sock', "$dir/$_.sock" for 1 .. 500;
$t->write_file('wide.conf', join '', map { "server unix:$dir/$_.sock;\n" } 1 .. 500);

# The last part of the path tells the first peer what to do. The second always purges.
my $first = Origin->start($t, 8081, sub {
	my ($request) = @_;
	$t->write_file('head', $request->{head});
	my ($order) = $request->{path} =~ m{([^/]*)$};
	eventually { -e "$dir/$order" } if $order =~ /^wait/;
	return if $order eq 'close';
	return "220 not a cache\r\n" if $order eq 'garbage';
	return "HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n" . reply(200, []) if $order eq 'hints';
	return reply($order =~ /^\d+$/ ? $order : 200, []);
});
my $second = Origin->start($t, 8082, sub { reply(200, []) });

# An HTCP peer that misses the first datagram of each purge, and every one for /lost.
my $udp = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port(8980), Proto => 'udp') or die $!;
$t->run_daemon(sub {
	my %seen;
	while ($udp->recv(my $datagram, 8192)) {
		my ($id, $url) = (unpack 'x8 N x2 n/a n/a', $datagram)[0, 2];
		next if !$seen{$id}++ || $url =~ /lost/;
		$udp->send(pack 'n C2 n C2 N n', 14, 0, 1, 8, 0x40, 1, $id ^ 1, 2);
		$udp->send(pack 'n C2 n C2 N n', 14, 0, 1, 8, $url =~ /kept/ ? 0x41 : 0x42, 1, $id, 2);
	}
});
$t->run;

sub start { send_request(shift, method => 'PURGE', @_) }
sub peers { decode_json($_[0]{body})->{peers} }
sub summary {
	my $reply = read_body(shift);
	return join ', ', $reply->{status},
		map { ($_->{error} // $_->{result}) =~ s/ \(os error \d+\)//r } @{ peers($reply) };
}
sub purge { summary(start(@_)) }

my $reply = read_body(start('/a%20b/404?x=%2A', host => 'Example.com:81', headers => [
	'Purge-Mode: soft', 'Cookie: a=b', 'Authorization: secret', 'Purge-Token: t']));
is($reply->{status}, 200, "a peer's 404 is success");
my @names = map { '127.0.0.1:' . port($_) } 8081, 8082;
is_deeply(peers($reply), [
	{ server => $names[0], address => $names[0], ok => JSON::PP::true, result => 'absent', status => 404 },
	{ server => $names[1], address => $names[1], ok => JSON::PP::true, result => 'purged', status => 200 },
], 'the reply lists each peer');
is($t->read_file('head'), join("\r\n", 'PURGE /a%20b/404?x=%2A HTTP/1.1', 'Host: Example.com:81',
	'Connection: close', 'Purge-Forwarded: 1', 'Purge-Mode: soft', 'Purge-Token: t', '', ''),
	'a peer gets the target, the host and the purge headers alone');

purge('/', headers => ['Surrogate-Key: a b', 'Fastly-Soft-Purge: 1']);
like($t->read_file('head'), qr/^Surrogate-Key: a b\r\nFastly-Soft-Purge: 1\r$/m, 'tags');
purge('http://line.example/a', host => 'header.example');
like($t->read_file('head'), qr{^PURGE /a HTTP/1.1\r\nHost: line.example\r}, "the request line's host");
purge('/renamed/?host=other.example');
like($t->read_file('head'), qr/^Host: other.example\r$/m, 'host=');

is(purge('/hints'), '200, purged, purged', 'an interim answer is passed over');
is(purge('/403'), '502, status 403, purged', 'a refusal');
like(purge('/garbage'), qr/^502, the answer is not HTTP\/1, purged$/, 'another protocol');
like(purge('/close'), qr/^502, the peer closed the connection without an answer, purged$/, 'silence');
ok(logged($t, qr/\[error\].*purge of "localhost\/403" failed at $names[0]: status 403/), 'is logged');

$first->forget;
is(purge("/$_/"), '502, No such file or directory, Connection refused, purged, down, purged',
	"$_: dead, repeated, down and backup peers") for qw(all zoned);
is(fetch('/private/', method => 'PURGE')->{status}, 403, 'a client that may not purge');
is(fetch('/off/', method => 'PURGE')->{status}, 405, 'off');
is(fetch('/missing')->{status}, 404, 'a GET');
is(scalar $first->requests, 0, 'none of these reached the first peer');

is(purge('/hurried/wait-in-vain'), '502, timed out, purged', 'timeout=');
$t->write_file('wait-in-vain', '');

my @burst = map { start("/$_/wait-burst") } 1 .. 40;
ok(eventually { $second->requests(qr/wait-burst/) == 40 }, 'a stalled peer does not hold up another');
ok(eventually { $first->requests(qr/wait-burst/) == 13 }, 'nor take more than its part of connections');
close pop(@burst)->{socket};
$t->write_file('wait-burst', '');
is(scalar(grep { summary($_) eq '200, purged, purged' } @burst), 39, 'the queue drains');
ok(eventually { $first->requests(qr/wait-burst/) == 40 }, 'even for a client that has gone');

is(purge('/wide/'), '200' . ', purged' x 500, 'more peers than worker_connections');

is(purge('/ring/'), '200, purged, purged', 'nodes that fan out to each other');
is(fetch('/ring/', method => 'PURGE', port => 8083)->{status}, 200, 'and to themselves');
ok(eventually { $t->read_file('ring.log') =~ tr/\n// == 5 }, 'do not loop');

is(purge('/htcp/a'), '200, absent', 'HTCP: sent again, to each host once, and matched to its reply');
like(purge('/htcp/kept'), qr/^502, the peer keeps its copy/, 'HTCP: a refusal');
is(purge('/htcp/lost'), '502, timed out', 'HTCP: no reply');
like(purge('/htcp/*'), qr/^502, HTCP clears single URLs/, 'HTCP: a prefix');

my $pending = start('/wait-reload');
eventually { $first->requests(qr/wait-reload/) };
reload_and_wait($t);
$t->write_file('wait-reload', '');
is(summary($pending), '200, purged, purged', 'an exiting worker finishes its purges');

my $upstream = 'upstream u { server 127.0.0.1:8081; }';
refuses($t, 'cache_purge_fanout u;', 'unknown upstream "u"');
refuses($t, 'server { location / { proxy_pass http://127.0.0.1:8081; cache_purge_fanout 127.0.0.1; } }',
	'unknown upstream');
refuses($t, "$upstream cache_purge_fanout u $_->[0];", $_->[1]) for
	['htcp=0', 'invalid HTCP port'], ['timeout=0', 'invalid timeout'], ['host=', 'invalid parameter'],
	['; cache_purge_fanout u', 'duplicate'];
refuses($t, 'cache_purge_fanout off htcp=4827;', '"off" alone');
refuses($t, "upstream u { server unix:$dir/a; } cache_purge_fanout u htcp=4827;", 'unix socket');
like(check_config($t, "cache_purge_fanout U; $upstream"), qr/test is successful/, 'an upstream declared later');
