#!/usr/bin/perl

# nginx-conf/document-site.conf, run as it stands.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Example;
use Origin;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(27);
my $dir = $t->testdir;

# Document N's file holds its slug, its text and how the application behaves.
my $application = Origin->start($t, 8081, sub {
	my ($request) = @_;
	my ($id) = $request->{target} =~ m{^/doc/(\d+)$} or return reply(404, []);
	my ($slug, $text, $mood) = (split(' ', $t->read_file("doc-$id")), '');
	my $headers = $request->{headers};
	return reply(503, [], 'down') if $mood eq 'failing';
	return reply(404, []) if $mood eq 'deleted';
	return if $mood eq 'dead';
	eventually { -e "$dir/released" } if $mood eq 'slow';
	return reply(301, ['Vary: X-Slug', "Location: /doc/$id/$slug"]) if ($headers->{'x-slug'} // '') ne $slug;
	return reply(200, ['Vary: X-Slug', $mood eq 'brief' ? 'X-Accel-Expires: 1' : ()],
		join ' ', $text, $headers->{'x-user-class'}, $headers->{cookie} // ());
});

$t->write_file_expand('nginx.conf', example('document-site.conf',
	'/var/cache' => '%%TESTDIR%%', '/var/lib/nginx' => '%%TESTDIR%%', '/run/' => '%%TESTDIR%%/',
	'127.0.0.1:3000' => '127.0.0.1:8081', 'listen 80;' => 'listen 127.0.0.1:8080;'))->run;

my $visitor = 'User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:146.0) Gecko/20100101 Firefox/146.0';
my $crawler = 'User-Agent: Mozilla/5.0 (compatible; Googlebot/2.1)';

sub edit {
	my ($id, $content) = @_;
	$t->write_file('draft', $content);
	rename "$dir/draft", "$dir/doc-$id" or die "cannot rename: $!";
}

sub page {
	my ($target, @headers) = @_;
	my $reply = fetch($target, headers => \@headers);
	my $shown = $reply->{status} == 200 ? $reply->{body} : join ' ', $reply->{status}, $reply->{headers}{location} // ();
	return "$reply->{headers}{'x-cache'} $shown";
}

edit 1, 'intro v1';
is page('/doc/1/intro', $visitor, 'Cookie: sessionid=a'), 'BYPASS v1 logged_in sessionid=a', 'a member';
is page('/doc/1/intro', $visitor, 'Cookie: sessionid=b'), 'BYPASS v1 logged_in sessionid=b', 'and another';
is scalar(() = glob "$dir/documents/*/*/*"), 0, 'nothing was stored for them';

is page('/doc/1/intro', $visitor, 'X-User-Class: bot'), 'MISS v1 anonymous', 'a visitor cannot pick a class';
is page('/doc/1/intro?utm=x', $visitor), 'HIT v1 anonymous', 'cached by ID';
is page('/doc/1/intro', $crawler), 'MISS v1 bot', 'a crawler has a copy of its own';
is page('/doc/1/intro', $crawler), 'HIT v1 bot', 'which is cached too';
is page('/doc/1/intro', $visitor, 'Authorization: Bearer x'), 'BYPASS v1 logged_in', 'a member reads neither';

is page('/doc/1/wrong', $visitor), 'MISS 301 /doc/1/intro', 'a wrong slug gets the 301';
is page('/doc/1/wrong', $visitor, 'X-Slug: intro'), 'HIT 301 /doc/1/intro', 'whatever header the client sends';
is page('/doc/1', $visitor, 'X-Slug: intro'), 'MISS 301 /doc/1/intro', 'so does no slug';
is page('/doc/1/intro%0d%0aX:1', $visitor), 'MISS 301 /doc/1/intro', 'and one with a line break';
is page('/doc/1/intro', $visitor), 'HIT v1 anonymous', 'the page is still there';

edit 10, 'ten v1';
page('/doc/10/ten', $visitor);
edit 1, 'wrong v2';
my $outsider = need('curl') . " -s -o /dev/null -w '%{http_code}' --noproxy '*' --interface 127.0.0.2";
is `$outsider -X PURGE -H 'X-May-Purge: 1' http://127.0.0.1:${\port(8080)}/doc/1`, 403, 'a stranger cannot purge';
is fetch('/doc/1', method => 'PURGE')->{status}, 200, 'one purge';
like page('/doc/1/wrong', $visitor), qr/ v2 anonymous$/, 'clears the 301';
like page('/doc/1/intro', $visitor), qr{ 301 /doc/1/wrong$}, "the visitors' page";
like page('/doc/1/intro', $crawler), qr{ 301 /doc/1/wrong$}, "and the crawlers'";
is page('/doc/10/ten', $visitor), 'HIT v1 anonymous', 'and no other document';

for my $id (2 .. 5) {
	edit $id, 'a old brief';
	page("/doc/$id/a", $visitor);
}
edit 2, 'a new slow';
edit 3, 'a new failing';
edit 4, 'a new dead';
edit 5, 'a new deleted';
$application->forget;

ok eventually { page('/doc/2/a', $visitor) eq 'STALE old anonymous' }, 'stale while it is revalidated';
$t->write_file('released', '');
ok eventually { page('/doc/2/a', $visitor) eq 'HIT new anonymous' }, 'then fresh';
is scalar $application->requests(qr{/doc/2}), 1, 'for one request to the application';

for my $id (3, 4) {
	ok eventually { page("/doc/$id/a", $visitor); $application->requests(qr{/doc/$id}) > 1 }, 'refreshing fails';
	like page("/doc/$id/a", $visitor), qr/^(STALE|UPDATING) old anonymous$/, 'and the old page is served';
}
ok eventually { page('/doc/5/a', $visitor) =~ / 404$/ }, 'a deleted document does not stay stale';
