#!/usr/bin/perl

# The WordPress configuration of docs/purge-clients.md, purged as existing clients purge.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Purging;
use Test::Nginx;
use Test::More;

use IO::Socket::INET;

my $t = new_test()->plan(15);
open my $page, '<', "$Director::ROOT/docs/purge-clients.md" or die "cannot read the page: $!";
my ($http) = do { local $/; <$page> } =~ /```nginx\n(.*?)```/s;
for (
	['/var/cache/nginx/wordpress', '%%TESTDIR%%/cache'], ['/var/www/wordpress', '%%TESTDIR%%'],
	['listen 80;', 'listen 127.0.0.1:8080; add_header X-Cache $upstream_cache_status;'],
	['unix:/run/php/php-fpm.sock', '127.0.0.1:8081'],
	['location / {', 'cache_purge_methods PURGE BAN; location ~ /\.(?!\*$) { deny all; } location / {'],
) {
	$http =~ s/\Q$_->[0]\E/$_->[1]/ or die "the page no longer says $_->[0]\n";
}
$t->write_file('fastcgi.conf', '');
$t->write_file_expand('nginx.conf',
	"%%TEST_GLOBALS%%\ndaemon off;\nevents {}\nhttp {\n%%TEST_GLOBALS_HTTP%%\n$http}\n");

# Stands for PHP: it reads records up to the end of the body, and answers with a page.
my $php = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port(8081), Listen => 9, ReuseAddr => 1)
	or die "cannot listen: $!\n";
$t->run_daemon(sub {
	while (my $socket = $php->accept) {
		while (read $socket, my $head, 8) {
			my ($type, $length, $padding) = unpack 'xCxxnC', $head;
			read $socket, my $content, $length + $padding;
			last if $type == 5;
		}
		print $socket map { pack('CCnnxx', 1, $_->[0], 1, length $_->[1]) . $_->[1] }
			[6, "Content-Type: text/html\r\n\r\npage"], [6, ''], [3, "\0" x 8];
	}
});
$t->run;

my @pages = qw(/ /post/ /post/feed/ /post/?p=1 /caf%c3%a9/);
my $other = { host => 'other.example' };

# The pages that a request purges.
sub reached {
	my ($method, $target, @headers) = @_;
	warm($_) for @pages;
	my $status = fetch($target, method => $method, headers => \@headers)->{status};
	return $status == 200 ? join ' ', grep { !cached($_) } @pages : $status;
}

warm('/post/', $other);
is(reached(GET => "/purge$_"), $_, "Nginx Helper: GET /purge$_") for @pages[0, 1, 3, 4];
is(reached(GET => '/purge'), '/', 'the home page, without its slash');
is(reached(GET => '/purge/never/cached/'), '', 'a page that is not cached');
is(reached(PURGE => '/purgeall'), "@pages", 'Nginx Helper: PURGE /purgeall');
is(reached(GET => '/purgeall'), 404, 'which a GET does not do');

is(reached(PURGE => $_, 'X-Purge-Method: default'), $_, "Proxy Cache Purge: $_") for @pages[0, 4];
is(reached(PURGE => '/post/.*', 'X-Purge-Method: regex'), "@pages[1 .. 3]", 'a path and ".*"');
is(reached(PURGE => '/.*', 'X-Purge-Method: regex'), "@pages", 'everything');
is(reached(PURGE => '/(a|b).*', 'X-Purge-Method: regex'), 400, 'no other expression');
is(reached(BAN => '/post/f*'), '/post/feed/', 'another method');
is(cached('/post/', $other), '/post/', 'another site is left alone throughout');
