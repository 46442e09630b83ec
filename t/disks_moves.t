#!/usr/bin/perl

# Entries follow their keys to other disks without the origin, and an index follows its disk.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Disks;
use File::Path 'remove_tree';
use Origin;
use Status;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(21);
my $dir = $t->testdir;
my @disks = qw(d1 d2 d3);
my $zones = cache_paths($t, @disks);

sub configure {
	my ($disks, $more) = @_;
	$more //= '';
	return $t->write_file_expand('nginx.conf', <<"EOF");
%%TEST_GLOBALS%%
daemon off;
worker_processes 2;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    $zones
    cache_disks p { $disks probe interval=50ms timeout=10s passes=1; }
    cache_revision_zone site:1m;
    server {
        listen 127.0.0.1:8080;
        add_header X-Cache "\$upstream_cache_status \$cache_zone";
        location /status { cache_director_status; }
        location / {
            cache_disk_select p \$uri;
            cache_revision site;
            cache_purge_allow 127.0.0.1;
            proxy_cache \$cache_zone;
            proxy_cache_valid 1h;
            proxy_cache_bypass \$http_x_refresh;
            proxy_pass http://127.0.0.1:8081;
            $more
        }
    }
}
EOF
}

sub change { configure(@_); return reload_and_wait($t) }

my $origin = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my $tail = $request->{headers}{'x-kind'} // $request->{headers}{'x-refresh'} // '';
	return reply(200, $request->{path} =~ /vary/ ? ['Vary: X-Kind'] : [], "$request->{path}$tail");
});
configure('disk d1; disk d2;');
$t->run;

my @paths = map { "/page$_" } 1 .. 45;

# The number of requests that reach the origin, or -1 after a wrong body.
sub sweep {
	$origin->forget;
	return (grep { fetch($_)->{body} ne $_ } @paths) ? -1 : scalar $origin->requests(qr/page/);
}
sub held { return scalar cache_files($t, qr/page/, @_) }
sub of_disk { my ($name) = @_; return (grep { $_->{name} eq $name } @{ status()->{pools}[0]{disks} })[0] }
sub is_settled {
	my %served;
	$served{ fetch($_)->{headers}{'x-cache'} }++ for @paths;
	return held(@disks) == 45 && !grep { held($_) != ($served{"HIT $_"} // 0) } @disks;
}
sub contents { return [sort map { $t->read_file(substr $_, length $dir) } cache_files($t, qr/page/, @disks)] }
sub variants { return join ' ', map { fetch('/vary', headers => ["X-Kind: $_"])->{body} } qw(a b c) }

is(sweep(), 45, 'a cold pool');
my $stored = contents();

change('disk d1; disk d2; disk d3; move_rate off;');
is(sweep() + held('d3'), 0, 'under move_rate off, entries are served from where they are');
change('disk d1; disk d2; disk d3;');
is(sweep(), 0, 'a new disk costs the origin nothing');
ok((eventually { held('d3') > 5 && is_settled() && of_disk('d3')->{moved_in} == held('d3') }), 'it takes its keys');
is_deeply(contents(), $stored, 'with their files unchanged');

change('disk d1; disk d2 down; disk d3 down;');
variants();
fetch('/purged');
fetch('/purged', method => 'PURGE');
fetch('/refreshed');
change('disk d1 drain; disk d2; disk d3;', 'aio threads;');
is(sweep(), 0, 'nor does a disk that drains');
ok((eventually { !held('d1') && is_settled() }), 'which hands over what is asked for');
like(fetch('/purged')->{headers}{'x-cache'}, qr/^MISS d[23]/, 'but not what has been purged');
is(variants() . variants(), '/varya /varyb /varyc' x 2, 'variants are told apart');
ok((eventually { 3 == cache_files($t, qr/vary/, qw(d2 d3)) }), 'and all move');
is(scalar $origin->requests(qr/vary/), 0, 'without the origin');
fetch('/refreshed', headers => ['X-Refresh: 2']);
ok((eventually { !cache_files($t, qr/refreshed/, 'd1') }), 'storing an entry removes its older copies');
is(fetch('/refreshed')->{body}, '/refreshed2', 'and the newer one is served');

$t->stop;
configure('disk d1 weight=1000; disk d2; disk d3; move_rate 64k;');
my $scans = logged($t, qr/has been scanned/);
$t->run;
eventually { logged($t, qr/has been scanned/) >= $scans + 3 };
is(sweep(), 0, 'entries are found on other disks just after a start');
cmp_ok(held('d1'), '<', 30, 'and move no faster than move_rate');

$t->stop;
configure("disk d1 down; disk d2; disk d3 ready=$dir/d3/ready;");
my $on_d3 = held('d3');
rename "$dir/d3", "$dir/unmounted";
mkdir "$dir/d3";
$t->run;
is(of_disk('d3')->{used_bytes}, 0, 'a disk that is not mounted holds nothing');
remove_tree("$dir/d3");
rename "$dir/unmounted", "$dir/d3";
ok((eventually { of_disk('d3')->{used_bytes} >= $on_d3 * 512 }), 'mounted late, its files count');

my ($owner, $group) = (stat "$dir/d3/cache")[4, 5];
rename "$dir/d3/cache", "$dir/d3/old";
mkdir "$dir/d3/cache";
chown $owner, $group, "$dir/d3/cache";
ok((eventually { of_disk('d3')->{used_bytes} == 0 }), 'replaced, they no longer do');
cmp_ok(sweep(), '>', 0, 'they are fetched again');
is(sweep(), 0, 'and stored');

unlink cache_files($t, qr/./, 'd3');
ok((eventually { of_disk('d3')->{used_bytes} == 0 }), 'nor do files that were deleted in place');
