#!/usr/bin/perl

# The state file: purges outlast kills, reloads, upgrades and damage.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Node;
use Purging;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(40);
$t->write_file('error.log', '');
start_origin($t, 8081);

sub settings {
	my ($size, $more) = @_;
	return <<"CONF";
proxy_cache_path %%NODE%%/cache keys_zone=cache:1m;
cache_revision_zone site:$size;
large_client_header_buffers 4 64k;
server {
    listen 127.0.0.1:8080;
    @{[ $more // '' ]}
    cache_revision site;
    cache_purge_allow 127.0.0.1;
    proxy_cache cache;
    proxy_cache_valid 200 1d;
    add_header X-Cache \$upstream_cache_status;
    add_header X-Revision \$cache_revision;
    location / { proxy_pass http://127.0.0.1:8081; }
}
CONF
}
my $node = Node->new($t, 'node', 8080, settings('1m'))->start;
my $state = 'site.revisions';

# Caches three entries and purges two, leaving them unfetched. Returns a check of all three.
my $rounds = 0;
sub prepare {
	my $at = '/' . ++$rounds;
	warm("$at/$_", "X-Reply: xkey: $at/$_") for qw(url tag kept);
	purge('/', "xkey: $at/tag");
	my $revision = purge("$at/url")->{json}{revision};
	return sub {
		my $now = fetch("$at/url", method => 'POST')->{headers}{'x-revision'};
		my %got = map { $_ => get("$at/$_") } qw(url tag kept);
		my @failed = grep { $got{$_} !~ /^[A-Z]+ \d+$/ } sort keys %got;
		return "no answer for @failed" if @failed || !defined $now;
		my $hits = join ' ', grep { $got{$_} =~ /^HIT/ } qw(url tag kept);
		return "$hits, revision " . ($now == $revision ? 'same' : $now > $revision ? 'later' : 'lost');
	};
}
my ($exact, $all_purged) = ('kept, revision same', ', revision later');
sub big_purge { purge('/', 'xkey: ' . join ' ', map { "$_[0]-filler-$_" } 1 .. 2000)->{status} }

my $check = prepare();
$node->kill->start;
is($check->(), $exact, 'kill -9');

$check = prepare();
reload_and_wait($node);
is($check->(), $exact, 'a reload');

$check = prepare();
reload_and_wait($node->configure(settings('2m')));
is($check->(), $exact, 'a reload that resizes the zone');

$check = prepare();
my %killed = map { $_ => 1 } workers($node);
my @unanswered = map { send_request("/busy/$_", method => 'PURGE') } 1 .. 50;
kill 'KILL', keys %killed;
eventually { 2 == grep { !$killed{$_} } workers($node) };
is($check->() . prepare()->(), $exact x 2, 'workers killed amid purges');

$check = prepare();
my $before = $node->read_file($state);
like(`@{[ $node->command ]} -t 2>&1`, qr/successful/, 'nginx -t beside a running server');
ok($node->read_file($state) eq $before, 'leaves the file alone');

warm('/late');
my $lingering = { socket => IO::Socket::INET->new('127.0.0.1:' . port(8080)) };
print { $lingering->{socket} } "PURGE /late HTTP/1.0\r\nHost: localhost\r\n";
eventually { `ss -Htnp 'dport = :@{[ $lingering->{socket}->sockport ]}'` =~ /^ESTAB +0 .*nginx/ };
reload_and_wait($node->configure(settings('1m')));
print { $lingering->{socket} } "\r\n";
is(read_body($lingering)->{status}, 200, 'an old worker takes a purge after a resizing reload');
is(get('/late'), 'MISS 2', 'which the new workers have by then');

my $old = $node->configure(settings('1m', 'listen 127.0.0.1:8082;'))->upgrade;
is($check->(), $exact, 'a binary upgrade');
my $new = { port => 8082 };
get('/shared');

# The bodies alone: a master that finds a file which the other one stored may report BYPASS.
sub refetched { get(@_) =~ s/^\w+ //r }
is(join(' ', map { purge('/shared'); refetched('/shared', $new) } 2 .. 21), "@{[ 2 .. 21 ]}",
	'the new master sees the purges of either');
is(join(' ', map { purge('/shared', $new); refetched('/shared') } 22 .. 41), "@{[ 22 .. 41 ]}",
	'and either sees those of the new one');
$check = prepare();
is(join('', map { big_purge('both') } 1 .. 30), 200 x 30, 'they share the file as it is compacted');
kill 'QUIT', $old;
eventually { !Node::is_running($old) };
is($check->(), $exact, 'after the old master has gone');

$check = prepare();
big_purge('again') for 1 .. 60;
ok(eventually { -s $node->path($state) < 1_200_000 }, 'the file is compacted');
$node->kill->start;
is($check->(), $exact, 'and keeps every purge');

$check = prepare();
$node->kill->write_file($state, $node->read_file($state) . "\x40\0\0\0half a frame");
is($node->start && $check->(), $exact, 'a torn tail is dropped');
is(scalar logged($node, qr/\[warn\].*16 bytes of an unfinished write/), 1, 'and reported');

my %damage = (
	'a flipped bit' => sub { substr($_, length() / 2, 1) ^= "\x10" },
	'a flipped bit in the last record' => sub { substr($_, -90, 1) ^= "\x01" },
	'a damaged header' => sub { substr($_, 20, 1) ^= "\x01" },
	'a file cut short' => sub { substr($_, -10) = '' },
	'another file' => sub { $_ = "not a ledger\n" },
);
for my $name (sort keys %damage) {
	$check = prepare();
	local $_ = $node->kill->read_file($state);
	$damage{$name}->();
	$node->write_file($state, my $damaged = $_);
	is($node->start && $check->(), $all_purged, "$name purges everything");
	ok($node->read_file("$state.damaged") eq $damaged, 'and the file is kept');
}
$check = prepare();
is($node->kill->start && $check->(), $exact, 'the file is then sound');
is(scalar logged($node, qr/\[error\].*is damaged at offset/), 5, 'each damage is reported once');

$check = prepare();
$node->write_file($state, '');
ok(eventually { logged($node, qr/is damaged at offset/) == 6 }, 'a file emptied under a running server');
is(prepare()->(), $exact, 'is written anew');

$check = prepare();
unlink $node->kill->path($state);
is($node->start && $check->(), ', revision lost', 'a lost file costs every entry that it stamped');

# The limit lies above the length of the log, which the workers must still write.
big_purge("padding $_") for 1 .. 2;
warm('/full');
my @limit = (need('prlimit'), '--fsize=' . (-s $node->path($state)) . ':');
my @as_worker = $> ? () : (need('setpriv'), '--reuid=nobody', '--regid=nogroup', '--clear-groups');
system(@as_worker, @limit, "--pid=$_") for workers($node);
my $reply = purge('/full');
like("$reply->{status} $reply->{json}{error}", qr/^503 .*cannot be written/, 'an unwritable file');
ok(scalar logged($node, qr/\[error\].*cannot write the state file/), 'is reported');
is(get('/full'), 'HIT 1', 'and serving goes on');
system(@as_worker, $limit[0], '--fsize=unlimited:', "--pid=$_") for workers($node);
is(purge('/full')->{status} . get('/full'), '200MISS 2', 'purges resume when it can be written');

$check = prepare();
reload_and_wait($node->configure(settings('64k')));
is(join('', map { big_purge($_) } 1 .. 3), 200 x 3, 'a full ledger takes more purges');
like($check->(), qr/^(kept)?, revision (same|later)$/, 'and serves nothing that was purged');
is(prepare()->(), $exact, 'while recent purges stay exact');

is(join('', grep { !/exited on signal 9/ } logged($node, qr/\[alert\]/)), '', 'the node has no alerts');
