#!/usr/bin/perl

# consistent_hash: each key's order of peers, and nginx's server parameters.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Peers;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(32);

my @four = qw(p1 p2 p3 p4);
my @many = map { "p$_" } 1 .. 70;
my %upstreams = (
	plain => servers(map { "$_ max_fails=0" } @four),
	reversed => servers(map { "$_ max_fails=0" } reverse @four),
	shared => 'zone shared 256k;' . servers(map { "$_ max_fails=0" } @four),
	many => servers(map { "$_ max_fails=0" } @many),
	weighted => servers('p1 weight=3', 'p2'),
	down => servers('p1', 'p2 down', 'p3', 'p4'),
	failing => servers(map { "$_ max_fails=2 fail_timeout=1h" } @four),
	returning => servers(map { "$_ fail_timeout=1s" } @four),
	backed => servers(map { "$_ max_fails=0" } 'p1 backup', 'p2 backup', 'p3', 'p4'),
	limited => servers(map { "$_ max_conns=1" } 'p1', 'p2', 'p3', 'p4 backup'),
	single => servers('p1'),
	twice => servers('p1 max_fails=0', 'p1 max_fails=0'),
	nobody => servers('p1 down', 'p2 down'),
);
my $blocks = join '', map { "upstream $_ { consistent_hash \$key; $upstreams{$_} }\n" } sort keys %upstreams;
my $peers = peers_and_front(@many);

$t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    error_log %%TESTDIR%%/error.log notice;
    $blocks
    $peers
}
EOF
run_here($t);

sub order { route(@_, 'X-Fail: 1') }
sub without { my ($gone, $order) = @_; join ' ', grep { !/^($gone)$/ } split / /, $order }
sub head { $_[0] =~ s/ .*//r }

open my $file, '<', "$Director::ROOT/src/policy/balancer/vectors.txt" or die $!;
my %recorded = map { /^unix:p1\S+ (\S+) (.*)/ ? ($2, "@four[split /,/, $1]") : () } <$file>;
is(scalar keys %recorded, 8, 'vectors for these peers');
is_deeply({ map { $_ => order('plain', $_) } keys %recorded }, \%recorded,
	'the recorded orders, the empty key among them');

my @keys = map { "/img/$_.jpg" } 1 .. 60;
my %order = map { $_ => order('plain', $_) } @keys;
sub each_key {
	my ($got, $expected, $name) = @_;
	is_deeply([map { $got->() } @keys], [map { $expected->() } @keys], $name);
}
my @of_p2 = grep { $order{$_} =~ /^p2/ } @keys;

each_key(sub { route('plain', $_) }, sub { head($order{$_}) }, 'a key goes to its first peer');
each_key(sub { order('reversed', $_) }, sub { $order{$_} }, 'the order of lines does not matter');
each_key(sub { order('shared', $_) }, sub { $order{$_} }, 'nor does a zone');
each_key(sub { fetch('/plain/', method => 'PURGE', headers => ["X-Key: $_"])->{body} },
	sub { head($order{$_}) }, 'nor the method');
each_key(sub { route('down', $_) }, sub { head(without('p2', $order{$_})) }, 'down');

my $long = order('many', $keys[0]);
is_deeply([sort split / /, $long], [sort @many], 'each of 70 peers is tried once');
is(order('many', $keys[0]), $long, 'in the same order every time');
is(without('p[5-9]|p\d\d', $long), $order{ $keys[0] }, 'which more peers do not disturb');

my $heavy = grep { route('weighted', $_) eq 'p1' } 1 .. 400;
ok($heavy > 275 && $heavy < 325, "weight=3 takes three quarters: $heavy of 400");

each_key(sub { order('backed', $_) },
	sub { without('p[12]', $order{$_}) . ' ' . without('p[34]', $order{$_}) },
	'backups come last, in the order of the key');

break_peer($t, 'p2');
my ($key, $next) = ($of_p2[0], head(without('p2', $order{ $of_p2[0] })));
is(join('; ', map { route('failing', $key) } 1 .. 3), "p2 $next; p2 $next; $next", 'max_fails');
each_key(sub { route('failing', $_) }, sub { head(without('p2', $order{$_})) },
	'only the keys of the failed peer move');
is(route('returning', $key), "p2 $next", 'a failure');
ok(eventually { route('returning', $key) eq "p2 $next" }, 'is tested again after fail_timeout');
mend_peer($t, 'p2');
ok(eventually { route('returning', $key) eq 'p2' }, 'and the peer returns');
each_key(sub { route('returning', $_) }, sub { head($order{$_}) }, 'with all its keys');
is(route('failing', $key), $next, 'but not before fail_timeout');

my @held = map { hold('limited', $key) } 1 .. 5;
is(join(' ', map { $_->{peer} } @held), without('p4', $order{$key}) . ' p4 limited', 'max_conns');
is($held[-1]{status}, 502, 'with every peer full');
@held = ();
ok(eventually { route('limited', $key) eq 'p2' }, 'a finished request makes room');

is(join(' ', order('single', 1), route('single', 1)), 'p1 p1', 'an only peer never fails');
is(order('twice', 1), 'p1 p1', 'a server listed twice is tried twice');
is(fetch('/nobody/')->{status}, 502, 'no peer at all');

sub block { "upstream u { $_[0] server unix:p1.sock; }" }
refuses($t, block('consistent_hash $uri bound=99;'), 'invalid bound "99", use a whole number from 100');
refuses($t, block('consistent_hash $uri rampup=soon;'), 'invalid rampup "soon"');
refuses($t, block('consistent_hash $uri consistent;'), 'invalid parameter "consistent"');
refuses($t, block('consistent_hash bound=125;'), 'invalid key "bound=125"');
refuses($t, block('consistent_hash $uri; consistent_hash $uri;'), 'duplicate');
refuses($t, block('least_conn; consistent_hash $uri;'), 'its only method');
refuses($t, block('consistent_hash $uri; least_conn;'), 'another balancing method after');
