#!/usr/bin/perl

# The Redis client, seen through series_pass: addresses, login, time-outs and reconnection.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use IO::Socket::INET;
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(39);
my $redis = RedisServer->start($t, 8379, password => 'open sesame',
	arguments => [qw(--user reader on >other ~* +zrevrangebyscore)]);
fill($redis, 'set', 100);
$redis->pipeline(['SELECT', 3], ['ZADD', 'set', EPOCH, '{"db":3}'], ['SELECT', 0]);
fill($redis, 'large', 2, 3_000_000);
$redis->command('ZADD', "a b\r\nFLUSHALL\r\n", EPOCH, '{"odd":1}');

# Not Redis: it answers each connection with the file "answer", a byte at a time. It hangs up
# once if there is a file "hang-up".
my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port(8081), Listen => 5) or die $!;
$t->run_daemon(sub {
	local $SIG{PIPE} = 'IGNORE';
	while (my $client = $listener->accept) {
		sysread $client, my $command, 4096;
		next if unlink $t->testdir . '/hang-up';
		syswrite $client, $_ and select undef, undef, undef, 0.001
			for split //, $t->read_file('answer');
	}
});

$t->write_file('password', "\xef\xbb\xbfopen sesame\r\n");
$t->write_file('other', 'other');
my $socket = $redis->path;
my %servers = (
	plain => '127.0.0.1:8379 password_file=password timeout=20s',
	named => 'localhost:%%PORT_8379%% password_file=password timeout=20s',
	unix => "unix:$socket password_file=%%TESTDIR%%/password timeout=20s",
	user => '127.0.0.1:8379 user=reader password_file=other timeout=20s',
	third => '127.0.0.1:8379 db=3 password_file=password timeout=20s',
	hasty => '127.0.0.1:8379 db=4 password_file=password timeout=300ms',
	nodb => '127.0.0.1:8379 db=99 password_file=password timeout=20s',
	wrong => '127.0.0.1:8379 db=5 password_file=other timeout=20s',
	anonymous => '127.0.0.1:8379 db=6 timeout=20s',
	absent => 'unix:%%TESTDIR%%/absent',
	fake => '127.0.0.1:8081 timeout=20s',
	fakeauth => '127.0.0.1:8081 password_file=password timeout=20s',
);
my $locations = join "\n", map { "location /$_/ { series_pass $_ \$key zone=z; }" } keys %servers;
my $declarations = join "\n", map { "cache_redis $_ $servers{$_};" } keys %servers;

$t->write_file_expand('nginx.conf', <<"EOF")->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    map \$uri \$key { "~(?s)^/\\w+/(.*)" \$1; }
    server { listen 127.0.0.1:8080; $locations }
    $declarations
    series_zone z:1m;
}
EOF

# Each call asks for a block that is not cached.
my $next = 0;
sub cold { $next += 10; fetch(range($_[0], $next, $next)) }
sub fails { my $reply = cold($_[0]); like("$reply->{status} $reply->{body}", $_[1], $_[2]) }

is(cold("/$_/set")->{body}, members($next, $next), "$_ server") for qw(plain named unix user);
is(fetch(range('/third/set', 0, 0))->{body}, '[{"db":3}]', 'db= selects, and has its own blocks');
is(fetch(range('/plain/a%20b%0D%0AFLUSHALL%0D%0A', 0, 0))->{body}, '[{"odd":1}]', 'a key is text');
ok(fetch(range('/plain/large', 0, 1))->{body} eq members(0, 1, 3_000_000), 'large strings');

sub connections { ($redis->command('INFO', 'stats') =~ /total_connections_received:(\d+)/)[0] }
my $before = connections();
cold("/plain/none$_") for 1 .. 20;
is(connections(), $before, 'one connection is used again and again');

$redis->pause;
my @waiting = map { send_request(range("/plain/many$_", 0, 0)) } 1 .. 200;
fails('/hasty/set', qr/^504 \{"error":"Redis: no answer in time"\}$/, 'a silent Redis');
$redis->resume;
is(scalar(grep { read_body($_)->{body} eq '[]' } @waiting), 200, 'many at once');
cmp_ok(connections() - $before, '<=', 4, 'they share a small pool');
is(eventually { cold('/hasty/set')->{body} eq '[]' }, 1, 'it is used again after a time-out');

is(queries_during(sub {
	fails('/nodb/set', qr/^502 .*login was refused: ERR DB index/, 'a database that is not there');
}, $redis), 0, 'and no command runs on another');
fails('/wrong/set', qr/^502 .*login was refused: WRONGPASS/, 'a wrong password');
fails('/anonymous/set', qr/^502 .*NOAUTH/, 'no password');
fails('/absent/set', qr/^502 .*cannot connect: No such file/, 'no socket');

$redis->stop;
fails('/plain/set', qr/^502 .*cannot connect: Connection refused/, 'Redis is down') for 1 .. 2;
is(scalar(logged($t, qr/Redis "plain" at 127.0.0.1:\d+: cannot connect/)), 1, 'logged once');
$redis->restart;
is(fetch(range('/plain/set', 99, 99))->{body}, members(99, 99), 'it reconnects and logs in');
ok(logged($t, qr/Redis "plain" answers again/), 'and says so');

$t->write_file('answer', "*2\r\n\$2\r\n{}\r\n\$10\r\n@{[ EPOCH ]}\r\n");
$t->write_file('hang-up', '');
is(fetch(range('/fake/again', 0, 0))->{body}, '[{}]', 'a query whose connection is lost is repeated');
is(fetch(range('/fake/set', 0, 0))->{body}, '[{}]', 'a reply in single bytes');
$t->write_file('answer', "*2\r\n\$2\r\n{}\r\n");
fails('/fake/set', qr/^502 .*connection was lost/, 'half a reply');
$t->write_file('answer', "HTTP/1.1 400 Bad Request\r\n");
fails('/fake/set', qr/^502 .*not in the Redis protocol/, 'another protocol');
$t->write_file('answer', "-ERR unknown command 'AUTH', with args beginning with: 'open sesame'\r\n");
fails('/fakeauth/set', qr/^502 .*unknown command 'AUTH'"\}$/, 'the password is not repeated');

$t->write_file('empty', "\n");
$t->write_file('two', "a\nb\n");
my $declared = 'cache_redis r 127.0.0.1:1';
refuses($t, "$declared; $declared;", qr/duplicate Redis server "r"/);
refuses($t, 'cache_redis r 127.0.0.1:port;', qr/invalid port/);
refuses($t, 'cache_redis r redis://:secret@127.0.0.1;', qr/is not a URL, use host:port/);
refuses($t, "$declared password=secret;", qr/invalid parameter "password=", use user=, password_f/);
refuses($t, "$declared user=u;", qr/"user=" needs a password/);
refuses($t, "$declared db=-1;", qr/invalid db "-1"/);
refuses($t, "$declared db=1 db=2;", qr/duplicate parameter "db="/);
refuses($t, "$declared db=;", qr/empty parameter "db="/);
refuses($t, "$declared timeout=0;", qr/invalid timeout "0"/);
refuses($t, "$declared password_file=nowhere;", qr/cannot read password file/);
refuses($t, "$declared password_file=empty;", qr/password file .* is empty/);
refuses($t, "$declared password_file=two;", qr/password file .* has several lines/);
