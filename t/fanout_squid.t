#!/usr/bin/perl

# Purging Squid: by HTTP PURGE, by HTCP CLR, and gradually through $cache_revision and Vary.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use JSON::PP 'decode_json';
use Origin;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(19);
my $dir = $t->testdir;

$t->write_file_expand('nginx.conf', <<'EOF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    upstream squid { consistent_hash $uri; server 127.0.0.1:8082; }
    cache_revision_zone site:1m state=%%TESTDIR%%/site.revisions;
    server {
        listen 127.0.0.1:8080;
        cache_purge_allow 127.0.0.1;
        proxy_set_header Host $host;
        location /http/ { cache_purge_fanout squid; proxy_pass http://squid; }
        location /htcp/ {
            cache_purge_fanout squid htcp=%%PORT_8980_UDP%% timeout=2s;
            proxy_pass http://squid;
        }
        location /vary/ {
            cache_revision site;
            proxy_set_header Host $host;
            proxy_set_header X-Revision $cache_revision;
            proxy_pass http://squid;
        }
    }
}
EOF

# Squid stays on loopback: it has no pinger or ICP, and no name to look up.
my ($origin_port, $htcp_port) = (port(8081), port(8980));
mkdir "$dir/squid";
chmod 0777, "$dir/squid";
$t->write_file_expand('squid.conf', <<"EOF");
http_port 127.0.0.1:8082 accel vhost
htcp_port $htcp_port
udp_incoming_address 127.0.0.1
icp_port 0
pinger_enable off
dns_nameservers 127.0.0.1
visible_hostname localhost
cache_peer 127.0.0.1 parent $origin_port 0 no-query no-digest no-netdb-exchange originserver
never_direct allow all
acl purge method PURGE
acl protected urlpath_regex protected
http_access deny purge protected
http_access allow all
htcp_clr_access deny protected
htcp_clr_access allow all
cache_mem 8 MB
max_filedescriptors 1024
pid_filename none
access_log none
netdb_filename none
cache_log $dir/squid/cache.log
coredump_dir $dir/squid
shutdown_lifetime 0 seconds
EOF

$t->write_file('edition', 'old');
my $origin = Origin->start($t, 8081, sub {
	my @vary = $_[0]{path} =~ /vary/ ? 'Vary: X-Revision, Accept-Language' : ();
	my $date = gmtime() =~ s/(\w+) (\w+) +(\d+) (\S+) (\d+)/sprintf '%s, %02d %s %d %s GMT', $1, $3, $2, $5, $4/er;
	return reply(200, ["Date: $date", 'Cache-Control: max-age=3600', @vary], $t->read_file('edition'));
});
my $squid = need('squid');
$t->run_daemon(sub {
	open STDERR, '>', "$dir/squid/stderr";
	exec $squid, '-N', '-n', "test$$", '-f', "$dir/squid.conf";
});
$t->run;
eventually { fetch('/http/ready')->{status} == 200 } or die $t->read_file('squid/stderr');

sub get { join ' ', map { fetch($_)->{body} } @_ }
sub purge {
	my $reply = fetch(shift, method => 'PURGE', @_);
	return join ' ', $reply->{status}, map { $_->{result} } @{ decode_json($reply->{body})->{peers} // [] };
}

my @pages = map { "/vary/$_" } 1 .. 40;
get(@pages, map { ("/$_/a?x=1", "/$_/b", "/$_/protected") } qw(http htcp));
$t->write_file('edition', 'new');

for my $way (qw(http htcp)) {
	is(get("/$way/a?x=1"), 'old', "$way: Squid has a copy");
	is(purge("/$way/a?x=1"), '200 purged', "$way: purged");
	is(purge("/$way/a?x=1"), '200 absent', "$way: then absent");
	is(purge("/$way/protected"), '502 failed', "$way: a purge that Squid denies");
	is(get("/$way/a?x=1", "/$way/b", "/$way/protected"), 'new old old', "$way: only that copy went");
}

is(get(@pages), join(' ', ('old') x 40), 'Squid keeps pages that vary on the revision');
$origin->forget;
is(purge('/vary/*', headers => ['Purge-Over: 6s']), 200, 'a gradual purge');
my (%renewed, %sizes, $relapses);
ok(eventually {
	for my $page (@pages) {
		if (get($page) eq 'new') { $renewed{$page} = 1 } elsif ($renewed{$page}) { $relapses++ }
	}
	$sizes{ scalar keys %renewed } = 1;
	keys %renewed == @pages;
}, 'renews every page');
cmp_ok(scalar keys %sizes, '>=', 3, 'by degrees');
ok(!$relapses, 'and for good');
get(@pages);
is(scalar $origin->requests, 40, 'with one request to the origin for each');

# Squid's own purges miss variants, and know no prefix.
sub variants { join ' ', map { fetch('/vary/1', headers => ["Accept-Language: $_"])->{body} } qw(de en fr) }
variants();
$t->write_file('edition', 'newest');
is(variants(), 'new new new', 'Squid keeps three variants');
purge('/vary/1');
is(variants(), 'newest newest newest', 'which a new revision replaces together');
is(get('/vary/2'), 'new', 'while another page stays');
