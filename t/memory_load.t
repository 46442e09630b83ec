#!/usr/bin/perl

# A small memory zone under scans, slow clients, concurrent replacement and killed workers.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Memory qw(start_origin body_of source heat);
use POSIX ();
use Test::Nginx;
use Test::More;
use Time::HiRes qw(sleep time);

my $t = new_test()->plan(8);
$t->write_file_expand('nginx.conf', <<'CONF');
%%TEST_GLOBALS%%
daemon off;
worker_processes 3;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    proxy_cache_path %%TESTDIR%%/cache keys_zone=cache:1m;
    cache_memory_zone small:256k;
    cache_memory_zone large:20m max_entry=10m;
    proxy_cache cache;
    proxy_cache_key $uri;
    proxy_cache_valid 200 1h;
    proxy_cache_bypass $arg_bypass;
    cache_status_header edge;
    add_header X-Cache $upstream_cache_status always;

    server {
        listen 127.0.0.1:8080 sndbuf=32k;
        location / { cache_memory small; proxy_pass http://127.0.0.1:8081; }
        location /large/ { cache_memory large; proxy_pass http://127.0.0.1:8081; }
    }
}
CONF
start_origin($t);
$t->run;

my @hot = map { "/hot/4000/$_" } 1 .. 20;
heat($_) for @hot;
for my $number (1 .. 100) { fetch("/cold/8000/$number") for 1 .. 2 }
is(scalar(grep { source(fetch($_)) eq 'memory' } @hot), 20, 'a pass over thrice the zone leaves what is hot');

my $target = '/large/10000000/a';
heat($target);
my $slow = read_head(send_request($target));
for (1 .. 2) { fetch("$target?bypass=1"); heat($target) }
isnt(fetch($target)->{headers}{etag}, $slow->{headers}{etag}, 'a slow client does not pin the zone');
ok(source($slow) eq 'memory' && read_body($slow)->{body} eq body_of($slow), 'and gets its own version whole');

# Six bodies fit the allowance of each of the three workers.
my @stalled = map { read_head(send_request($target)) } 1 .. 19;
my @from_disk = grep { source($_) eq 'HIT' } @stalled;
ok(@from_disk && read_body($from_disk[0])->{body} eq body_of($from_disk[0]), 'more slow clients get the file');
@stalled = @from_disk = ();
ok(eventually { source(fetch($target)) eq 'memory' }, 'until they leave');

# Exits with 0 if every byte was right and some came from memory.
sub client {
	my ($seed) = @_;
	srand $seed;
	my ($hits, $until) = (0, time + 4);
	while (time < $until || (!$hits && time < $until + 30)) {
		my $object = int(40 * rand()**2);
		my $reply = fetch(sprintf '/a/%d/x%s', 500 + 700 * $object, rand() < 0.03 ? '?bypass=1' : '');
		next if $reply->{status} != 200;
		my $wanted = body_of($reply);
		return 1 if $reply->{body} ne ($reply->{complete} ? $wanted : substr $wanted, 0, length $reply->{body});
		$hits++ if source($reply) eq 'memory';
	}
	return $hits ? 0 : 2;
}

my @clients = map { fork || POSIX::_exit(eval { client($_) } // 3) } 1 .. 4;
for (1 .. 12) {
	sleep 0.2;
	my @workers = workers($t);
	kill 'KILL', $workers[rand @workers] if @workers;
}
is(join(' ', map { waitpid $_, 0; $? >> 8 } @clients), '0 0 0 0', 'no wrong byte while workers are killed');
ok(eventually { source(fetch('/after/1000/a')) eq 'memory' }, 'and new entries still get in');
ok(expect_alerts($t, qr/exited[ ]on[ ]signal[ ]9|was[ ]locked[ ]by/x), 'workers were killed');
