package Memory;

# What the tests of cache_memory share: an origin, and ways to tell where a response came from.
#
# nginx must have `cache_status_header` on. The origin's files are named
# /FOLDER/LENGTH/ANYTHING. Each request to it gives a new version, with its own ETag and bytes.

use strict;
use warnings;

use Director;
use Exporter 'import';
use Origin;

our @EXPORT_OK = qw(start_origin body_of source heat cache_file);

# The body that belongs with a reply's ETag.
sub body_of {
	my ($reply) = @_;
	my ($length, $version) = ($reply->{headers}{etag} // '') =~ /"(\d+)-(\w+)"/x or return 'no ETag';
	return random_bytes($length, $version);
}

# The request's X-Reply becomes a line of the response, and its X-Version sets the version.
sub start_origin {
	my ($t) = @_;
	return Origin->start($t, 8081, sub {
		my ($request) = @_;
		my ($length) = $request->{path} =~ m{/(\d+)/}x;
		my $version = $request->{headers}{'x-version'} // sprintf '%08d', $$;
		my @lines = (qq{ETag: "$length-$version"}, 'Last-Modified: Thu, 01 Jan 2026 00:00:00 GMT',
			'Content-Type: text/plain', 'Accept-Ranges: bytes', 'X-Secret: kept',
			$request->{headers}{'x-reply'} // ());
		return reply(304, \@lines) if ($request->{headers}{'if-none-match'} // '') =~ /-$version"/x;
		return ranged($request, \@lines, random_bytes($length, $version));
	});
}

# `memory`, or else $upstream_cache_status, which must be in X-Cache.
sub source {
	my ($reply) = @_;
	return ($reply->{headers}{'cache-status'} // '') =~ /\bmemory\b/x ? 'memory' : (split /\n/x, $reply->{headers}{'x-cache'} // 'none')[0];
}

# Asks until the answer comes from memory, and returns that answer.
sub heat {
	my @request = @_;
	for (1 .. 6) {
		my $reply = fetch(@request);
		return $reply if source($reply) eq 'memory';
	}
	die "$request[0] does not get into memory\n";
}

sub cache_file {
	my ($t, $zone, $key) = @_;
	require Digest::MD5;
	return $t->testdir . "/$zone/" . Digest::MD5::md5_hex($key);
}

1;
