#!/usr/bin/perl

# A later slice that error_page or X-Accel-Redirect sends to another location. Where that location
# serves the same slice the download is whole; whatever else it serves, no wrong byte is sent.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;

my $file = random_bytes(5 * $SLICE + 5, 'file');
my $other = random_bytes(length $file, 'other');

# Where a slice may be sent: to a mirror that has it, or to something that is not that slice.
my %mirrors = (sliced => '@sliced', uncached => '@uncached');
my %strays = (
	whole => '@whole', replaced => '@replaced', shifted => '@shifted', return => '@return',
	'return-206' => '@return206', 'return-204' => '@return204', page => '/static/page',
	'slice-long' => '/static/slice', file => '/static/file', missing => '/static/missing',
);
my %places = (%mirrors, %strays);
my @paces = qw(single ahead);
my $t = new_test()->plan(@paces * (4 * (keys(%mirrors) + 1) + 2 * (4 * keys(%strays) + 3 * keys(%mirrors))));

mkdir $t->testdir . '/static';
$t->write_file('static/page', '<p>Try again later</p>');
$t->write_file('static/slice', 'x' x $SLICE);
$t->write_file('static/file', $file);

my $mirror_url = 'http://127.0.0.1:' . port(8082);

# /PACE/HOW/PLACE/FIRST/NAME is diverted from slice FIRST on, until a file says that it is mended.
my $front = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my (undef, undef, $how, $place, $first) = split m{/}, $request->{path};
	return ranged($request, ['ETag: "1"'], $file)
		if slice_of($request) < $first || lines_of($t, "mended$request->{path}");
	return reply(307, ["Location: $mirror_url$request->{path}?signed"], 'moved') if $how eq 'follow';
	return reply(503, [], 'busy') if $how eq 'error';
	return reply($how =~ s/accel-//r, ["X-Accel-Redirect: $places{$place}"], 'elsewhere');
});
my $mirror = Origin->start($t, 8082, sub {
	my ($request) = @_;
	return ranged($request, ['ETag: "2"'], $other) if $request->{path} =~ /replaced/;
	$request->{headers}{range} = 'bytes=0-' . ($SLICE - 1) if $request->{path} =~ /shifted/;
	return ranged($request, ['ETag: "1"'], $file);
});

my $locations = '';
for my $pace (@paces) {
	my $common = "cache_slice $SLICE prefetch=" . ($pace eq 'ahead' ? 3 : 0) . '; proxy_pass http://127.0.0.1:8081;';
	$locations .= "location /$pace/ { $common }\n"
		. "location /$pace/follow/ { $common proxy_intercept_errors on; error_page 307 = \@follow; }\n";
	$locations .= "location /$pace/error/$_/ { $common proxy_intercept_errors on; error_page 503 = $places{$_}; }\n"
		for sort keys %places;
}
start_nginx($t, <<'EOF' . "$locations }");
    server {
        listen 127.0.0.1:8080;
        %%SLICED%%
        location @follow { set $moved_to $upstream_http_location; proxy_pass $moved_to; }
        location @sliced { proxy_pass http://127.0.0.1:8082; }
        location @uncached { proxy_cache off; proxy_pass http://127.0.0.1:8082; }
        location @whole { cache_slice off; proxy_cache off; proxy_set_header Range ""; proxy_pass http://127.0.0.1:8082; }
        location @replaced { proxy_pass http://127.0.0.1:8082; }
        location @shifted { proxy_pass http://127.0.0.1:8082; }
        location @return { return 200 "not the file"; }
        location @return206 { add_header Content-Range "bytes 32768-49151/81925"; return 206 "not the file"; }
        location @return204 { return 204; }
        location /static/ { internal; }
EOF

for my $pace (@paces) {
	for my $way ('follow/mirror', map { "error/$_" } sort keys %mirrors) {
		my $path = "/$pace/$way/0/begun";
		is(outcome(ask($path, method => 'HEAD'), ''), '200 exact', "$path: HEAD fetches the first slice");
		is(download($path, $file), '200 exact', "$path: and the others follow");
		is(download("/$pace/$way/2/whole", $file), '200 exact', "/$pace/$way: from the third slice on");
		is(download("/$pace/$way/2/range", $file, $SLICE + 7, 3 * $SLICE + 7), '206 exact', "/$pace/$way: a range");
	}
}

# A download that is broken off first sits through its retries, so those of one pace run side by side.
for my $pace (@paces) {
	my @paths = map { "/$pace/error/$_/2/file" } sort keys %strays;
	for my $status (200, 302, 503) {
		push @paths, map { "/$pace/accel-$status/$_/2/file" } sort keys %places;
	}
	my %replies = map { $_ => send_request($_, seconds => 30) } @paths;
	like(outcome(read_body($replies{$_}), $file), qr/^200 (exact|broken off)$/, "$_: no wrong byte") for @paths;

	append_line($t, "mended$_", 'yes') for @paths;
	for my $path (@paths) {
		# The mirror's newer version may have been stored, and costs one more download.
		ask($path) if $path =~ /replaced/;
		is(download($path, $file), '200 exact', "$path: nothing wrong was stored");
	}
}
