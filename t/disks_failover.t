#!/usr/bin/perl

# Requests that meet a failed disk before the probe does: none of them fails.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test();
my @disks = qw(d1 d2 d3);
my $zones = cache_paths($t, @disks);
my %modes = (
	plain => '',
	threads => 'aio threads; aio_write on; sendfile on;',
	opened => 'open_file_cache max=100; open_file_cache_valid 1s; proxy_cache_lock on;',
);
$t->plan(22 * keys(%modes) + 10);

# A pool for each case, so that each starts with healthy disks that no probe will judge again.
my @cases = qw(gone readonly full fills unreadable bad-read bad-write damaged dead);
my ($pools, $locations) = ('', '');
for my $mode (keys %modes) {
	for (@cases) {
		$pools .= "cache_disks $mode-$_ { disk d1; disk d2; disk d3; probe off interval=1h; }\n";
		$locations .= "location /$mode/$_/ { cache_disk_select $mode-$_ \$uri; $modes{$mode}"
			. " proxy_pass http://127.0.0.1:8081; }\n";
	}
}

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events { worker_connections 1024; }
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    $zones
    $pools
    proxy_cache_path tiny keys_zone=tiny:32k use_temp_path=off;
    cache_disks cramped { disk tiny weight=1000000; disk d1; }
    cache_disks lone { disk d1 weight=1000000; disk d2; probe off interval=1h; }
    proxy_cache \$cache_zone;
    proxy_cache_valid 1h;
    proxy_http_version 1.1;
    server {
        listen 127.0.0.1:8080;
        listen [::1]:%%PORT_8080%%;
        add_header X-Cache "\$upstream_cache_status \$cache_zone" always;
        error_page 500 /sorry;
        location = /sorry { return 500 sorry; }
        $locations
        location /cramped/ { cache_disk_select cramped \$uri; proxy_pass http://127.0.0.1:8081; }
        location /lone/ {
            cache_disk_select lone \$uri;
            proxy_cache_methods POST;
            proxy_pass http://127.0.0.1:8081;
        }
        location /lone/gif { cache_disk_select lone \$uri; empty_gif; }
        location /lone/ssi { ssi on; default_type text/html; return 200 '<<!--# include virtual="/lone/part" -->>'; }
    }
}
EOF

sub content { my ($path) = @_; random_bytes($path =~ /big/ ? 3 << 20 : 2000, $path) }

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	eventually { -e $t->testdir . '/go' } if $request->{path} =~ /cramped/;
	my $body = content($request->{path});
	return reply(200, [], $body) unless $request->{path} =~ /chunked/;
	return sprintf "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n",
		length $body, $body;
});
run_with_faults($t);

# Each path's cache status and disk, or what was wrong with its body.
sub visit {
	return map {
		my $reply = fetch($_);
		!$reply->{complete} ? 'broken, so wrong'
			: $reply->{body} eq content($_) ? $reply->{headers}{'x-cache'} : "wrong $reply->{status}";
	} @_;
}
sub count { my ($pattern, @seen) = @_; scalar grep { /$pattern/ } @seen }
sub stored { my ($path) = @_; cache_files($t, qr/\Q$path\E$/, @disks) }

# The first of these paths that belongs on d1.
sub on_d1 {
	my ($prefix) = @_;
	for my $path (map { "$prefix$_" } 1 .. 40) {
		next unless (visit($path))[0] eq 'MISS d1';
		return $path if eventually { stored($path) };
	}
	die "nothing on d1\n";
}

