#!/usr/bin/perl

# Each row of the table in docs/purge-clients.md: the request that a product sends, directly and
# through a fan-out, against a response that is tagged as that product tags it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Purging;
use Test::Nginx;
use Test::More;

my @fos = ('X-Host: .*', 'X-Url: .*', 'X-Content-Type: .*');
my $sitemaps = '/([a-z0-9_\-]*?)sitemap([a-z0-9_\-]*)?\.xml';

# The product, what is purged, the response's tags with N for the page's number, and the request.
my @rows = (
	['Proxy Cache Purge', '/a/1', 'X-Cache-Tags: p-N,home', 'PURGE /', 'X-Purge-Method: tags', 'X-Cache-Tags-Pattern: p\-1|t\-9'],
	['Proxy Cache Purge', '/a/1 /a/2', '', 'PURGE /a/.*', 'X-Purge-Method: regex'],
	['W3 Total Cache', '/a/1', '', 'PURGE /a/1'],
	['W3 Total Cache', 'all', '', 'PURGE /.*'],
	['W3 Total Cache', '400 wildcard or regular expression', '', "PURGE $sitemaps"],
	['Drupal', '/a/1 /b/3', 'Cache-Tags: node:N node_list', 'BAN /tags', 'Cache-Tags: node:1 node:3'],
	['Drupal', '/a/1 /b/3', 'Purge-Cache-Tags: node:N http_response', 'BAN /', 'Purge-Cache-Tags: node:1|node:3'],
	['Drupal', '/a/2', 'X-Drupal-Cache-Tags: node:N', 'BAN /', 'X-Cache-Tags: node:2'],
	['Drupal', '/a/1 /a/2', '', 'BAN /a/*'],
	['Drupal', 'all', '', 'BAN /.*'],
	['FOSHttpCache', '/a/1 /a/2', 'X-Cache-Tags: post-N,posts', 'BAN /', @fos, 'X-Cache-Tags: (^|,)(post\-1|post\-2)(,|$)'],
	['FOSHttpCache', '/a/1', 'xkey: post-N posts', 'PURGEKEYS /', 'xkey-softpurge: post-1 other'],
	['FOSHttpCache', '/a/1', 'X-Cache-Tags: post-N,posts', 'PURGETAGS /', 'X-Cache-Tags: post-1,other'],
	['FOSHttpCache', '/a/1 /a/2', '', 'BAN /', 'X-Host: ^(localhost|b.example)$', 'X-Url: ^/a/'],
	['FOSHttpCache', 'all', '', 'BAN /', @fos],
	['FOSHttpCache', 'all', '', 'PURGE /', 'Clear-Cache: true'],
	['FOSHttpCache', '400 X-Url', '', 'BAN /', 'X-Host: .*', 'X-Url: \.png$'],
	['API Platform', '/a/1', 'Cache-Tags: /books/N,/books', 'BAN /', 'ApiPlatform-Ban-Regex: (/books/1|/books/11)($|\,)'],
	['API Platform', '/a/1', 'xkey: /books/N /books', 'PURGE /', 'xkey: /books/1 /books/11'],
	['API Platform', '/a/1 /a/2', 'Surrogate-Key: /books/N, /books', 'PURGE /', 'Surrogate-Key: /books/1, /books/2'],
	['Shopware', '/a/2', 'xkey: product-N navigation', 'PURGE /', 'xkey: product-2 product-22'],
	['Shopware', 'all', '', 'BAN /'],
	['Magento', '/a/1 /b/3', 'X-Magento-Tags: store,cat_p_N', 'PURGE /',
		'X-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cat_p_3(,|$))'],
	['Magento', 'all', '', 'PURGE /', 'X-Magento-Tags-Pattern: .*'],
	['Wagtail', '/a/2', '', 'PURGE /a/2', 'User-Agent: Wagtail-frontendcache/6.0'],
	['MediaWiki', '/a/2', '', 'PURGE http://localhost/a/2', 'Proxy-Connection: Keep-Alive'],
	['Others', '400 X-Purge-Tags', '', 'PURGE /', 'X-Purge-Tags: a'],
);

my $t = new_test()->plan(2 * @rows + 2);
$t->write_file_expand('nginx.conf', <<'CONF');
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    proxy_cache_path %%TESTDIR%%/cache keys_zone=cache:1m;
    cache_revision_zone site:1m;
    cache_purge_allow 127.0.0.1;
    cache_purge_methods PURGE BAN PURGEKEYS PURGETAGS;
    upstream caches { server 127.0.0.1:8080; }
    server {
        listen 127.0.0.1:8080;
        cache_revision site;
        proxy_cache cache;
        proxy_cache_key $host$request_uri;
        proxy_cache_valid 200 1h;
        add_header X-Cache $upstream_cache_status;
        location / { proxy_pass http://127.0.0.1:8081; }
    }
    server { listen 127.0.0.1:8082; cache_purge_fanout caches; }
}
CONF
start_origin($t, 8081);
$t->run;

my @pages = qw(/a/1 /a/2 /b/3);
for my $row (@rows) {
	my ($product, $expected, $tags, $line, @headers) = @$row;
	my ($method, $target) = split / /, $line;
	for my $port (8080, 8082) {
		purge('/*');
		get($_, 'X-Reply: ' . $tags =~ s/N/substr $_, -1/ger) for @pages;
		my $reply = fetch($target, method => $method, headers => \@headers, port => $port);
		my $seen = $reply->{status} == 200 ? join ' ', grep { !cached($_) } @pages : "$reply->{status} $reply->{body}";
		my $pattern = $expected =~ /^400 (.*)/ ? qr/^400 .*\Q$1/ : $expected eq 'all' ? qr/^@pages\z/ : qr/^$expected\z/;
		like($seen, $pattern, "$product, on port $port: $line @headers");
	}
}

is(fetch('/shown', headers => ['X-Reply: Cache-Tags: a'])->{headers}{'cache-tags'}, 'a', 'their tag headers reach clients');

open my $page, '<', "$Director::ROOT/docs/purge-clients.md" or die "cannot read the page: $!\n";
my %listed = map { /^\| ([A-Z][\w ]+?) \|/ ? ($1 => 1) : () } readline $page;
delete @listed{ 'Client', 'Nginx Helper', map { $_->[0] } @rows };
is(join(', ', sort keys %listed), '', 'every product on the page is tested, Nginx Helper in purge_clients.t');
