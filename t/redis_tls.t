#!/usr/bin/perl

# TLS to a real Redis: which certificates are accepted, and that data and purges pass.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Purging;
use RedisServer;
use Series;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(29);
my $dir = $t->testdir;

sub issue { my @arguments = @_; return RedisServer::issue($t, @arguments) }

my $names = '-addext subjectAltName=DNS:localhost,DNS:redis.example';
my $leaf = '-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE';
my ($faketime) = glob '/usr/lib/*/faketime/libfaketime.so.1' or die "libfaketime is missing\n";
issue($_, q{}) for qw(ca other);
issue('server', "$leaf $names");
issue('numeric', "$leaf -addext subjectAltName=IP:127.0.0.1");
issue('self', $names);
issue('expired', "$names -days 1", "LD_PRELOAD=$faketime FAKETIME=-3d");

my $redis = RedisServer->start($t, 8379, password => 'secret',
	arguments => [RedisServer::tls($t, 8380, 'server'), '--tls-ca-cert-file', "$dir/ca.crt"]);
fill($redis, 'set', 1000);
fill($redis, 'large', 2, 3_000_000);
$t->write_file('password', 'secret');

my ($named, $numeric) = ('localhost:%%PORT_8380%%', '127.0.0.1:%%PORT_8380%%');
my %servers = (
	ca => "$named tls tls_ca=ca.crt",
	system => "$named tls",
	renamed => "$numeric tls tls_ca=ca.crt tls_name=redis.example",
	numeric => "$numeric tls tls_ca=ca.crt",
	misnamed => "$named tls tls_ca=ca.crt tls_name=other.example",
	other => "$named tls tls_ca=other.crt",
	self => "$named tls tls_ca=self.crt",
	selfmisnamed => "$named tls tls_ca=self.crt tls_name=other.example",
	expired => "$named tls tls_ca=expired.crt",
	plain => $named,
);
my $servers = join "\n", map { "cache_redis $_ $servers{$_} password_file=password timeout=20s;" }
	keys %servers;
my $locations = join "\n", map { "location /$_ { series_pass $_ set zone=z; }" } keys %servers;

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $servers
    series_zone z:1m;
    cache_revision_zone site:1m state=%%TESTDIR%%/state redis=ca;
    server {
        listen 127.0.0.1:8080;
        $locations
        location /large { series_pass ca large zone=z; }
        location /page { cache_revision site; cache_purge_allow 127.0.0.1; }
    }
}
EOF
{
	local $ENV{SSL_CERT_FILE} = "$dir/ca.crt";
	$t->run;
}

# Each call asks for a block that is not cached.
my $next = 0;

sub outcome {
	my ($server) = @_;
	$next += 10;
	my $reply = fetch(range("/$server", $next, $next));
	return $reply->{body} eq members($next, $next) ? 'works' : "$reply->{status} $reply->{body}";
}

# Changes settings of Redis, and closes its connections.
sub reconfigure {
	my @settings = @_;
	$redis->command('CONFIG', 'SET', @settings);
	return $redis->command(qw(CLIENT KILL TYPE normal));
}

sub present {
	my ($name) = @_;
	return reconfigure('tls-cert-file', "$dir/$name.crt", 'tls-key-file', "$dir/$name.key");
}

my $untrusted = qr/^502 .*TLS failed: invalid peer certificate: UnknownIssuer/;
my $misnamed = qr/^502 .*TLS failed: .*not valid for name/;
is(outcome('ca'), 'works', 'a certificate from tls_ca');
is(outcome('system'), 'works', "one from the system's roots");
is(outcome('renamed'), 'works', 'tls_name');
ok(fetch(range('/large', 0, 1))->{body} eq members(0, 1, 3_000_000), 'a long reply');
ok(purge('/page')->{json}{spread}, 'a purge is published');

like(outcome('other'), $untrusted, "another CA's certificate is refused, despite the system's roots");
like(outcome('misnamed'), $misnamed, 'so is another name');
like(outcome('numeric'), $misnamed, 'and an address that the certificate lacks');
ok(logged($t, qr/Redis "other" at \S+ TLS failed/), 'the cause is logged');
like(outcome('plain'), qr/^502/, 'a client without tls fails');

present('numeric');
is(outcome('numeric'), 'works', 'an address that the certificate has');
present('self');
is(outcome('self'), 'works', 'a self-signed certificate in tls_ca');
like(outcome('selfmisnamed'), $misnamed, 'must have the name');
like(outcome('other'), $untrusted, 'and is refused if it is not there');
present('expired');
like(outcome('expired'), qr/^502 .*TLS failed: .*expired/, 'or has expired');

present('server');
reconfigure('tls-protocols', 'TLSv1.2');
is(outcome('renamed'), 'works', 'TLS 1.2');
reconfigure(qw(tls-protocols TLSv1.3 tls-auth-clients yes));
like(outcome('renamed'), qr/^502 .*(CertificateRequired|connection was lost)/,
	'a Redis that wants a client certificate');
reconfigure(qw(tls-auth-clients no));
is(outcome('ca'), 'works', 'it connects again');

my ($worker) = workers($t);
reload_and_wait($t);
is(outcome('ca'), 'works', 'after a reload too');
ok(eventually { !kill 0, $worker }, 'and the old worker exits');

my $declared = 'cache_redis r 127.0.0.1:1';
refuses($t, 'cache_redis r;', qr/invalid number of arguments/);
refuses($t, "$declared tls_ca=ca.crt;", qr/need "tls", add it/);
refuses($t, "$declared tls tls;", qr/duplicate parameter "tls"/);
refuses($t, "$declared tls tls_ca=nowhere;", qr/cannot use CA file .*No such file/);
refuses($t, "$declared tls tls_ca=ca.key;", qr/cannot use CA file .*holds no certificate/);
refuses($t, "$declared tls tls_ca=/dev/zero;", qr/not a regular file/);
refuses($t, "$declared tls 'tls_name=a b';", qr/invalid TLS name "a b"/);
refuses($t, 'cache_redis r unix:/none tls;', qr/add "tls_name="/);
{
	local @ENV{qw(SSL_CERT_FILE SSL_CERT_DIR)} = ("$dir/ca.key", "$dir/none");
	refuses($t, "$declared tls;", qr/the system has no CA certificates/);
}
