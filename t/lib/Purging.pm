package Purging;

# What the tests of purging share: an origin whose every answer differs, and short ways to ask.

use strict;
use warnings;

use Exporter 'import';
use JSON::PP 'decode_json';
use Time::HiRes 'sleep';

use Director;
use Origin;

our @EXPORT = qw(start_origin purge get warm cached);

# Each body is the number of requests for its target so far, or the file `version` if there is one.
# The request steers the rest: X-Reply holds header lines parted by "|", X-Status the status, and
# X-Hold the name of a file to wait for. With X-Etag it answers a matching If-None-Match with 304;
# the value "body" stands for the body.
sub start_origin {
	my ($t, $number) = @_;
	my ($dir, $origin) = $t->testdir;
	$origin = bless { log => "$dir/origin-$number.log" }, 'Origin';
	return Origin->start($t, $number, sub {
		my ($request) = @_;
		my %header = %{ $request->{headers} };
		my $body = -e "$dir/version" ? $t->read_file('version')
			: $origin->requests(qr/^\Q$request->{target}\E$/);
		eventually { -e "$dir/$header{'x-hold'}" } if $header{'x-hold'};

		my @lines = (split(/\|/, $header{'x-reply'} // ''), "X-Method: $request->{method}");
		push @lines, "X-Asked-Revision: $header{'x-revision'}" if defined $header{'x-revision'};
		if (my $etag = $header{'x-etag'}) {
			$etag = $body if $etag eq 'body';
			push @lines, "ETag: \"$etag\"";
			return reply(304, \@lines) if ($header{'if-none-match'} // '') eq "\"$etag\"";
		}
		return ranged($request, \@lines, $body x 40) if $header{range} && !$header{'x-status'};
		return reply($header{'x-status'} // 200, \@lines, $body);
	});
}

# Header lines, and then perhaps a hash of fetch's options.
sub options {
	my %option = ref $_[-1] ? %{ pop @_ } : ();
	return (headers => [@_], %option);
}

# Adds `json` to the reply.
sub purge {
	my $reply = fetch(shift, method => 'PURGE', options(@_));
	$reply->{json} = eval { decode_json($reply->{body}) };
	return $reply;
}

# The X-Cache header and the body: "HIT 1".
sub get {
	my $reply = fetch(shift, options(@_));
	return ($reply->{headers}{'x-cache'} // $reply->{status}) . " $reply->{body}";
}

sub warm {
	my @arguments = @_;
	eventually { get(@arguments) =~ /^HIT/ } or die "$arguments[0] is not cached\n";
}

# Those of the targets that are hits, as one string. The last argument may be a hash of options.
sub cached {
	my @options = ref $_[-1] ? pop : ();
	return join ' ', grep { get($_, @options) =~ /^HIT/ } @_;
}

1;
