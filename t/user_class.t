#!/usr/bin/perl

# $user_class, $user_logged_in and $user_bot, and the directives that steer them.

use strict;
use warnings;

use Encode 'encode';
use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(67);
my $chrome = 'Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) '
	. 'Chrome/143.0.0.0 Safari/537.36';

my $list = "# our own probes\r\n\r\n  Quill Agent  \r\nSedge # since spring\r\n";
$t->write_file('utf8.txt', "\xef\xbb\xbf$list");
$t->write_file('utf16.txt', encode('UTF-16LE', "\x{feff}$list"));
$t->write_file('empty.txt', "# nothing yet\n");
$t->write_file('latin1.txt', "one\ncaf\xe9\n");
$t->write_file('many.txt', join '', map { "tool-$_/\n" } 1 .. 20_000);
$t->write_file('regex.txt', "~*sedge/\\d+\n");
$t->write_file('page.html', '<!--# echo var="user_class" -->');

my $show = 'return 200 "$user_class $user_logged_in $user_bot";';
$t->write_file_expand('nginx.conf', <<"EOF")->run;
%%TEST_GLOBALS%%
daemon off;
events {}
http {
    %%TEST_GLOBALS_HTTP%%
    server {
        listen 127.0.0.1:8080;
        location / { $show }
        location /headers { user_class_header X-Key X-Token-*; $show }
        location /no-headers { user_class_header off; $show }
        location /own {
            user_class_bot Edg/ "Acme TV";
            user_class_human kiosk;
            location /own/inherited { $show }
            location /own/off { user_class_bot off; $show }
            $show
        }
        location /utf8 { user_class_bot file=utf8.txt; $show }
        location /utf16 { user_class_bot file=%%TESTDIR%%/utf16.txt; $show }
        location /empty { user_class_bot file=empty.txt; $show }
        location /regex {
            user_class_cookie ~^wp_in_ ~*^sess[0-9]+\$;
            user_class_header ~^X-Api-;
            user_class_bot "~*(acme|other)warm" ~Exact file=regex.txt;
            user_class_human ~*kiosk/[0-9];
            location ~ ^/regex/(.+) { return 200 "\$user_class \$1"; }
            $show
        }
        location /many { user_class_bot file=many.txt; $show }
    }
    server {
        listen 127.0.0.1:8081;
        listen 127.0.0.1:8082 http2;
        user_class_cookie sid;
        user_class_cookie wp_in_*;
        set \$early \$user_class;
        location / { $show }
        location /off { user_class_cookie off; $show }
        location /admin { user_class_cookie admin; return 200 "\$early \$user_class"; }
    }
}
EOF

sub seen {
	my ($target, $agent, @headers) = @_;
	unshift @headers, "User-Agent: $agent" if defined $agent;
	return fetch($target, headers => \@headers)->{body};
}

sub with_cookies {
	my ($target, @lines) = @_;
	return fetch($target, port => 8081,
		headers => ["User-Agent: $chrome", map { "Cookie: $_" } @lines])->{body};
}

my ($visitor, $member) = ('anonymous 0 ', 'logged_in 1 ');

is seen('/', $chrome), $visitor, 'a browser, with no directive';
is seen('/', 'Mozilla/5.0 (Linux; Android 13; CUBOT P80) Chrome/120.0 Mobile'), $visitor, 'a CUBOT';
is seen('/', 'Mozilla/5.0 (compatible; googlebot/2.1)'), 'bot 0 Googlebot', 'a known crawler';
is seen('/', 'Quillwort/1'), 'bot 0 ', 'an unknown one';
is seen('/', undef), 'bot 0 ', 'no agent';
is seen('/', ''), 'bot 0 ', 'an empty agent';
is seen('/', $chrome . " \xff" x 3000 . ' GPTBot'), 'bot 0 GPTBot', 'a long agent is read to its end';

is seen('/', 'curl/8', 'authorization: Basic eA=='), 'logged_in 1 curl', 'a login beats a bot';
is seen('/', $chrome, 'Authorization: '), $visitor, 'an empty header';
is seen('/', $chrome, 'Cookie: sid=1'), $visitor, 'no cookie counts by default';
is seen('/headers', $chrome, 'x-key: 1'), $member, 'a named header';
is seen('/headers', $chrome, 'X-Token-Api: 1'), $member, 'a header prefix';
is seen('/headers', $chrome, 'X-Keys: 1', 'Authorization: x'), $visitor, 'a list replaces the default';
is seen('/no-headers', $chrome, 'Authorization: x'), $visitor, 'headers off';

is with_cookies('/', 'a=1; sid=x'), $member, 'a cookie';
is with_cookies('/', 'wp_in_8f=x'), $member, 'a prefix, from a second directive';
is with_cookies('/', (map { "c$_=1" } 1 .. 50), 'sid=x'), $member, 'the last of many lines';
is with_cookies('/', 'xsid=1; sid2=1; a=sid=1'), $visitor, 'names match whole';
is with_cookies('/', 'sid=; wp_in_8f=""'), $visitor, 'empty cookies';
is with_cookies('/off', 'sid=x'), $visitor, 'cookies off';
is with_cookies('/admin', 'admin=x'), 'anonymous logged_in', 'each block classifies by its own list';

