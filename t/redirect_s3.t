#!/usr/bin/perl

# nginx-conf/remote-download.conf, with URLs that botocore signs and a store that checks them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Download;
use Example;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(19);
my $dir = $t->testdir;
my ($python) = grep { -x && !system "$_ -c 'import botocore' 2>/dev/null" } '/usr/bin/python3', need('python3')
	or die "botocore is missing: scripts/test installs it\n";
my @s3 = ($python, "$FindBin::Bin/lib/s3.py");

# Port 8082 has a trusted certificate for the store's name, 8083 an untrusted one, and 8084 a
# trusted one for another name.
my %names = (8082 => 'files.test', 8083 => 'files.test', 8084 => 'other.test');
my $file = 'the file';
$t->write_file('object', $file);
for my $number (sort keys %names) {
	system(need('openssl') . " req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /O=$number "
		. "-addext subjectAltName=DNS:$names{$number} -keyout $dir/$number.key -out $dir/$number.crt 2>/dev/null")
		and die "cannot make a certificate\n";
	$t->write_file("$number.pem", $t->read_file("$number.key") . $t->read_file("$number.crt"));
	$t->run_daemon(@s3, 'serve', port($number), "$dir/$number.pem", "$dir/object");
}
$t->write_file('trusted.crt', $t->read_file('8082.crt') . $t->read_file('8084.crt'));

# A DNS server that answers 127.0.0.1 to every question for an IPv4 address.
my $dns = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . port(8053, udp => 1), Proto => 'udp')
	or die "cannot listen: $!\n";
$t->run_daemon(sub {
	while ($dns->recv(my $query, 512)) {
		my @answer = unpack('n', substr $query, -4) == 1 ? pack 'n3 N n C4', 0xc00c, 1, 1, 60, 4, 127, 0, 0, 1 : ();
		$dns->send(join '', pack('a2 n5', $query, 0x8180, 1, scalar @answer, 0, 0), substr($query, 12), @answer);
	}
});

my %origin = map { $_ => 'https://files.test:' . port($_) } keys %names;
start_application($t, 8081);
$t->write_file_expand('nginx.conf', example('remote-download.conf',
	'allow https://files.example.com' => join(' ', 'allow', values %origin),
	'127.0.0.53' => '127.0.0.1:%%PORT_8053_UDP%%', '127.0.0.1:3000' => '127.0.0.1:8081',
	'/etc/ssl/certs/ca-certificates.crt' => '%%TESTDIR%%/trusted.crt',
	'listen 80;' => 'listen 127.0.0.1:8080; error_log %%TESTDIR%%/error.log notice;'))->run;
$t->waitforsocket('127.0.0.1:' . port($_)) for keys %names;

my @keys = ('plain.pdf', 'a:b/c+d e%f?g', "r\xc3\xa9sum\xc3\xa9/\xe6\xbc\xa2.txt", 'a//b/../c', '%2F&=#;~*');
open my $signer, '-|', @s3, 'sign', $origin{8082}, @keys or die "cannot sign: $!\n";
chomp(my @urls = <$signer>);

is download($urls[$_])->{body}, $file, "signed: $keys[$_]" for 0 .. $#keys;
my $url = $urls[1];
is download($url, headers => ['Authorization: Bearer a', 'Cookie: a=b'])->{body}, $file, "with the client's credentials";
is download($url, headers => ['X-Amz-Acl: private'])->{body}, $file, "with a header meant for the store";
is download($url, method => 'POST', body => 'a=b')->{body}, $file, 'for a POST';
is download($url, method => 'HEAD')->{status}, 200, 'for a HEAD';

for my $change (['%2B', '+'], ['%3A', '%3a'], ['%2F', '/']) {
	my $reply = download($url =~ s/$change->[0]/$change->[1]/r);
	is "$reply->{status} '$reply->{body}'", "403 ''", "the store notices @$change, and its complaint is not shown";
}

is download($url =~ s{^https://[^/]+}{$origin{8083}}r)->{status}, 502, 'an untrusted certificate';
ok logged($t, qr/upstream SSL certificate verify error/), 'is the cause';
is download($url =~ s{^https://[^/]+}{$origin{8084}}r)->{status}, 502, "another name's certificate";
ok logged($t, qr/upstream SSL certificate does not match "files.test"/), 'is the cause';

$file = random_bytes(16 << 20, 'large');
$t->write_file('object', $file);
my $paused = read_head(send_request('/', headers => ["X-Say: X-Accel-Redirect: $url"]));
ok download($url)->{body} eq $file, 'a large file, while another client reads nothing';
ok read_body($paused)->{body} eq $file, 'which then gets it all';
ok !logged($t, qr/buffered to a temporary file/), 'nothing was spooled to disk';
