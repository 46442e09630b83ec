#!/usr/bin/perl

# A variable has the same value in every slice and in the log, whichever slice reads it first,
# and that is the value which it has under stock slice.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;

my $last = 12 * $SLICE - 1;
my @headers = ('Cookie: uid=AQAAAAIAAAADAAAABAAAAA==; taste=salt', 'Authorization: Basic YW5uOnNlY3JldA==',
	'User-Agent: an iPhone', 'X-Real-IP: 127.0.0.9', 'X-Forwarded-For: 127.0.0.7', "Range: bytes=5-$last",
	'If-Range: "1"', 'If-None-Match: "0"');
my %values = (
	uid_got => 'uid=00000001000000020000000300000004',
	cookie_taste => 'salt',
	remote_user => 'ann',
	arg_a => 'b',
	device => 'iPhone of ann',
	remote_addr => '127.0.0.9',
	realip_remote_addr => '127.0.0.1',
	proxy_add_x_forwarded_for => '127.0.0.7, 127.0.0.9',
	http_range => "bytes=5-$last",
	http_if_range => '"1"',
	http_if_none_match => '"0"',
);
my @names = sort keys %values;
my $t = new_test()->plan(15);

my $file = random_bytes($last + 1, 'file');
my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	append_line($t, "heard$request->{path}", $request->{headers}{'x-values'});
	append_line($t, "ids$request->{path}", $request->{headers}{'x-id'});
	return ranged($request, ['ETag: "1"'], $file);
});

my $variables = join '|', map { "\$$_" } @names;
my $reads = "proxy_set_header X-Values $variables; proxy_set_header X-Id \$request_id;"
	. ' proxy_pass http://127.0.0.1:8081;';
start_nginx($t, <<"EOF");
    map \$http_user_agent \$device { ~(iPhone) "\$1 of \$remote_user"; }
    log_format values escape=none '\$uri \$request_id $variables';
    server {
        listen 127.0.0.1:8080;
        access_log %%TESTDIR%%/values.log values;
        userid log;
        set_real_ip_from 127.0.0.1;
        location /cold { %%SLICED%% $reads }
        location /begun { %%SLICED%% $reads }
        location /ahead { cache_slice $SLICE prefetch=4; %%CACHED%% $reads }
        location /uncached { cache_slice $SLICE; proxy_set_header Range \$slice_range; $reads }
        location /stock { %%STOCK_SLICED%% $reads }
    }
EOF

sub distinct { my %seen = map { $_ => 1 } @_; join "\n", sort keys %seen }

my $expected = join '|', @values{@names};
for my $name (qw(cold begun ahead uncached stock)) {
	SKIP: {
		skip 'this nginx has no slice module', 3 if $name eq 'stock' && !$t->has_module('slice');

		# With the first slice cached, a later one is the first to read the variables.
		my $earlier_requests = $name =~ /begun|ahead|stock/ ? 1 : 0;
		if ($earlier_requests) {
			ask("/$name", headers => ['Range: bytes=0-0']);
			stored_file($t, qr{^/$name}, 'd1');
			unlink map { $t->testdir . "/${_}_$name" } qw(heard ids);
		}
		my $reply = ask("/$name?a=b", headers => \@headers);
		is(outcome($reply, substr $file, 5), '206 exact', "$name: the download");
		is(distinct(lines_of($t, "heard/$name")), $expected, "$name: what each slice sends");

		my $line = eventually { (grep { m{^/$name } } lines_of($t, 'values.log'))[$earlier_requests] };
		is($line, "/$name " . distinct(lines_of($t, "ids/$name")) . " $expected", "$name: the log, and one request id");
	}
}
