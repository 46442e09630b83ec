package Director;

# What every test of the module needs. Load it before Test::Nginx: it chooses that library, finds
# nginx, and has every configuration load the module.

use strict;
use warnings;

use Cwd 'abs_path';
use Exporter 'import';
use File::Basename 'dirname';
use IO::Socket::INET;
use Scalar::Util ();
use Test::More ();
use Time::HiRes qw(sleep time);

our @EXPORT = qw(new_test need fetch send_request read_head read_body eventually check_config
	refuses logged expect_alerts reload_and_wait workers make_certificate random_bytes);
our $ROOT;

sub which {
	my ($name) = @_;
	return (grep { -f && -x } map { "$_/$name" } split(/:/, $ENV{PATH}), '/usr/sbin')[0];
}

BEGIN {
	$ROOT = abs_path(dirname(__FILE__) . '/../..');
	if (my $checkout = $ENV{NGINX_TESTS}) {
		-f "$checkout/lib/Test/Nginx.pm" or die "NGINX_TESTS=$checkout is not nginx-tests\n";
		unshift @INC, "$checkout/lib";
	}
	$ENV{TEST_NGINX_BINARY} //= which('nginx') // die "nginx is missing: run scripts/test\n";
	$ENV{TEST_NGINX_MODULES} //= '/usr/lib/nginx/modules';
	my $module = $ENV{CACHE_DIRECTOR_MODULE}
		//= "$ROOT/target/module/ngx_http_cache_director_module.so";
	-f $module or die "$module is missing: run scripts/build\n";
	$ENV{TEST_NGINX_GLOBALS} .= "load_module $module;\n";
}

use Test::Nginx;

my @tests;

# A Test::Nginx whose folder the workers can enter: under root they run as nobody.
sub new_test {
	my $t = Test::Nginx->new;
	chmod 0755, $t->testdir;
	Scalar::Util::weaken($tests[@tests] = $t);
	return $t;
}

# A test that a named sub refers to would make its last checks after Test::More has finished.
END {
	for my $t (grep { defined } @tests) {
		$t->DESTROY;
		bless $t, 'Director::Ended';
	}
}

# The path of a program that the test cannot do without.
sub need {
	my ($name) = @_;
	return which($name) // die "$name is missing: scripts/test installs it\n";
}

