#!/usr/bin/perl

# Long series replies: back-pressure, HTTP/2, filters, and clients or Redis going away.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use IO::Uncompress::Gunzip 'gunzip';
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(21);
my $redis = RedisServer->start($t, 8379);
my ($last, $padding) = (12 * 3600 - 1, 900);
fill($redis, 'set', $last + 1, $padding);
fill($redis, 'thin', $last + 1);
my $http2 = $t->has_version('1.25.1') ? '; http2 on' : ' http2';

$t->write_file_expand('nginx.conf', <<"EOF")->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log info;
    cache_redis r 127.0.0.1:8379 timeout=20s;
    series_zone tiny:64k;
    series_zone z:8m;
    series_field t sum;
    gzip on;
    gzip_types application/json;
    server {
        listen 127.0.0.1:8080;
        location /set { series_pass r set zone=tiny; }
        location /thin { series_pass r thin zone=z; }
        location /impatient { series_pass r set zone=tiny; send_timeout 300ms; }
        location /limited { series_pass r thin zone=z; limit_rate 2m; }
        location /page { ssi on; default_type text/html; }
    }
    server {
        listen 127.0.0.1:8081$http2;
        location /set { series_pass r set zone=tiny; }
        location /thin { series_pass r thin zone=z; }
    }
}
EOF

my ($whole, $thin) = (members(0, $last, $padding), members(0, $last));
my $worker = eventually { (workers($t))[0] } or die "no worker\n";

sub peak_memory {
	open my $status, '<', "/proc/$worker/status" or die "no worker: $!";
	return (map { /^VmHWM:\s+(\d+)/ } <$status>)[0] * 1024;
}

sub curl {
	my ($target, @options) = @_;
	open my $output, '-|', need('curl'), qw(-sS --http2-prior-knowledge --max-time 60), @options,
		'http://127.0.0.1:' . port(8081) . $target or die "cannot run curl: $!";
	return $output;
}

sub slurp { local $/; scalar readline $_[0] }

# Runs the code, which starts a reply and does not read it, and counts queries until they stop.
sub queries_until_stalled {
	my ($code) = @_;
	return queries_during {
		$code->();
		eventually { !queries_during { select undef, undef, undef, 0.4 } $redis };
	} $redis;
}

# Twelve blocks of over 3 MB each, which the zone cannot keep.
my ($before, $reply) = (peak_memory());
cmp_ok(queries_until_stalled(sub { $reply = read_head(send_request(range('/set', 0, $last))) }),
	'<', 10, 'a client that does not read stops the fetching');
is(fetch(range('/thin', 5, 6))->{body}, members(5, 6), 'and nobody else');
ok(read_body($reply)->{complete} && $reply->{body} eq $whole, 'it gets all when it reads');
SKIP: {
	skip 'the sanitizer keeps freed memory', 1 if $ENV{CACHE_DIRECTOR_SANITIZED};
	cmp_ok(peak_memory() - $before, '<', 0.8 * length $whole, 'the worker never holds the reply');
}

my $output;
cmp_ok(queries_until_stalled(sub { $output = curl(range('/set', 0, $last)); eof $output }),
	'<', 12, 'HTTP/2 stops it too');
ok(slurp($output) eq $whole, 'and gets all');
ok(slurp(curl(range('/thin', 0, $last), '--compressed')) eq $thin, 'HTTP/2 with gzip');

$reply = fetch(range('/thin', 0, $last), headers => ['Accept-Encoding: gzip']);
gunzip(\$reply->{body}, \my $plain, Transparent => 0);
ok($plain eq $thin, 'gzip');
ok(http_get(range('/thin', 0, $last)) =~ s/^.*?\r\n\r\n//sr eq $thin, 'HTTP/1.0');
ok(fetch(range('/limited', 0, $last))->{body} eq $thin, 'limit_rate');
$reply = fetch(range('/thin', 0, $last), method => 'HEAD');
is("$reply->{status} $reply->{body}", '200 ', 'HEAD');

my @buckets = map { sprintf '{"ts":%d,"count":2,"t":%d}', EPOCH + 2 * $_, 4 * $_ + 1 } 0 .. $last / 2;
ok(fetch(range('/thin', 0, $last, 2))->{body} eq '[' . join(',', reverse @buckets) . ']', 'buckets');

my $include = '<!--# include virtual="' . range('/thin', 0, $last) . '" -->';
$t->write_file('page', "a${include}b${include}c");
ok(fetch('/page')->{body} eq "a${thin}b${thin}c", 'subrequests');

my $twice = 'GET ' . range('/thin', 0, $last) . " HTTP/1.1\r\nHost: localhost\r\n";
is(scalar(() = http("$twice\r\n${twice}Connection: close\r\n\r\n") =~ /\]\r\n0\r\n\r\n/g), 2,
	'the connection can be used again');

$reply = read_head(send_request(range('/impatient', 0, $last)));
ok(eventually { logged($t, qr/client timed out.*impatient/) }, 'send_timeout');
ok($reply->{status} == 200 && !read_body($reply)->{complete}, 'cuts the reply off');

# Clients leave while their replies wait for Redis, and while they are being sent.
$redis->pause;
close send_request(range('/set', 0, $last))->{socket};
close curl(range('/set', 0, $last), '--max-time', 0.2, '--stderr', '/dev/null');
$redis->resume;
close read_head(send_request(range('/set', 0, $last)))->{socket};
is(fetch(range('/thin', 5, 6))->{body}, members(5, 6), 'clients that leave do no harm');

$reply = read_head(send_request(range('/set', 0, $last)));
$redis->stop;
ok($reply->{status} == 200 && !read_body($reply)->{complete},
	'a reply during which Redis fails is cut off');
ok($reply->{body} eq substr($whole, 0, length $reply->{body}), 'and right as far as it goes');
$redis->restart;

$reply = read_head(send_request(range('/set', 0, $last)));
reload_and_wait($t);
ok(read_body($reply)->{body} eq $whole, 'a reply outlasts a reload');
ok(eventually { !kill 0, $worker }, 'and then its worker exits');
