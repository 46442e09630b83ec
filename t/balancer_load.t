#!/usr/bin/perl

# consistent_hash: bound= and rampup=, with two workers sharing a zone.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use List::Util 'max';
use POSIX 'ceil';
use Peers;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(11);

my @ten = map { "p$_" } 1 .. 10;
my $steady = servers(map { "$_ max_fails=0" } @ten);
my $fragile = servers(map { "$_ fail_timeout=1s" } qw(p1 p2));
my $peers = peers_and_front(@ten);

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events { worker_connections 1000; }
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    upstream plain { consistent_hash \$key; $steady }
    upstream bounded { zone peers 1m; consistent_hash \$key bound=125; $steady }
    upstream slow { consistent_hash \$key rampup=1h; zone peers; $fragile }
    upstream quick { consistent_hash \$key rampup=6s; zone peers; $fragile }
    $peers
}
EOF
run_here($t);

# Half of all requests are for one key. Each must go to the first of its peers that has room.

my (%active, @held, @got, @expected);
for my $key (map { ('hot', "cold$_") } 1 .. 40) {
	my $limit = ceil((@held + 1) * 125 / 1000);
	my @order = split / /, route('plain', $key, 'X-Fail: 1');
	push @expected, (grep { ($active{$_} // 0) < $limit } @order)[0];
	push @held, hold('bounded', $key);
	push @got, $held[-1]{peer};
	$active{ $got[-1] }++;
}
is("@got", "@expected", 'the overflow goes to the next peers of the key');
is(max(values %active), 10, 'no peer holds over 125% of its share');
is(scalar(grep { $_->{status} == 200 } @held), 80, 'and no request fails');
@held = ();
ok(eventually { route('bounded', 'hot') eq route('plain', 'hot') }, 'at rest the key goes home');

my @keys = grep { route('slow', $_) eq 'p1' } 1 .. 120;
cmp_ok(scalar @keys, '>', 40, 'a peer needs no ramp at the start');

sub at_home { my ($upstream) = @_; grep { route($upstream, $_) eq 'p1' } @keys }

break_peer($t, 'p1');
route($_, $keys[0]) for qw(slow quick);
mend_peer($t, 'p1');

ok(eventually { route('slow', $keys[0]) eq 'p1' }, 'one request tests the returning peer');
cmp_ok(scalar at_home('slow'), '<', 3, 'then it has hardly a key');
break_peer($t, 'p2');
is(route('slow', $keys[1]), 'p2 p1', 'yet it serves when no other can');
mend_peer($t, 'p2');

eventually { route('quick', $keys[0]) eq 'p1' };
my (%back, %sizes, $left_again);
ok(eventually {
	my %now = map { $_ => 1 } at_home('quick');
	$left_again += grep { !$now{$_} } keys %back;
	%back = %now;
	$sizes{ scalar keys %now } = 1;
	keys %now == @keys;
}, 'every key comes back');
cmp_ok(scalar keys %sizes, '>=', 3, 'by degrees');
is($left_again, 0, 'and stays');
