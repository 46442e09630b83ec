package Peers;

# Peers for tests of consistent_hash: servers inside the nginx under test, on unix sockets. Their
# paths are relative, so their names, and with them each key's order, are the same in every run.
#
# A peer answers with its name. It answers 503 to an X-Fail header and while it is broken, and at
# /held/ it sends the start of a reply and stalls.

use strict;
use warnings;

use Exporter 'import';

use Director;

our @EXPORT = qw(servers peers_and_front run_here route hold break_peer mend_peer);

# `server` lines for words such as `p1` and `p2 weight=3`.
sub servers { join '', map { s/^(\w+)(.*)/server unix:$1.sock$2;\n/r } @_ }

# The named peers, and a front that passes /UPSTREAM/ on with its X-Key header as $key.
sub peers_and_front {
	my $listen = join '', map { "listen unix:$_.sock;\n" } @_;
	return <<"EOF";
map \$http_x_key \$key { default \$http_x_key; }
map \$server_addr \$name { ~^unix:(\\w+) \$1; }
server {
    $listen
    if (\$http_x_fail) { return 503; }
    if (-f \$document_root/broken-\$name) { return 503; }
    location / { return 200 \$name; }
    location /held/ { limit_rate_after 8k; limit_rate 1; try_files /large =404; }
}
server {
    listen 127.0.0.1:8080;
    location ~ ^(/held)?/(?<group>\\w+)/ {
        proxy_pass http://\$group;
        proxy_buffering off;
        proxy_next_upstream error http_503;
        add_header X-Tried \$upstream_addr always;
    }
}
EOF
}

sub run_here {
	my ($t) = @_;
	$t->write_file('large', 'x' x 100_000);
	chdir $t->testdir or die "cannot enter the test's folder: $!";
	$t->run;
	chdir '/';
	return $t;
}

sub tried { join ' ', map { s/^unix:|\.sock$//gr } split /, /, $_[0]{headers}{'x-tried'} }

# The peers that one request tried, in order.
sub route {
	my ($upstream, $key, @headers) = @_;
	return tried(fetch("/$upstream/", headers => ["X-Key: $key", @headers]));
}

# A request that stays active for as long as the result is kept; `peer` says where.
sub hold {
	my ($upstream, $key) = @_;
	my $reply = read_head(send_request("/held/$upstream/", headers => ["X-Key: $key"]));
	return { %$reply, peer => tried($reply) };
}

sub break_peer { $_[0]->write_file("broken-$_[1]", '') }
sub mend_peer { unlink $_[0]->testdir . "/broken-$_[1]" or die "cannot mend $_[1]: $!" }

1;
