#!/usr/bin/perl

# cache_rfc9111: after a 304 the cache file is copied under its new header, and no client gets a wrong byte.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Origin;
use Rules;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(22);
my %files = (big => random_bytes(17 << 20, 'big'), map { $_ => random_bytes(300_000, $_) }
	qw(plain chunked open verified sliced shy wide busy));

# Every response is stale on arrival, and every 304 makes it fresh, with a header of another length.
start_origin($t, sub {
	my ($request) = @_;
	my $name = (split m{/}, $request->{path})[1];
	return if $request->{method} ne 'GET';
	my @lines = ('ETag: "a"', 'Cache-Control: max-age=0', 'X-Version: old');
	if ($request->{headers}{'if-none-match'}) {
		my @new = $name eq 'busy' ? ("Cache-Control: max-age=0, stale-if-error=$$", 'X-Pad: ' . 'x' x ($$ % 7 * 90))
			: 'Cache-Control: max-age=600';
		return reply(304, [@new, 'X-Version: new', $name eq 'wide' ? 'X-New: ' . 'x' x 2500 : ()]);
	}
	push @lines, 'X-Old: ' . 'x' x 2500 if $name eq 'wide';
	return ranged($request, \@lines, $files{$name}) if $name ne 'chunked';
	return join "\r\n", 'HTTP/1.1 200 OK', @lines, 'Transfer-Encoding: chunked', '',
		sprintf('%x', length $files{$name}), $files{$name}, 0, '', '';
});

$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache levels=1 keys_zone=z:1m;
    proxy_cache_path %%TESTDIR%%/disk keys_zone=disk:1m use_temp_path=off;
    cache_disks pool { disk disk; verify on; }
    upstream origin { server 127.0.0.1:8081; }
    proxy_cache z;
    proxy_cache_key $uri;
    proxy_cache_revalidate on;
    proxy_http_version 1.1;
    proxy_buffer_size 4k;
    add_header X-Cache $upstream_cache_status always;
    server {
        listen 127.0.0.1:8080 reuseport;
        cache_rfc9111 on;
        location / { proxy_pass http://origin; }
        location /open { open_file_cache max=10; proxy_pass http://origin; }
        location /shy { proxy_no_cache $arg_user; proxy_pass http://origin; }
        location /verified { cache_disk_select pool $uri; proxy_cache $cache_zone; aio threads; proxy_pass http://origin; }
        location /sliced {
            cache_slice 128k;
            proxy_cache_key $uri$slice_range;
            proxy_set_header Range $slice_range;
            proxy_pass http://origin;
        }
    }
    server { listen 127.0.0.1:8082; location / { proxy_pass http://origin; } }
}
EOF

sub outcome {
	my ($name, $query, @options) = @_;
	my $reply = fetch("/$name" . ($query // ''), @options);
	return $reply->{body} eq $files{$name} ? "@{ $reply->{headers} }{qw(x-cache x-version)}" : 'wrong body';
}

sub renew {
	my ($name, $query) = @_;
	outcome($name);
	return eventually { my $outcome = outcome($name, $query); $outcome ne 'MISS old' && $outcome };
}

my @copied = qw(plain chunked open verified sliced);
for my $name (@copied) {
	is renew($name), 'REVALIDATED new', "$name: the 304's client gets its lines";
	ok eventually { outcome($name) eq 'HIT new' }, 'and so do later hits';
}
is outcome('plain', '', port => 8082), 'HIT new', 'stock nginx reads the copy';

for ([big => ''], [wide => ''], [shy => '?user=1']) {
	is join(', ', renew(@$_), outcome($_->[0])), 'REVALIDATED new, HIT old', "$_->[0] is renewed without a copy";
}

# Copies, fetches and invalidations of one entry, all at once.
my @bodies;
for my $round (1 .. 40) {
	my @replies = map { send_request('/busy') } 1 .. 4;
	fetch('/busy', method => 'POST') if $round % 5 == 0;
	push @bodies, map { read_body($_)->{body} eq $files{busy} } @replies;
}
is scalar(grep { $_ } @bodies), 160, 'requests that race with copies get the right body';

$t->stop;
is_deeply [grep { /\.\d{10}$/ } glob $t->testdir . '/{cache/*,disk}/*'], [], 'no temporary file is left';
$t->run;
is outcome($_), 'HIT new', "$_: the copy outlasts a restart" for @copied;

# nginx says this whenever a file is replaced by one with a longer header during a lookup.
is scalar(grep { !/has too long header/ } logged($t, qr/\[(crit|error)\]/)), 0, 'no errors';
