#!/usr/bin/perl

# `verify on` serves no damaged file, and a file that shrinks under open_file_cache heals.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Status;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(17);
my $zones = cache_paths($t, qw(d1 d2));

$t->write_file_expand('nginx.conf', <<"EOF" . <<'EOF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
EOF
    cache_disks p { disk d1; verify on rate=64k interval=1h; }
    cache_disks eager { disk d2; verify on rate=10m interval=50ms; }
    cache_disks trusting { disk d1; }
    proxy_cache $cache_zone;
    proxy_cache_valid 1h;
    proxy_cache_key $arg_k;
    proxy_cache_revalidate on;
    proxy_http_version 1.1;
    proxy_set_header Connection close;
    server {
        listen 127.0.0.1:8080;
        add_header X-Cache $upstream_cache_status;
        location /status { cache_director_status; }
        location /plain { cache_disk_select p; proxy_pass http://127.0.0.1:8081; }
        location /threads { cache_disk_select p; aio threads; proxy_pass http://127.0.0.1:8081; }
        location /eager { cache_disk_select eager; proxy_pass http://127.0.0.1:8081; }
        location /trusting { cache_disk_select trusting; proxy_pass http://127.0.0.1:8081; }
        location /opened { cache_disk_select trusting; open_file_cache max=9; proxy_pass http://127.0.0.1:8081; }
    }
}
EOF

sub content { my ($key) = @_; return $key =~ /empty/ ? '' : random_bytes(200_000, $key) }

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my ($key) = $request->{target} =~ /k=(.*)/;
	my $body = content($key);
	return "HTTP/1.1 304 Not Modified\r\n\r\n" if $request->{headers}{'if-none-match'};
	return reply(200, ['ETag: "a"', 'X-Accel-Expires: @1'], $body) if $key =~ /expired/;
	return "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n$body" if $key =~ /closed/;
	return reply(200, [], $body) if $key !~ /chunked/;
	return sprintf "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n",
		length $body, $body;
});
$t->run;

sub outcome {
	my ($location, $key) = @_;
	my $reply = fetch("/$location?k=$key");
	return $reply->{complete} && $reply->{body} eq content($key) ? $reply->{headers}{'x-cache'} : 'wrong';
}
sub file_of { my ($key) = @_; return (cache_files($t, qr/^\Q$key\E$/, qw(d1 d2)))[0] }
sub zero_a_page {
	my ($key) = @_;
	open my $file, '+<:raw', file_of($key) or die "cannot open the file of $key: $!\n";
	seek $file, 20_480, 0;
	print {$file} "\0" x 4096;
	return close $file;
}

my @modes = qw(plain threads);
my @kinds = qw(length chunked closed expired);
for my $mode (@modes) {
	outcome($mode, "$mode-$_") for 'empty', map { ("good-$_", "bad-$_") } @kinds;
}
outcome('trusting', 'unsummed');
eventually { 19 == cache_files($t, qr/./, 'd1') };
$t->stop;
for my $mode (@modes) { zero_a_page("$mode-bad-$_") for @kinds }
$t->run;

for my $mode (@modes) {
	my $sweep = sub { my ($state) = @_; join ' ', map { outcome($mode, "$mode-$state-$_") } @kinds };
	is($sweep->('good'), 'HIT HIT HIT REVALIDATED', "$mode: whole files pass");
	is(outcome($mode, "$mode-empty"), 'HIT', "$mode: so does one without a body");
	is($sweep->('bad'), 'MISS MISS MISS MISS', "$mode: damaged ones are fetched again");
	is($sweep->('bad'), 'HIT HIT HIT REVALIDATED', "$mode: and replaced");
}
is(outcome('plain', 'unsummed'), 'HIT', 'an entry without a checksum is served');
is(status()->{pools}[0]{disks}[0]{damaged}, 8, 'damage counts against its disk');

my $checks = sub { scalar(() = $t->read_file('error.log') =~ /verifying the cache file/g) };
my $before = $checks->();
reload_and_wait($t);
is(outcome('plain', 'plain-good-length'), 'HIT', 'after a reload');
is($checks->(), $before, 'a file is not checked again');

$t->stop;
zero_a_page('threads-good-expired');
$t->run;
is(outcome('threads', 'threads-good-expired'), 'MISS', 'the checksum outlasts a 304');

outcome('eager', $_) for qw(rots stays);
eventually { file_of('rots') && file_of('stays') };
zero_a_page('rots');
ok((eventually { !file_of('rots') }), 'the background pass removes a file that rots');
is(join(' ', map { outcome('eager', $_) } qw(rots stays)), 'MISS HIT', 'and no other');

is(join(' ', map { outcome('opened', 'cut') } 1, 2), 'MISS HIT', 'open_file_cache holds a file');
truncate file_of('cut'), 3000;
outcome('opened', 'cut');
is(join(' ', map { outcome('opened', 'cut') } 1, 2), 'MISS HIT', 'whose truncation costs one response');
expect_alerts($t, qr/read only \d+ of/);
