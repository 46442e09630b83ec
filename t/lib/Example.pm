package Example;

# Runs the complete configurations of nginx-conf/ in a test's folder.

use strict;
use warnings;

use Exporter 'import';

use Director ();

our @EXPORT = qw(example);

# The text of an example, for write_file_expand. The pairs that follow its name are literal texts
# to replace, in order: paths and addresses. Each must occur, so that the test follows the example.
sub example {
	my ($name, @replacements) = @_;
	open my $file, '<', "$Director::ROOT/nginx-conf/$name" or die "cannot read $name: $!";
	my $text = do { local $/; <$file> };

	$text =~ s/^load_module .*cache_director.*;$/%%TEST_GLOBALS%%\ndaemon off;/m
		or die "$name does not load the module\n";
	$text =~ s/^worker_processes auto;$/worker_processes 2;/m;
	$text =~ s/^http \{$/http {\n%%TEST_GLOBALS_HTTP%%/m or die "$name has no http block\n";
	while (my ($from, $to) = splice @replacements, 0, 2) {
		$text =~ s/\Q$from\E/$to/g or die "$name no longer says $from\n";
	}
	return $text;
}

1;
