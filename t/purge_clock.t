#!/usr/bin/perl

# A wall clock that steps, under a running server and between two runs, un-purges nothing.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Node;
use Purging;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(11);
$t->write_file('error.log', '');
start_origin($t, 8081);
$ENV{TEST_NGINX_GLOBALS} .= "env FAKETIME_$_;" for qw(TIMESTAMP_FILE NO_CACHE DONT_FAKE_MONOTONIC);
my $node = Node->new($t, 'node', 8080, <<'CONF');
proxy_cache_path %%NODE%%/cache keys_zone=cache:1m inactive=1d;
cache_revision_zone site:1m;
server {
    listen 127.0.0.1:8080;
    cache_revision site;
    cache_purge_allow 127.0.0.1;
    proxy_cache cache;
    proxy_cache_valid 200 1d;
    add_header X-Cache $upstream_cache_status;
    add_header X-Time $msec;
    location / { proxy_pass http://127.0.0.1:8081; }
}
CONF

my ($library) = glob '/usr/lib/*/faketime/libfaketimeMT.so.1' or die "libfaketime is missing\n";
my @faked = (LD_PRELOAD => $library, FAKETIME_TIMESTAMP_FILE => $node->path('clock'),
	FAKETIME_NO_CACHE => 1, FAKETIME_DONT_FAKE_MONOTONIC => 1);

sub set_clock {
	$node->write_file('clock.new', "$_[0]h\n");
	rename $node->path('clock.new'), $node->path('clock') or die "cannot set the clock: $!";
}
sub hours_ahead { sprintf '%.0f', (fetch('/time')->{headers}{'x-time'} - time + 60) / 3600 }

for my $when ('while it runs', 'between two runs') {
	my $at = '/' . $when =~ tr/ /-/r;
	my @keys = map { "$at/slow/$_" } 1 .. 20;
	unlink $node->kill->path('site.revisions');
	set_clock('+0');
	$node->start(@faked);
	warm($_) for @keys, "$at/later";
	purge("$at/slow/*", 'Purge-Over: 1h');

	set_clock('+2');
	warm("$at/future");
	my ($ahead, $revision) = (hours_ahead(), purge('/other')->{json}{revision});
	$node->kill if $when =~ /between/;
	set_clock('+0');
	$node->start(@faked) if $when =~ /between/;

	is($ahead - hours_ahead(), 2, "$when: the clock steps back");
	is(cached(@keys), '', "$when: a gradual purge is not rewound");
	cmp_ok(purge("$at/future")->{json}{revision}, '>', $revision, "$when: nor the revision");
	is(get("$at/future") . get("$at/future"), 'MISS 2HIT 2', "$when: the future's entries are purged");
	purge("$at/later", 'Purge-Over: 500ms');
	ok(eventually { get("$at/later") =~ /^MISS/ }, "$when: a new gradual purge runs its course");
}

is(join('', logged($node, qr/\[alert\]/)), '', 'the node has no alerts');
