package Compose;

# What the tests of the module beside nginx's other features share.

use strict;
use warnings;

use Exporter 'import';

use Director;
use Disks;

our @EXPORT = qw($SLICE start_nginx ask outcome download slice_of append_line lines_of stored_file);
our $SLICE = 16384;

# Starts nginx with this http block, to which it adds the zones d1, d2 and d3. In the block,
# %%CACHED%% caches slices in d1, %%SLICED%% turns cache_slice on as well, and %%STOCK_SLICED%% turns
# stock slice on instead, if this nginx has it. $main goes before the events block.
sub start_nginx {
	my ($t, $http, $main) = @_;
	my $cached = 'proxy_cache d1; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1h;'
		. ' proxy_set_header Range $slice_range;';
	my %macro = (CACHED => $cached, SLICED => "cache_slice $SLICE; $cached",
		STOCK_SLICED => $t->has_module('slice') ? "slice $SLICE; $cached" : '');
	$http =~ s/%%(CACHED|SLICED|STOCK_SLICED)%%/$macro{$1}/g;
	my $zones = cache_paths($t, qw(d1 d2 d3));
	$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
@{[ $main // '' ]}
daemon off;
worker_shutdown_timeout 5s;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    $zones
    $http
}
EOF
	# glibc then overwrites what is freed, so that a use of it shows.
	local $ENV{MALLOC_PERTURB_} = 165;
	return $t->run;
}

# Like fetch, but a request that hangs fails its own test and not the whole file.
sub ask {
	my ($target, %option) = @_;
	return eval { fetch($target, seconds => 15, %option) }
		// { status => 0, headers => {}, body => '' };
}

# A reply's status, and whether its body is "exact", "broken off" visibly after right bytes, or wrong.
sub outcome {
	my ($reply, $expected) = @_;
	return 'no answer' unless $reply->{status};
	my $length = length $reply->{body};
	return "$reply->{status} exact" if $reply->{complete} && $reply->{body} eq $expected;
	return "$reply->{status} broken off"
		if !$reply->{complete} && $length < length($expected) && $reply->{body} eq substr $expected, 0, $length;
	return "$reply->{status} WRONG, $length bytes for " . length $expected;
}

# The outcome of asking for a file, or for its bytes from $from to $to.
sub download {
	my ($target, $file, $from, $to) = @_;
	return outcome(ask($target), $file) unless defined $from;
	return outcome(ask($target, headers => ["Range: bytes=$from-$to"]), substr $file, $from, $to - $from + 1);
}

# The number of the slice that an origin is asked for.
sub slice_of {
	my ($start) = ($_[0]{headers}{range} // '') =~ /(\d+)/;
	return int(($start // 0) / $SLICE);
}

# Waits until these disks hold a finished file whose key matches, and returns its path.
sub stored_file {
	my ($t, $key, @disks) = @_;
	my $path = eventually { (grep { !/\.\d{10}$/ } cache_files($t, $key, @disks))[0] };
	return $path || die "$key is not stored\n";
}

# An origin's processes keep notes for the test, and for each other, in files of lines.
sub append_line {
	my ($t, $name, $line) = @_;
	open my $file, '>>', $t->testdir . '/' . $name =~ tr{/}{_}r or die "cannot write $name: $!\n";
	print $file "$line\n";
	close $file;
}

sub lines_of {
	my ($t, $name) = @_;
	my @lines = split /\n/, eval { $t->read_file($name =~ tr{/}{_}r) } // '';
	return @lines;
}

1;