for my $mode (sort keys %modes) {
	for my $case (qw(gone readonly unreadable bad-read)) {
		my @old = map { "/$mode/$case/old$_" } 1 .. 24;
		my @paths = (@old, map { "/$mode/$case/new$_" } 1 .. 24);
		visit(@old);
		eventually { 24 == cache_files($t, qr{/$mode/$case/}, @disks) };
		$case eq 'gone' ? take_away($t, 'd1') : set_fault($t, 'd1', $case);
		is(count(qr/wrong/, visit(@paths)), 0, "$mode: no request fails on a disk that is $case");
		visit(@paths);
		is(count(qr/^HIT d[23]/, visit(@paths)), 48, "$mode: requests have taken it out");
		$case eq 'gone' ? put_back($t, 'd1') : set_fault($t, 'd1');
	}

	my $kept = on_d1("/$mode/full/old");
	my @new = map { "/$mode/full/new$_" } 1 .. 24;
	set_fault($t, 'd1', 'full');
	$origin->forget;
	is(count(qr/wrong/, visit(@new)), 0, "$mode: no request fails on a full disk");
	ok(eventually { 24 == count(qr/^HIT d[23]/, visit(@new)) }, "$mode: its share is stored elsewhere");
	is((visit($kept))[0], 'HIT d1', "$mode: it still serves its hits");
	set_fault($t, 'd1');

	for my $case (['fills', $mode eq 'threads' ? 'chunked' : ''], ['bad-write', '']) {
		my ($fault, $kind) = @$case;
		my $path = on_d1("/$mode/$fault/big$kind");
		unlink stored($path);
		reload_and_wait($t) if $mode eq 'opened';
		set_fault($t, 'd1', $fault);
		my ($seen) = visit($path);
		set_fault($t, 'd1');
		like($seen, $fault eq 'fills' ? qr/^MISS d1$/ : qr/^broken/, "$mode: $fault in mid-body");
		ok(eventually { !stored($path) }, "$mode: nothing truncated is stored");
	}

	for my $damage (['plain', 1000], ['chunked', 1000], ['plain', 100]) {
		my $path = on_d1("/$mode/damaged/$damage->[0]-$damage->[1]-");
		truncate +(stored($path))[0], $damage->[1];
		reload_and_wait($t) if $mode eq 'opened';
		like((visit($path))[0], qr/^MISS/, "$mode: a $damage->[0] file cut to $damage->[1] bytes");
	}
	my $path = on_d1("/$mode/damaged/folder");
	# A thread renames the file a moment before the index learns of it.
	eventually { (visit($path))[0] eq 'HIT d1' };
	my ($file) = stored($path);
	unlink $file and mkdir $file or die $!;
	reload_and_wait($t) if $mode eq 'opened';
	is(join(', ', grep { /wrong|d1/ } visit(($path) x 5)), '', "$mode: a file that cannot be read");
	ok(on_d1("/$mode/damaged/after"), "$mode: bad files have not condemned the disk");

	take_away($t, $_) for @disks;
	my @seen = visit(map { "/$mode/dead/$_" } 1 .. 12);
	is(count(qr/wrong/, @seen), 0, "$mode: no request fails with every disk dead");
	is($seen[-1], 'off', "$mode: they are proxied uncached");
	put_back($t, $_) for @disks;
}

is(scalar logged($t, qr/pool "plain-gone" is out: requests failed/), 1, 'logged once');

# Entries that are being filled cannot be evicted to make room.
my @held = map { send_request("/cramped/$_") } 1 .. 240;
ok(eventually { 240 == $origin->requests(qr/cramped/) }, 'more requests than a keys_zone holds');
$t->write_file('go', '');
is(scalar(grep { read_body($held[$_ - 1])->{body} eq content("/cramped/$_") } 1 .. 240), 240,
	'none of them fails');

is(join(',', visit('/lone/part', '/lone/post')), 'MISS d1,MISS d1', 'stored on the first disk');
eventually { stored('/lone/part') && stored('/lone/post') };
set_fault($t, 'd1', 'bad-read');
is(fetch('/lone/ssi')->{body}, '<' . content('/lone/part') . '>', 'a subrequest fails over');
my $late = send_request('/lone/post', method => 'POST', headers => ['Content-Length: 4']);
select undef, undef, undef, 0.1;
print { $late->{socket} } 'body';
is(read_body($late)->{headers}{'x-cache'}, 'MISS d2', 'so does a POST whose body comes late');
set_fault($t, 'd1');

like(fetch('/lone/gif')->{body}, qr/^GIF89a/, 'a handler without an upstream is left alone');
my $port = port(8080);
is(`curl -sg 'http://[::1]:$port/lone/part'`, content('/lone/part'), 'IPv6');

my $reused = `curl -s -o /dev/null -o /dev/null -w '%{num_connects}' http://127.0.0.1:$port/plain/damaged/[1-2]`;
is($reused, '10', 'the connection is kept');
ok(expect_alerts($t, qr/could not allocate node in cache keys zone "tiny"|ignore long locked/), 'the zone was full');
