package Manual;

# Runs the manual's own blocks and commands in a test's folder.

use strict;
use warnings;

use Exporter 'import';
use Test::More ();

use Director qw(eventually);

our @EXPORT = qw(blocks localized shell run_console);

# The fenced blocks of a page in this language.
sub blocks {
	my ($page, $language) = @_;
	open my $file, '<:encoding(UTF-8)', "$Director::ROOT/$page" or die "cannot read $page: $!\n";
	my $text = do { local $/ = undef; <$file> };
	close $file;
	my @blocks = $text =~ /^```$language\n(.*?)^```/msg;
	return @blocks;
}

# The text with each key of the table replaced by its value, the longest first.
sub localized {
	my ($text, $table) = @_;
	my $any = join '|', map { quotemeta } sort { length $b <=> length $a } keys %$table;
	return $text =~ s/($any)/$table->{$1}/gr;
}

# What a command prints. It reaches no proxy, and `sudo` is dropped.
sub shell {
	my ($command) = @_;
	local $ENV{no_proxy} = '*';
	open my $output, '-|', 'bash', '-ec', 'exec 2>&1; ' . $command =~ s/\bsudo //gr or die "cannot run bash: $!\n";
	my $text = do { local $/ = undef; <$output> };
	close $output or $text .= "(failed)\n";
	return $text =~ s/\r//gr;
}

# One test for each "$ command" of a console block: it prints what follows it, where an ellipsis is any
# text. A command that reads the status is repeated, as its reader would do.
sub run_console {
	my ($block, $table) = @_;
	for my $step (split /^\$ /m, $block) {
		my ($command, $expected) = $step =~ /\A(.+)\n((?s:.*))/ or next;
		my $pattern = join '.*', map { quotemeta } split /\x{2026}/, $expected, -1;
		my $output;
		my $is_right = sub { ($output = shell(localized($command, $table))) =~ /\A$pattern\z/ };
		my $passed = $command =~ /status\b/ ? eventually { $is_right->() } : $is_right->();
		Test::More::ok($passed, $command) or Test::More::diag($output);
	}
	return;
}

1;
