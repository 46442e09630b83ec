#!/usr/bin/perl

# The manual's first pages, run as they are written: getting started, the README's example, and the
# long form beside the short one. Under root, the workers are another user, as on Debian.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Manual;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(21);
my $dir = $t->testdir;
need($_) for qw(curl jq);
mkdir "$dir/html";

my %here = (
	'/srv/disks' => "$dir/disks", '/var/www/html' => "$dir/html", '/mnt' => "$dir/mnt",
	'listen 8080' => 'listen 127.0.0.1:' . port(8080),
	(map { ("127.0.0.1:$_" => '127.0.0.1:' . port($_)) } 8080, 8081),
	(map { ("127.0.0.1:$_;" => '127.0.0.1:' . port(8082) . ';') } 80, 8000),
	'systemctl reload nginx' => "kill -HUP \$(cat $dir/nginx.pid)",
);

# Debian's nginx.conf in short, with its default site.
$t->write_file('cache.conf', '');
$t->write_file_expand('nginx.conf', <<'EOF')->run;
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    sendfile on;
    gzip on;
    include cache.conf;
    server { listen 127.0.0.1:8082 default_server; root html; access_log origin.log; }
}
EOF

$t->write_file('cache.conf', localized((blocks('docs/getting-started.md', 'nginx'))[0], \%here));
run_console($_, \%here) for blocks('docs/getting-started.md', 'console');

sub switch_to {
	my ($block) = @_;
	$t->stop->write_file('cache.conf', localized($block, \%here));
	$t->run->waitforsocket('127.0.0.1:' . port(8080));
	return;
}

sub fetches_for_all {
	my $count = sub { scalar(() = $t->read_file('origin.log') =~ /^/mg) };
	my $before = $count->();
	fetch("/film.bin?id=$_") for 1 .. 40;
	# The origin logs a request just after it has answered, so one more marks the end.
	fetch('/end', port => 8082);
	eventually { $t->read_file('origin.log') =~ m{/end .*\n\z} };
	return $count->() - $before - 1;
}

my ($short, $long) = blocks('docs/cache-director.md', 'nginx');
is((blocks('README.md', 'nginx'))[0], $short, 'the README shows the short form');

# The second disk is not there at the start.
mkdir "$dir/$_" for qw(mnt mnt/d1);
switch_to($short);
is(fetch('/film.bin')->{body}, "the new version\n", 'which starts with a disk missing');
mkdir "$dir/mnt/d2";
switch_to($short);
is(fetches_for_all(), 40, 'each query is an entry');
is(scalar(grep { my @files = glob "$dir/mnt/$_/cache-director/*/*/*"; @files > 5 } qw(d1 d2)), 2, 'on both disks');

fetch('/film.bin?id=1', method => 'PURGE');
switch_to($long);
is(fetches_for_all(), 1, 'the long form has the same entries and purges');
