#!/usr/bin/perl

# The dashboard, in headless Chromium.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Browser;
use Director;
use JSON::PP 'encode_json';
use Purging;
use Status;
use Test::More;
use Test::Nginx;

my $t = new_test()->plan(25);
my $redis = start_everything($t);
my $address = 'http://127.0.0.1:' . port(8080) . '/status';
my $markup = '<img/src=x/onerror=alert(1)>';
warm('/a');
purge('/', "Surrogate-Key: $markup " . 'w' x 150, 'Purge-Over: 10m');

my $browser = Browser->start($t)->emulate(1280, 900, 'light')->visit($address);
sub text { $browser->run("[...document.querySelectorAll('$_[0]')].map(it => it.textContent).join('|')") }
sub shows { my ($selector, $pattern) = @_; eventually { text($selector) =~ $pattern } }

ok(shows('.disk h3, .disk .badge', qr/^d1\|up\|d2\|up\|d3\|down$/), 'a tile for each disk');
like(text('h2'), qr/^Origins.*Savings.*Pool\ p.*Capacity.*Hot\ keys.*Missed\ keys.*Last\ purges.*Purges\ of\ site.*
	Upstream\ origin.*Slices.*Collapsing.*RFC\ 9111.*Memory\ hot.*User\ classes.*Series\ z/x, 'every feature');
ok(shows('.disk dl', qr/p50[\d.]+ ms/), 'with its latency');
ok(eventually { get('/a'); text('.rates .card:nth-child(2) .figure') =~ /^[1-9]/ }, 'a live rate');
like(text('.purge code'), qr/\Q$markup\E/, 'a tag shows as text');
ok(eventually { $browser->run('document.querySelector(".purge progress").value') > 0 }, 'its bar moves');

$browser->run('getSelection().selectAllChildren(document.querySelector(".purge code"))');
unlink $t->testdir . '/d2/ready';
ok(shows('.disk.bad', qr/^d2outits ready file is missing/), 'a disk goes out');
like(text('.problems'), qr/Disk d2 of pool p is out/, 'and heads the page');
like($browser->run('getSelection().toString()'), qr/\Q$markup\E/, 'a selection outlasts that');

get("/$markup");
ok(shows('.ranking code', qr/\Q$markup\Ebot/), 'a key shows as text');
like(text('.ranking .note'), qr/from 127\.0\.0\.1/, 'and a purge with its client');
get("/dead/$_") for 1 .. 3;
ok(shows('.problems', qr/The origin is failing/), 'a failing origin heads the page');
like(text('td .badge.bad'), qr/^failing/, 'and has a red badge');

my $subject = encode_json('http://localhost:' . port(8080) . '/%3Cb%3Ea+b?c&d');
$browser->run("subject.value = $subject; document.querySelector('button').click()");
ok(shows('#answer', qr/^miss Nothing is stored.*Cache key\/<b>a\+b/), 'an explanation, as text');
is($browser->run('document.querySelectorAll("img, code *").length'), 0, 'no text became markup');

# The least contrast between any text and what is behind it, as WCAG 2 reckons it.
my $contrast = <<'EOF';
(() => {
	const pen = new OffscreenCanvas(1, 1).getContext('2d', { willReadFrequently: true });
	const luminance = (...layers) => {
		for (const colour of layers) { pen.fillStyle = colour; pen.fillRect(0, 0, 1, 1); }
		const [r, g, b] = [...pen.getImageData(0, 0, 1, 1).data].map(it => ((it / 255 + .055) / 1.055) ** 2.4);
		return .2126 * r + .7152 * g + .0722 * b + .05;
	};
	const behind = it => (it ? [...behind(it.parentElement), getComputedStyle(it).backgroundColor] : []);
	const hasText = it => it.offsetWidth && !it.children.length && it.textContent;
	return Math.min(...[...document.body.querySelectorAll('*')].filter(hasText).map(it => {
		const ratio = luminance(getComputedStyle(it).color) / luminance(...behind(it));
		return Math.max(ratio, 1 / ratio);
	}));
})()
EOF
my %background;
for my $scheme (qw(light dark)) {
	$browser->emulate(1280, 900, $scheme);
	$background{ $browser->run('getComputedStyle(document.body).backgroundColor') } = 1;
	cmp_ok($browser->run($contrast), '>=', 4.5, "readable in $scheme");
}
is(keys %background, 2, 'which differ');
is($browser->emulate($_, 700, 'light')->run('document.documentElement.scrollWidth'), $_, "fits in $_ pixels")
	for 320, 768;

my @loaded = map { $_->{request}{url} } $browser->events('Network.requestWillBeSent');
is_deeply({ map { s/\?.*//r => 1 } grep { !/^data:/ } @loaded }, { $address => 1 }, 'nothing comes from elsewhere');
is_deeply([map { $browser->events($_) } qw(Log.entryAdded Runtime.exceptionThrown Runtime.consoleAPICalled)],
	[], 'no error, and no breach of the policy');
like(eval { $browser->run('document.body.innerHTML = "<b>"') } // $@, qr/TrustedHTML/, 'which forbids markup');
like(fetch('/status?format=html')->{headers}{'content-security-policy'},
	qr/^default-src 'none'; style-src 'sha256-\S+'; script-src 'sha256-\S+';/, 'and all but its own code');

$t->stop;
ok(shows('#link', qr/^no answer since/), 'it says when nginx has gone');
undef $browser;
