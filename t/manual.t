#!/usr/bin/perl

# The manual against the module: its reference, its examples and its links.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use File::Basename qw(basename dirname);
use File::Find 'find';
use Test::More;
use Test::Nginx;

sub slurp { open my $file, '<', $_[0] or die "cannot read $_[0]: $!"; local $/; scalar <$file> }

chdir $Director::ROOT or die;
my %pages = map { $_ => slurp($_) } 'README.md', glob 'docs/*.md';
my $source = '';
find({ no_chdir => 1, wanted => sub { $source .= slurp($_) if /\.rs$/ } }, 'src/http');

my %contexts = map { /^### (\w+)\n\n```\nSyntax:  \1\b.*\nDefault: .+\nContext: (.+)\n```$/mg } values %pages;
my @variables = map { /^\| `\$(\w+)`/mg } map { /^## Variables\n(.*?)^## /ms } values %pages;
my @examples = map { [$_, slurp($_) =~ /^http \{\n(.*)^\}/ms] } glob 'nginx-conf/*.conf';
for my $page (sort keys %pages) {
	push @examples, map { [$page, $_] } grep { !/^load_module/ } $pages{$page} =~ /^```nginx\n(.*?)^```/msg;
}
my $t = new_test()->plan(keys(%contexts) + @examples + 6);
my $dir = $t->testdir;

is_deeply([sort grep { $contexts{$_} ne 'cache_disks' } keys %contexts],
	[sort $source =~ /Directive::new\(\s*c"(\w+)"/g], 'each directive has its Syntax, Default and Context');
is_deeply({ $pages{'docs/reference.md'} =~ /^\| \[(\w+)\]\S+ \| (.*?) \|/mg }, \%contexts, 'and is in the index');

my %block = (http => '%s', server => 'server { %s }', location => 'server { location / { %s } }',
	upstream => 'upstream u { %s }', cache_disks => 'cache_disks p { %s }');
for my $name (sort keys %contexts) {
	my @allowed = grep {
		check_config($t, sprintf $block{$_}, "$name;") !~ /not allowed here|(unknown|invalid) directive/
	} qw(http server location upstream cache_disks);
	is(join(', ', @allowed), $contexts{$name}, "the context of $name");
}

my %offered = map { $_ => 1 } $source =~ /(?:add|add_lookup)_variable\(\s*"(\w+)"/g,
	map { /"(\w+)"/g } $source =~ /const VARIABLES: .* = \[(.*)\]/g;
is_deeply([sort @variables], [sort keys %offered], 'each variable is described');
is_deeply([$pages{'docs/reference.md'} =~ /^\| \[\$(\w+)\]/mg], [sort @variables], 'and is in the index');
like(check_config($t, 'log_format all "' . join(' ', map { "\$$_" } @variables) . '";'), qr/successful/,
	'and exists');

# An example, with this machine's paths and addresses, and with what it takes for granted.
sub complete {
	local $_ = shift;
	s/^\s*#.*//mg;
	s{(?<=\s|=|:)/(?:var|mnt|run|srv|dev|etc/nginx)/([^\s;]+)}{"$dir/" . $1 =~ tr{/}{-}r}ge;
	s/\blisten \K(?:127\.0\.0\.1:)?(\d+)/'127.0.0.1:' . (8000 + $1 % 1000)/ge;
	s/\b[\w.]+\.example(?=:\d+)/127.0.0.1/g;
	s/^\s*(include fastcgi.conf|proxy_ssl_verify|proxy_ssl_trusted_certificate)\b.*//mg;
	return "upstream u { $_ server 127.0.0.1; }" if /\Aconsistent_hash/;
	$_ = "server { listen 127.0.0.1:8080; $_ }" if /^location/m;
	s/^server \{\K(?![^}]*listen)/ listen 127.0.0.1:8080;/mg;
	$t->write_file(basename($_), '') for /ready=([^\s;]+)/g;
	mkdir for m{\bdisk (/[^\s;]+)}g;
	s/\b(max_size=\d+)g|\b((?:index=|keys_zone=\S+:)\d+)m/$1 ? "$1m" : "$2k"/ge if /disk \//;

	my $text = $_;
	my $zone = sub { "proxy_cache_path $dir/$_[0] keys_zone=$_[0]:1m use_temp_path=off;" };
	$_ .= join '', map { $zone->($_) } grep { $text !~ /keys_zone=$_:/ } $text =~ /proxy_cache (?!off)(\w+);/;
	$_ .= $zone->('d') . "cache_disks $1 { disk d; }" if !/cache_disks/ && /cache_(?:disk_select|director) (\w+)/;
	$_ .= 'cache_revision_zone r:1m; cache_revision r;' if /^cache_purge_allow/m && !/cache_revision/;
	my %hosts = map { $_ => 1 } m{proxy_pass http://([a-z]+);}g;
	$_ .= join '', map { "upstream $_ { server 127.0.0.1; }" } grep { $text !~ /upstream $_ / } keys %hosts;
	return $_;
}

$t->write_file('redis.password', 'secret');
like(check_config($t, complete($_->[1])), qr/\A[^\[]*successful/, "an example of $_->[0]") for @examples;

sub anchors { map { lc($_) =~ s/[^\w -]//gr =~ tr/ /-/r } $_[0] =~ /^#+ (.*)/mg }

my @broken;
for my $page (sort keys %pages) {
	for my $link (grep { !/^https:/ } $pages{$page} =~ /\]\(([^)]+)\)/g) {
		my ($file, $anchor) = split /#/, $link;
		my $path = dirname($page) . '/' . ($file || basename($page));
		push @broken, "$page: $link" unless -e $path && (!$anchor || grep { $_ eq $anchor } anchors(slurp($path)));
	}
}
is_deeply(\@broken, [], 'every link leads somewhere') or diag join "\n", @broken;
