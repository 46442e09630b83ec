#!/usr/bin/perl

# cache_memory in front of a pool of disks and of FastCGI, with its counters and its debug lines.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use JSON::PP qw(decode_json);
use Memory qw(start_origin body_of source heat cache_file);
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(12);
for my $disk (qw(d1 d2)) {
	mkdir $t->testdir . "/$disk";
	$t->write_file("$disk.ready", '');
}
$t->write_file_expand('nginx.conf', <<'CONF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/d1/cache keys_zone=d1:1m use_temp_path=off;
    proxy_cache_path %%TESTDIR%%/d2/cache keys_zone=d2:1m use_temp_path=off;
    fastcgi_cache_path %%TESTDIR%%/fastcgi keys_zone=fastcgi:1m;
    cache_disks pool {
        disk d1 ready=%%TESTDIR%%/d1.ready;
        disk d2 ready=%%TESTDIR%%/d2.ready;
        verify on;
        probe interval=50ms timeout=20s;
    }
    cache_memory_zone hot:1m;
    cache_memory hot;
    cache_status_header edge;
    add_header X-Cache $upstream_cache_status;

    server {
        listen 127.0.0.1:8080;
        location / {
            cache_disk_select pool $uri;
            proxy_cache $cache_zone;
            proxy_cache_valid 1h;
            proxy_pass http://127.0.0.1:8081;
        }
        location /together/ {
            aio threads;
            cache_collapse on;
            cache_rfc9111 on;
            cache_disk_select pool $uri;
            proxy_cache $cache_zone;
            proxy_cache_key $uri;
            proxy_cache_valid 1h;
            proxy_pass http://127.0.0.1:8081;
        }
        location /fastcgi {
            fastcgi_cache fastcgi;
            fastcgi_cache_key $uri;
            fastcgi_cache_valid any 1h;
            fastcgi_pass 127.0.0.1:8082;
        }
        location = /status { cache_director_status; }
    }
}
CONF
start_origin($t);
$t->run_daemon(sub {
	my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port(8082), Listen => 5, ReuseAddr => 1);
	while (my $socket = $listener->accept) {
		sysread $socket, my $request, 4096 or next;
		print {$socket} map { pack 'CCnnxxa*', 1, $_->[0], 1, length $_->[1], $_->[1] }
			[6, "Status: 404 Gone away\r\nX-From: app\r\n\r\nbody"], [6, ''], [3, "\0" x 8];
	}
})->run;
$t->waitforsocket('127.0.0.1:' . port(8082));

# An nginx built without --with-debug has no such lines.
sub decides {
	my ($target, $expected, $name) = @_;
	my $before = length $t->read_file('error.log');
	fetch($target);
	my $lines = join '|', substr($t->read_file('error.log'), $before) =~ /cache[ ]director:[ ](.*memory.*)/gx;
	return is($lines, $t->has_module('--with-debug') ? $expected : '', $name);
}

my $none = 'not served from memory: there is no copy';
fetch($_) for qw(/a/1000/a /a/140000/a);
decides('/a/1000/a', qq{$none|copied to memory zone "hot"}, 'the debug log tells of a copy');
decides('/a/1000/a', 'served from memory zone "hot"', 'of a hit');
decides('/a/140000/a', "$none|not copied to memory: it is longer than max_entry", 'and why there is none');

my $zone = decode_json(fetch('/status')->{body})->{memory_zones}[0];
is("@$zone{qw(name entries hits misses stored evicted outdated max_entry_bytes)}", 'hot 1 1 4 1 0 0 65536',
	'the counters');
ok($zone->{used_bytes} > 1000 && $zone->{capacity_bytes} > 1_000_000, 'the sizes');

my $old = fetch('/a/1000/a');
my ($disk) = $old->{headers}{'cache-status'} =~ /disk=(\w+)/x;
unlink $t->testdir . "/$disk.ready";
is(eventually { my $source = source(fetch('/a/1000/a')); $source ne 'memory' && $source }, 'MISS',
	'a copy goes out of use with its disk');
isnt(heat('/a/1000/a')->{body}, $old->{body}, "and the next disk's entry is copied");

my $together = heat('/together/9000/a', headers => ['X-Reply: Age: 100']);
is($together->{body}, body_of($together), 'with threads, checksums, cache_collapse and cache_rfc9111');
cmp_ok($together->{headers}{age}, '>=', 100, 'whose Age it has');

($disk) = fetch('/together/9000/damaged')->{headers}{'cache-status'} =~ /disk=(\w+)/x;
my $path = cache_file($t, "$disk/cache", '/together/9000/damaged');
eventually { -e $path };
open my $file, '+<', $path or die "no file: $!\n";
seek $file, -100, 2;
print {$file} 'damage';
ok(close $file, 'a file is damaged before its first hit');
my @replies = map { fetch('/together/9000/damaged') } 1 .. 4;
is(scalar(grep { source($_) eq 'memory' && $_->{body} ne body_of($_) } @replies), 0, 'and is not copied');

my $reply = heat('/fastcgi');
like("$reply->{head}$reply->{body}", qr/\AHTTP\S+[ ]404[ ]Gone[ ]away.*X-From:[ ]app.*\nbody\z/sx, 'FastCGI');
