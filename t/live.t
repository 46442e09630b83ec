#!/usr/bin/perl

# nginx-conf/live.conf: ffmpeg plays a low-latency stream through it, as HLS and as DASH, while the
# packager is still sending each segment.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Example;
use Origin;
use Test::More;
use Test::Nginx;
use Time::HiRes 'sleep';

my $t = new_test()->plan(5);
my ($dir, $ffmpeg) = ($t->testdir, need('ffmpeg') . ' -nostdin -v error');
mkdir "$dir/stream";
system("$ffmpeg -f lavfi -i testsrc=size=160x120:rate=10:duration=4 -c:v libx264 -preset ultrafast -g 10 -pix_fmt yuv420p"
	. " -f dash -seg_duration 1 -streaming 1 -ldash 1 -hls_playlist 1 $dir/stream/live.mpd") == 0 or die "cannot package\n";

# A segment comes in chunks over half a second, and its last one only when the test allows it.
my $packager = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my $body = eval { $t->read_file("stream$request->{path}") } // return reply(404, [], '');
	return reply(200, ['Cache-Control: max-age=60'], $body) unless $request->{path} =~ /chunk/;
	my ($socket, @chunks) = ($request->{socket}, unpack '(a' . (1 + int length($body) / 5) . ')*', $body);
	print $socket "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
	while (my $chunk = shift @chunks) {
		eventually { @chunks || lines_of($t, 'gate') } 60;
		printf $socket "%x\r\n%s\r\n", length $chunk, $chunk;
		sleep 0.1;
	}
	return "0\r\n\r\n";
});
$t->write_file_expand('nginx.conf', example('live.conf', 'listen 80' => 'listen 127.0.0.1:8080 reuseport',
	'/dev/shm' => '%%TESTDIR%%', '192.0.2.1:80' => '127.0.0.1:8081', 16_384 => 256))->run;

# A checksum of each picture.
sub player {
	open my $frames, '-|', "$ffmpeg -i $_[0] -f framecrc - 2>/dev/null" or die "cannot play: $!\n";
	return $frames;
}
sub pictures { join ' ', map { /^\d.*(0x\w+)$/ } readline $_[0] }

my $host = '127.0.0.1:' . port(8080);
my @players = map { player("http://$host/$_") } qw(media_0.m3u8 live.mpd) x 2;
eventually { $packager->requests(qr/chunk.*1\.m4s/) } 60;
my $viewer = read_head(send_request('/chunk-stream0-00001.m4s', host => $host));
like($viewer->{headers}{'cache-status'}, qr/collapsed(;|$)/, "a viewer joins a player's fetch");
like(Director::within(20, sub { readline $viewer->{socket} }), qr/^[0-9a-f]+\r$/, 'and has bytes before the segment ends');
append_line($t, 'gate', 'open');

my $expected = pictures(player("$dir/stream/media_0.m3u8"));
is(scalar(() = $expected =~ /0x/g), 40, 'the stream has 40 pictures');
is(scalar(grep { pictures($_) eq $expected } @players), 4, 'and each player shows them all');
my %fetches;
$fetches{ $_->{target} }++ for $packager->requests(qr/chunk-stream0-0000[1-4]/);
is(join(' ', values %fetches), '1 1 1 1', 'from one fetch of each segment');
