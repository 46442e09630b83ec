#!/usr/bin/perl

# A lookup that is redone must send the origin the request that the first one would have sent.
# nginx evaluates proxy_pass before the cache key, and a regex map in the key replaces the captures.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;

# Each has the end of a location's pattern, and directives that must make it ask for /store/NAME.
my %captures = (
	numbered => ['(.*)', 'proxy_pass http://127.0.0.1:8081/store/$1;'],
	second => ['(.)(.*)', 'proxy_pass http://127.0.0.1:8081/store/$1$2;'],
	named => ['(?<name>.*)', 'proxy_pass http://127.0.0.1:8081/store/$name;'],
	# The map of $phone captures into this name too.
	'same-name' => ['(?<word>.*)', 'proxy_pass http://127.0.0.1:8081/store/$word;'],
	saved => ['(.*)', 'set $saved $1; proxy_pass http://127.0.0.1:8081/store/$saved;'],
);
my %features = (
	purged => 'cache_revision site; proxy_cache d1; proxy_cache_key $uri$phone;',
	disks => 'cache_disk_select pool $uri; proxy_cache $cache_zone; proxy_cache_key $uri$phone;',
	first => "cache_revision site; cache_slice $SLICE; proxy_cache d1; proxy_cache_key \$uri\$slice_range\$phone;",
	later => "cache_slice $SLICE; proxy_cache d1; proxy_cache_key \$uri\$slice_range\$later;",
);
my $t = new_test()->plan(7 * keys %captures);

my $locations = '';
for my $feature (sort keys %features) {
	$locations .= "location ~ ^/$feature/$_/$captures{$_}[0]\$ { $features{$feature} $captures{$_}[1] }\n"
		for sort keys %captures;
}

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my $version = lines_of($t, 'versions');
	return ranged($request, [qq(ETag: "$version"), 'Surrogate-Key: all'], content($request->{target}));
});
start_nginx($t, <<'EOF' . "$locations }");
    map $http_user_agent $phone { default 0; ~*(?<word>android|iphone) 1; }
    map $slice_range $later { volatile; default ""; ~^bytes=([1-9])(\d*) -later; }
    cache_revision_zone site:1m;
    cache_disks pool { disk d2; disk d3; }
    server {
        listen 127.0.0.1:8080;
        cache_purge_allow 127.0.0.1;
        proxy_cache_valid 200 206 1h;
        proxy_set_header Range $slice_range;
EOF

sub content { random_bytes(3 * $SLICE, "$_[0] " . lines_of($t, 'versions')) }
sub replace_files { append_line($t, 'versions', 'next') }

my $phone = 'User-Agent: an iPhone';

# What the origin is asked for and the client gets, on this request and on the hit after it.
sub refetched {
	my ($path, $name, $length) = @_;
	my @headers = ($phone, $length ? 'Range: bytes=0-' . ($length - 1) : ());
	my $expected = substr content("/store/$name"), 0, $length // 3 * $SLICE;
	$origin->forget;
	my @outcomes = map { outcome(ask($path, headers => \@headers), $expected) =~ s/^20[06] //r } 1, 2;
	my %asked = map { $_->{target} => 1 } $origin->requests;
	return join ' ', sort(keys %asked), @outcomes;
}

sub purge {
	my ($path, @headers) = @_;
	replace_files();
	fetch($path, method => 'PURGE', headers => [$phone, @headers])->{status} == 200
		or die "cannot purge $path\n";
}

for my $kind (sort keys %captures) {
	my $name = "$kind.jpg";
	my $as_at_first = "/store/$name exact exact";

	my $path = "/purged/$kind/$name";
	is(refetched($path, $name), $as_at_first, "$kind: the first fetch");
	purge($path);
	is(refetched($path, $name), $as_at_first, "$kind: after a purge");
	purge($path, 'Surrogate-Key: all');
	is(refetched($path, $name), $as_at_first, "$kind: after a purge by tag");

	my $file = stored_file($t, qr/^\Q$path/, 'd1');
	truncate $file, (-s $file) - 100;
	is(refetched($path, $name), $as_at_first, "$kind: after a truncated cache file");

	# A link to itself cannot be opened, even by root.
	$path = "/disks/$kind/$name";
	ask($path, headers => [$phone]);
	$file = stored_file($t, qr/^\Q$path/, qw(d2 d3));
	unlink $file;
	symlink $file, $file or die "cannot link $file: $!\n";
	is(refetched($path, $name), $as_at_first, "$kind: after an unreadable cache file");
	unlink $file;

	$path = "/first/$kind/$name";
	refetched($path, $name, 10);
	purge($path);
	is(refetched($path, $name, 10), $as_at_first, "$kind: a purged first slice");

	$path = "/later/$kind/$name";
	ask($path, headers => ['Range: bytes=' . 2 * $SLICE . '-']);
	stored_file($t, qr/^\Q$path\E.*-later$/, 'd1');
	replace_files();
	is(refetched($path, $name), $as_at_first, "$kind: an outdated later slice");
}
