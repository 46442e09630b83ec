package Download;

# An application for tests of remote redirects. It answers with whatever headers the test asks for.

use strict;
use warnings;

use Exporter 'import';

use Director;
use Origin;

our @EXPORT = qw(start_application download);

sub start_application {
	my ($t, $number) = @_;
	return Origin->start($t, $number, sub {
		my ($request) = @_;
		if ($request->{headers}{'transfer-encoding'}) {
			local $/ = "0\r\n\r\n";
			readline $request->{socket};
		}
		return reply(200, [$request->{head} =~ /^X-Say: (.*)\r$/mgi], 'from the application');
	});
}

# Has the application redirect to this URL. Options: at (the client's target), say (more lines for
# the application to send), and those of `fetch`.
sub download {
	my ($url, %option) = @_;
	my @said = map { "X-Say: $_" } "X-Accel-Redirect: $url", @{ $option{say} // [] };
	return fetch($option{at} // '/', %option, headers => [@said, @{ $option{headers} // [] }]);
}

1;