my $curl = need('curl') . ' -s --noproxy "*" --http2-prior-knowledge http://127.0.0.1:' . port(8082);
is `$curl -H 'Cookie: a=1' -H 'Cookie: sid=x' -H 'Cookie: b=2'`, 'logged_in 1 curl', 'split by HTTP/2';
is `$curl -H 'Cookie: a=1' -H 'Cookie: b=sid'`, 'bot 0 curl', 'HTTP/2 without a login';

is seen('/', "$chrome EDG/1"), $visitor, 'an agent elsewhere';
is seen('/own', "$chrome EDG/1"), 'bot 0 Edg/', 'is a bot where a pattern says so';
is seen('/own/inherited', "$chrome EDG/1"), 'bot 0 Edg/', 'patterns inherit';
is seen('/own/off', "$chrome EDG/1"), $visitor, 'patterns off';
is seen('/own', 'Kiosk Googlebot'), $visitor, 'human beats the built-in rules';
is seen('/own', 'acme tv kiosk'), $visitor, 'human beats bot';
is seen('/own/off', 'kiosk'), $visitor, 'one list off leaves the other';

for my $file (qw(utf8 utf16)) {
	is seen("/$file", "$chrome quill agent"), 'bot 0 Quill Agent', "$file: a pattern";
	is seen("/$file", "$chrome sedge"), 'bot 0 Sedge', "$file: one before a comment";
	is seen("/$file", "$chrome # our own"), $visitor, "$file: blank lines match nothing";
}
is seen('/empty', $chrome), $visitor, 'a file without patterns';
is seen('/many', "$chrome tool-19999/2"), 'bot 0 tool-19999/', 'a long list';

is seen('/regex', $chrome, 'Cookie: a=1; wp_in_8f=x'), $member, 'a cookie by ~';
is seen('/regex', $chrome, 'Cookie: SESS12=x'), $member, 'by ~*';
is seen('/regex', $chrome, 'Cookie: xwp_in_=1; sess1x=1; a=wp_in_; wp_in_=', 'X-Api: 1'), $visitor,
	'an expression sees the name alone';
is seen('/regex', $chrome, 'x-api-key: 1'), $member, 'a header by ~, in any case';
is seen('/regex', "$chrome AcmeWarm"), 'bot 0 ~*(acme|other)warm', 'a bot by ~*';
is seen('/regex', "$chrome exact"), $visitor, '~ minds case';
is seen('/regex', "$chrome Sedge/12"), 'bot 0 ~*sedge/\d+', 'an expression in a file';
is seen('/regex', 'curl Kiosk/2'), $visitor, 'a person by ~*';
is seen('/regex/kept', 'otherwarm'), 'bot kept', "the location's captures are left alone";

$t->write_file('map.txt', "~*acme 1;\n~*other 1;\n");
$t->write_file('quoted.txt', "\"acme\"\n");
like check_config($t, $_->[0]), qr/\A[^\[]*\[warn\].*$_->[1].* in \S+:\d+\n[^\[]*successful/, "warns of $_->[0]"
	for ['user_class_bot file=map.txt;', 'looks like a line of a "map"'],
	['user_class_bot file=quoted.txt;', 'has the quotes too'],
	['user_class_bot utf8.txt;', 'write "file=" before it'],
	['user_class_bot ~(a;', 'is no regular expression'],
	['user_class_cookie ~sid=.+;', 'name alone'];

$t->write_file('utf8.txt', "Rush\n");
reload_and_wait($t);
is seen('/utf8', "$chrome sedge"), $visitor, 'a reload reads the file again';

refuses $t, 'user_class_cookie a*b;', 'invalid cookie name "a\*b", use';
refuses $t, 'user_class_header X-Key:;', 'invalid header name';
refuses $t, 'user_class_cookie sid off;', 'both "off" and a list';
refuses $t, 'user_class_bot off; user_class_bot a;', 'both "off" and a list';
refuses $t, 'user_class_human "";', 'is empty and would match every agent';
refuses $t, 'user_class_bot file=missing.txt;', 'cannot read the patterns in ".*missing.txt"';
refuses $t, 'user_class_bot file=/;', 'not a regular file';
refuses $t, 'user_class_bot file=latin1.txt;', 'line 2 of ".*latin1.txt" is not valid text, save';
$t->write_file('huge.txt', "a\n" x (3 << 20));
refuses $t, 'user_class_bot file=huge.txt;', 'larger than 4 MiB';

sub restart_with {
	$t->stop->write_file_expand('nginx.conf', "%%TEST_GLOBALS%%\ndaemon off;\nevents {}\n"
		. "http {\n%%TEST_GLOBALS_HTTP%%\n$_[0]\n}\n")->run;
}

restart_with(<<"EOF");
    map \$http_user_agent \$user_class { default mine; }
    server { listen 127.0.0.1:8080; set \$user_bot own; $show }
EOF
is seen('/', 'curl/8'), 'mine 0 own', "a configuration's own variables stand";
is seen('/', 'curl/8', 'Authorization: x'), 'mine 1 own', 'and the others still work';

restart_with('user_class_cookie sid; server { listen 127.0.0.1:8080; ssi on; types { text/html html; } }');
is seen('/page.html', $chrome), 'anonymous', 'read by name alone';
is seen('/page.html', 'curl/8'), 'bot', 'a bot by name';
is seen('/page.html', $chrome, 'Cookie: sid=1'), 'logged_in', 'with a list from the http block';