# Sends one HTTP/1.1 request. Options: method, headers (a list of lines), host, body, port (8080),
# and seconds (how long to wait for the head, and again for the body).
sub send_request {
	my ($target, %option) = @_;
	my $socket = IO::Socket::INET->new('127.0.0.1:' . port($option{port} // 8080))
		or die "cannot connect: $!\n";
	my @lines = (($option{method} // 'GET') . " $target HTTP/1.1",
		'Host: ' . ($option{host} // 'localhost'), 'Connection: close', @{ $option{headers} // [] });
	push @lines, 'Content-Length: ' . length $option{body} if defined $option{body};
	local $SIG{PIPE} = 'IGNORE';
	print $socket join("\r\n", @lines, '', $option{body} // '');
	return { socket => $socket, seconds => $option{seconds},
		head_only => ($option{method} // '') eq 'HEAD' };
}

sub within {
	my ($seconds, $code) = @_;
	local $SIG{ALRM} = sub { die "no answer in $seconds s\n" };
	alarm $seconds;
	my $result = $code->();
	alarm 0;
	return $result;
}

# Adds `status` (0 if the connection closed first), `head` and `headers`: lower-case names, with
# repeated lines joined by newlines.
sub read_head {
	my ($reply) = @_;
	return $reply if defined $reply->{status};
	local $/ = "\r\n\r\n";
	$reply->{head} = within($reply->{seconds} // 60, sub { readline $reply->{socket} }) // '';
	$reply->{status} = ($reply->{head} =~ m{^HTTP/1\.\d (\d+)})[0] // 0;
	my %lines;
	push @{ $lines{lc $1} }, $2 while $reply->{head} =~ /\n([^:\r\n]+): *([^\r\n]*)/g;
	$reply->{headers} = { map { $_ => join "\n", @{ $lines{$_} } } keys %lines };
	return $reply;
}

# Adds `body`, and `complete`: whether all of it came, by its length or its last chunk.
sub read_body {
	my $reply = read_head(shift);
	local $/;
	my $body = ($reply->{body} // '')
		. (within($reply->{seconds} // 120, sub { readline $reply->{socket} }) // '');
	close delete $reply->{socket};

	if (($reply->{headers}{'transfer-encoding'} // '') eq 'chunked') {
		my $chunks = $body;
		($body, $reply->{complete}) = ('', scalar $chunks =~ /(^|\r\n)0\r\n\r\n\z/);
		while ($chunks =~ /\G([0-9a-f]+)\r\n/gci) {
			$body .= substr $chunks, pos $chunks, hex $1;
			pos($chunks) += hex($1) + 2;
		}
	} else {
		my $length = $reply->{head_only} ? 0 : $reply->{headers}{'content-length'};
		$reply->{complete} = $reply->{status} && length $body == ($length // length $body);
	}
	$reply->{body} = $body;
	return $reply;
}

sub fetch { read_body(send_request(@_)) }

# Polls until the code returns something true, and returns that. After 20 s or `$seconds` it returns
# false, or dies if the caller ignores the result: a wait never runs out unnoticed.
sub eventually(&;$) {
	my ($code, $seconds) = @_;
	my $deadline = time + ($seconds // 20);
	while (time < $deadline) {
		my $result = $code->();
		return $result if $result;
		sleep 0.02;
	}
	return '' if defined wantarray;
	my (undef, $file, $line) = caller;
	die "a wait ran out at $file line $line\n";
}

# What `nginx -t` says of an http block with this content.
sub check_config {
	my ($t, $http) = @_;
	$t->write_file_expand('check.conf',
		"%%TEST_GLOBALS%%\nevents {}\nhttp {\n%%TEST_GLOBALS_HTTP%%\n$http\n}\n");
	# The check leaves a pid file, which nginx-tests would take for a running nginx's.
	$t->write_file('check.conf', $t->read_file('check.conf') =~ s/nginx\.pid/check.pid/r);
	my $dir = $t->testdir;
	return scalar `$Test::Nginx::NGINX -t -p $dir/ -c check.conf -e $dir/check.log 2>&1`;
}

# One test: `nginx -t` fails with this message, a file and a line.
sub refuses {
	my ($t, $http, $message, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	Test::More::like(check_config($t, $http),
		qr/\[emerg\].*$message.* in \S+:\d+\n(?s:.*)test failed/, $name // "refuses $http");
}

# The lines of the error log that match, above debug level.
sub logged {
	my ($t, $pattern) = @_;
	return grep { /$pattern/ && !/\[debug\]/ } split /^/, $t->read_file('error.log');
}

# Stops nginx and strikes from its log the alerts that the test provoked; returns their number.
sub expect_alerts {
	my ($t, $pattern) = @_;
	my @lines = split /^/, $t->stop->read_file('error.log');
	my @kept = grep { !/\[alert\].*$pattern/ } @lines;
	$t->write_file('error.log', join '', @kept);
	return @lines - @kept;
}

# The process ids of the workers that take new requests.
sub workers {
	my $master = $_[0]->read_file('nginx.pid') + 0;
	return `ps -o pid=,args= --ppid $master` =~ /^ *(\d+) nginx: worker process *$/gm;
}

sub reload_and_wait {
	my ($t) = @_;
	eventually { my @now = workers($t); scalar @now };
	my %old = map { $_ => 1 } workers($t);
	$t->reload;
	eventually { my @now = workers($t); @now && !grep { $old{$_} } @now } or die "no reload\n";
}

# Writes a self-signed site.crt for localhost, and its site.key.
sub make_certificate {
	my $dir = $_[0]->testdir;
	system(need('openssl') . ' req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost'
		. " -keyout $dir/site.key -out $dir/site.crt 2>/dev/null") == 0 or die "no certificate\n";
}

# Bytes that depend on the seed alone, and in which no stretch repeats.
sub random_bytes {
	my ($length, $seed) = @_;
	require Digest::SHA;
	my $block = join '', map { Digest::SHA::sha512("$seed $_") } 1 .. 64;
	my $bytes = join '', map { $block ^ (Digest::SHA::sha512("$seed/$_") x 64) } 0 .. $length >> 12;
	return substr $bytes, 0, $length;
}

1;
