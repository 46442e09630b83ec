package Series;

# What the time-series tests share: filling a sorted set, and the reply that it should give.

use strict;
use warnings;

use Exporter 'import';

use Director;

our @EXPORT = qw(EPOCH fill members range queries_during);

# A whole hour, long settled.
use constant EPOCH => 1_700_006_400;

sub member { sprintf '{"t":%d,"pad":"%s"}', $_[0], 'x' x $_[1] }

# Adds a member for each of the first `$seconds` seconds from EPOCH.
sub fill {
	my ($redis, $key, $seconds, $padding) = @_;
	$redis->command('EVAL', q{
		local pad = string.rep('x', ARGV[3])
		for t = 0, ARGV[2] - 1 do
			redis.call('ZADD', KEYS[1], ARGV[1] + t, '{"t":' .. t .. ',"pad":"' .. pad .. '"}')
		end}, 1, $key, EPOCH, $seconds, $padding // 0);
}

# The raw reply for such a set. Here and in `range`, times count from EPOCH.
sub members {
	my ($from, $to, $padding) = @_;
	return '[' . join(',', map { member($_, $padding // 0) } reverse $from .. $to) . ']';
}

sub range {
	my ($path, $from, $to, $step) = @_;
	return "$path?from=" . (EPOCH + $from) . '&to=' . (EPOCH + $to) . ($step ? "&step=$step" : '');
}

# How many ranges Redis is asked for while the code runs.
sub queries_during(&$) {
	my ($code, $redis) = @_;
	my $before = $redis->calls('zrevrangebyscore');
	$code->();
	return $redis->calls('zrevrangebyscore') - $before;
}

1;
