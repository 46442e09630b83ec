#!/usr/bin/perl

# consistent_hash with keepalive, TLS sessions, proxy_next_upstream and sticky.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Origin;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(11);
my $dir = $t->testdir;

system(need('openssl') . ' req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes'
	. " -subj /CN=localhost -keyout $dir/key.pem -out $dir/cert.pem 2>$dir/openssl.log") == 0
	or die "no certificate\n";

my $has_sticky = $t->has_version('1.30.0');
my $two = 'server 127.0.0.1:8081; server 127.0.0.1:8082;';
my $secure = 'server 127.0.0.1:8083; server 127.0.0.1:8084;';
my $newest = !$has_sticky ? '' : <<"EOF";
    upstream early { keepalive 4; consistent_hash \$arg_key; $two }
    upstream sticky { consistent_hash \$arg_key; sticky route \$arg_route;
        server 127.0.0.1:8081 route=a; server 127.0.0.1:8082 route=b drain; }
EOF

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    upstream kept { consistent_hash \$arg_key; $two keepalive 4; }
    upstream tls { consistent_hash \$arg_key; $secure }
    upstream tls_zone { consistent_hash \$arg_key; zone tls 256k; $secure }
    upstream only { consistent_hash \$arg_key; server 127.0.0.1:8085; keepalive 4; }
    upstream refusing { consistent_hash \$arg_key; server unix:$dir/a max_fails=0;
        server unix:$dir/b max_fails=0; server unix:$dir/c max_fails=0; }
    $newest
    server {
        listen 127.0.0.1:8081;
        listen 127.0.0.1:8082;
        return 200 "\$server_port \$connection";
    }
    server {
        listen 127.0.0.1:8083 ssl;
        listen 127.0.0.1:8084 ssl;
        ssl_certificate cert.pem;
        ssl_certificate_key key.pem;
        return 200 "\$server_port \$ssl_session_reused";
    }
    server {
        listen 127.0.0.1:8080;
        proxy_http_version 1.1;
        add_header X-Tried \$upstream_addr always;
        location ~ ^/(tls\\w*) { proxy_pass https://\$1; proxy_set_header Connection close; }
        location = /twice { proxy_pass http://refusing; proxy_next_upstream_tries 2; }
        location = /once { proxy_pass http://refusing; proxy_next_upstream off; }
        location ~ ^/(\\w+) { proxy_pass http://\$1; proxy_set_header Connection ""; }
    }
}
EOF

# This peer drops a connection at its second request, as one does whose idle time has just run out.
my $served;
Origin->start($t, 8085, sub { $served++ ? undef : reply(200, [], 'fresh') });
$t->run;

# The different answers to forty keys.
sub answers {
	my ($target) = @_;
	my %seen = map { fetch("$target&key=$_")->{body} => 1 } 1 .. 40;
	return [sort keys %seen];
}
sub tried { split /, /, fetch($_[0])->{headers}{'x-tried'} }

is(scalar @{ answers('/kept?') }, 2, 'keepalive: one connection to each peer');
is(fetch('/only')->{body} . fetch('/only')->{body}, 'freshfresh', 'a stale one is replaced');

for my $upstream (qw(tls tls_zone)) {
	answers("/$upstream?");
	is_deeply(answers("/$upstream?"), [sort map { port($_) . ' r' } 8083, 8084],
		"$upstream: each peer's session is reused");
}

my @order = tried('/refusing');
is(scalar @order, 3, 'a refused connection moves on');
is_deeply([tried('/twice')], [@order[0, 1]], 'proxy_next_upstream_tries');
is_deeply([tried('/once')], [$order[0]], 'proxy_next_upstream off');

sub ports { my %seen = map { s/ .*//r => 1 } @{ answers(@_) }; join ' ', keys %seen }

if ($has_sticky) {
	is(scalar @{ answers('/early?') }, 2, 'keepalive may come first');
} else {
	refuses($t, "upstream u { keepalive 4; consistent_hash \$uri; $two }", 'first directive',
		'keepalive may not come first, where it would be lost');
}

SKIP: {
	skip 'this nginx has no sticky', 3 unless $has_sticky;
	is(ports('/sticky?route=b'), port(8082), 'sticky comes before the key');
	is(ports('/sticky?route=none'), port(8081), 'a draining peer gets no other request');
	refuses($t, "upstream u { sticky cookie id; consistent_hash \$uri; $two }", 'first directive');
}
