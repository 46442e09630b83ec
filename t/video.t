#!/usr/bin/perl

# nginx-conf/video.conf: a large file, sliced and striped over four disks, while one is taken away.
# Then the commands of docs/operations.md.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Example;
use File::Path 'remove_tree';
use Manual;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(19);
my $dir = $t->testdir;
my @disks = qw(d1 d2 d3 d4);
my $film = random_bytes(40_000_000, 'film');
my @origins = map { Origin->start($t, $_, \&answer) } 8081, 8082;

sub answer {
	my ($request) = @_;
	return ranged($request, ['ETag: "1"'], $film) if $request->{path} eq '/film.mp4';
	eventually { !-e "$dir/held" };
	return reply(200, ['Surrogate-Key: ' . ($request->{path} eq '/' ? 'front' : 'style')], $t->read_file('version'));
}

for (@disks) {
	mkdir "$dir/$_";
	$t->write_file("$_/ready", '');
}
$t->write_file_expand('nginx.conf', example('video.conf', 'listen 80' => 'listen 127.0.0.1:8080',
	'/mnt' => '%%TESTDIR%%',
	'192.0.2.1:80' => '127.0.0.1:8081', '192.0.2.2:80' => '127.0.0.1:8082'))->run;

sub fetches { scalar map { $_->requests } @origins }
sub slices { scalar grep { !/\.\d+$/ } map { glob "$dir/$_/cache-director/*/*/*" } @_ }

ok(fetch('/film.mp4')->{body} eq $film, 'a cold download');
ok(eventually { slices(@disks) == 39 }, 'stores every slice');
is(scalar(grep { slices($_) } @disks), 4, 'over all four disks');

my $lost = slices('d4');
my $download = read_head(send_request('/film.mp4'));
rename "$dir/d4", "$dir/away";
ok(read_body($download)->{body} eq $film, 'a download outlives a disk');
ok(eventually { logged($t, qr/"d4" of pool "video" is out/) }, 'which the probe takes out');
ok(fetch('/film.mp4')->{body} eq $film, 'so does the next');
is(fetches(), 39 + $lost, 'and only the lost slices are fetched again');

rename "$dir/away", "$dir/d4";
eventually { logged($t, qr/"d4" of pool "video" is back/) };
fetch('/film.mp4', method => 'PURGE');
$_->forget for @origins;
fetch('/film.mp4');
is(fetches(), 39, 'a purge covers every disk');

sub site { fetch($_[0], host => 'example.com')->{body} }
$t->write_file('version', 'old');
site($_) for qw(/ /css/a.css);
$t->write_file('version', 'new');

my %here = ('/mnt' => $dir, '127.0.0.1' => '127.0.0.1:' . port(8080),
	'systemctl reload nginx' => "kill -HUP \$(cat $dir/nginx.pid)");
my ($take_out, $bring_back, $by_tag, $softly, $gradually) = blocks('docs/operations.md', 'console');

run_console($by_tag, \%here);
is(site('/') . ' ' . site('/css/a.css'), 'new old', 'which purges the tagged page alone');
run_console($softly, \%here);
$t->write_file('held', '');
is(join(' ', map { read_head(send_request('/css/a.css', host => 'example.com'))->{headers}{'content-length'} } 1 .. 3),
	'3 3 3', 'after which no client waits for the origin');
unlink "$dir/held";
ok(eventually { site('/css/a.css') eq 'new' }, 'and the new copy follows');
run_console($gradually, \%here);

run_console($take_out, \%here);
remove_tree("$dir/d2", { keep_root => 1 });
run_console($bring_back, \%here);
