#!/usr/bin/perl

# Perl, Lua and njs handlers in a server that has the module's features on. They run as they do
# without the module, and what they redirect to is cached, sliced and purged as usual.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Director;
use Compose;
use Origin;
use Test::More;
use Test::Nginx;

my $t = new_test();
my $dir = $t->testdir;

# The handler `go` redirects to its query, `late` does so after a timer, and `say` answers itself.
my %languages = (
	perl => { modules => ['ngx_http_perl'], locations => <<'EOF' },
        location /perl/go { perl 'sub { $_[0]->internal_redirect($_[0]->args); return 0; }'; }
        location /perl/say { perl 'sub { $_[0]->send_http_header; $_[0]->print("said"); return 0; }'; }
        location /perl/late {
            perl 'sub { our $go = sub { $_[0]->internal_redirect($_[0]->args); 0 }; $_[0]->sleep(10, $go); 0 }';
        }
EOF
	lua => { modules => [qw(ndk_http ngx_http_lua)], locations => <<'EOF' },
        location /lua/go { content_by_lua_block { return ngx.exec(ngx.var.args) } }
        location /lua/say { content_by_lua_block { ngx.print("said") } }
        location /lua/late { content_by_lua_block { ngx.sleep(0.01) return ngx.exec(ngx.var.args) } }
EOF
	njs => { modules => ['ngx_http_js'], locations => <<'EOF' },
        js_import %%TESTDIR%%/handlers.js;
        location /njs/go { js_content handlers.go; }
        location /njs/say { js_content handlers.say; }
        location /njs/late { js_content handlers.late; }
EOF
);
$t->write_file('handlers.js', <<'EOF');
function go(r) { r.internalRedirect(r.variables.args); }
function say(r) { r.return(200, 'said'); }
function late(r) { setTimeout(go, 10, r); }
export default { go, say, late };
EOF

sub loading { map { "load_module $ENV{TEST_NGINX_MODULES}/${_}_module.so;\n" } @{ $languages{ $_[0] }{modules} } }

# Why this nginx cannot load a language, or nothing. Debian's nginx must load them all.
sub obstacle {
	my ($language) = @_;
	$t->write_file('load.conf', join '', loading($language), 'pid load.pid; events {}');
	my $said = `$ENV{TEST_NGINX_BINARY} -t -p $dir/ -c load.conf -e stderr 2>&1`;
	return if $said =~ /syntax is ok/;
	die "scripts/test installs the $language module: $said" if $t->has_module('modules-path=/usr/lib/nginx/modules');
	return "this nginx cannot load the $language module: " . ($said =~ /\[emerg\] (?:\d+#\d+: )?(.*)/)[0];
}

my %obstacles = map { $_ => scalar obstacle($_) } keys %languages;
my @usable = grep { !$obstacles{$_} } sort keys %languages;
plan(skip_all => $obstacles{perl}) unless @usable;
my $each = 17;
$t->plan($each * keys %languages);

my $file = random_bytes(20 * $SLICE + 5, 'file');
$t->write_file('file', $file);
my $origin = Origin->start($t, 8081, sub { ranged($_[0], ['ETag: "1"'], $file) });

# The Test::Nginx of nginx-tests loads Perl by itself.
my $globals = $t->write_file_expand('globals', '%%TEST_GLOBALS%%')->read_file('globals');
my $modules = join '', grep { index($globals, $_) < 0 } map { loading($_) } @usable;
my $handlers = join '', map { $languages{$_}{locations} } @usable;

start_nginx($t, <<'EOF' . "$handlers }", $modules);
    cache_revision_zone site:1m;
    cache_disks pool { disk d2; disk d3; }
    server {
        listen 127.0.0.1:8080;
        cache_revision site;
        cache_purge_allow 127.0.0.1;
        cache_disk_select pool $uri;
        cache_slice 16k;
        proxy_cache $cache_zone;
        proxy_cache_key $uri$slice_range;
        proxy_cache_valid 200 206 1h;
        proxy_set_header Range $slice_range;
        add_header X-Cache $upstream_cache_status;
        location /cached/ { cache_slice off; proxy_pass http://127.0.0.1:8081; }
        location /passed/ {
            cache_slice off;
            proxy_no_cache 1;
            proxy_ignore_client_abort on;
            proxy_pass http://127.0.0.1:8081;
        }
        location /sliced/ { proxy_pass http://127.0.0.1:8081; }
        location @named { proxy_pass http://127.0.0.1:8081; }
        location /file { }
EOF

sub visit {
	my $reply = ask(@_);
	return outcome($reply, $file) . ' ' . ($reply->{headers}{'x-cache'} // 'uncached');
}

for my $language (sort keys %languages) {
	SKIP: {
		skip $obstacles{$language}, $each if $obstacles{$language};
		is(outcome(ask("/$language/say"), 'said'), '200 exact', "$language: a handler that answers");

		for my $handler ("/$language/go", "/$language/late") {
			for my $place ("/cached$handler", "/sliced$handler") {
				is(join(', ', map { visit("$handler?$place") } 1, 2), '200 exact MISS, 200 exact HIT',
					"$handler redirects to $place");
				ask($place, method => 'PURGE');
				is(visit("$handler?$place"), '200 exact MISS', "$handler: which can be purged");
			}
			is(visit("$handler?\@named"), '200 exact MISS', "$handler redirects to a named location");
			is(visit("$handler?/file"), '200 exact uncached', "$handler redirects to a file");
		}

		is(download("/$language/go?/sliced/$language/range", $file, 20_000, 70_000), '206 exact',
			"$language: a range of a sliced file");

		my @crowd = map { send_request("/$language/go?/passed/$language", seconds => 15) } 1 .. 3;
		is(join(', ', map { eval { outcome(read_body($_), $file) } // 'no answer' } @crowd),
			join(', ', ('200 exact') x 3), "$language: three clients at once");
		is(scalar $origin->requests(qr{^/passed/$language}), 3, "$language: each reaches the origin once");

		my @targets = ('say', 'go?/file', "go?/cached/$language/go", 'say');
		my $requests = join "\r\n", map { "GET /$language/$_ HTTP/1.1\r\nHost: localhost\r\n" } @targets;
		is(scalar(() = (http("${requests}Connection: close\r\n\r\n") // '') =~ m{HTTP/1.1 200 }g), 4,
			"$language: the connection can be used again");
	}
}
