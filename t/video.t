#!/usr/bin/perl

# nginx-conf/video.conf: a large file, sliced and striped over four disks, while one is taken away.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use Example;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(8);
my @disks = qw(d1 d2 d3 d4);
my $film = random_bytes(40_000_000, 'film');
my @origins = map { Origin->start($t, $_, sub { ranged($_[0], ['ETag: "1"'], $film) }) } 8081, 8082;

cache_paths($t, @disks);
$t->write_file_expand('nginx.conf', example('video.conf', 'listen 80' => 'listen 127.0.0.1:8080',
	'/mnt' => '%%TESTDIR%%', '/var/lib/nginx' => '%%TESTDIR%%',
	'192.0.2.1:80' => '127.0.0.1:8081', '192.0.2.2:80' => '127.0.0.1:8082'))->run;

sub fetches { scalar map { $_->requests } @origins }
sub slices { scalar cache_files($t, qr/film/, @_) }

ok(fetch('/film.mp4')->{body} eq $film, 'a cold download');
ok(eventually { slices(@disks) == 39 }, 'stores every slice');
is(scalar(grep { slices($_) } @disks), 4, 'over all four disks');

my $lost = slices('d4');
my $download = read_head(send_request('/film.mp4'));
take_away($t, 'd4');
ok(read_body($download)->{body} eq $film, 'a download outlives a disk');
ok(eventually { logged($t, qr/"d4" of pool "video" is out/) }, 'which the probe takes out');
ok(fetch('/film.mp4')->{body} eq $film, 'so does the next');
is(fetches(), 39 + $lost, 'and only the lost slices are fetched again');

put_back($t, 'd4');
eventually { logged($t, qr/"d4" of pool "video" is back/) };
fetch('/film.mp4', method => 'PURGE');
$_->forget for @origins;
fetch('/film.mp4');
is(fetches(), 39, 'a purge covers every disk');
