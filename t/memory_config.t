#!/usr/bin/perl

# Bad uses of cache_memory_zone and cache_memory fail `nginx -t`.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";
use Director;
use Test::Nginx;
use Test::More;

my $t = new_test()->plan(12);
$t->write_file('error.log', '');

refuses($t, "cache_memory_zone $_->[0];", $_->[1]) for
	['hot', 'use NAME:SIZE'],
	[':1m', 'use NAME:SIZE'],
	['off:1m', 'a name other than off'],
	['hot:31k', 'use 32k to 1024g'],
	['hot:1m max_entry=0', 'invalid max_entry'],
	['hot:1m max_entry=513k', 'up to half the zone'],
	['hot:1g max_entry=33m', 'up to 32m'],
	['hot:1m entry=1k', 'use max_entry='],
	['hot:1m; cache_memory_zone hot:2m', 'duplicate memory zone "hot"'];
refuses($t, 'server { cache_memory hot; }', 'unknown memory zone "hot", declare it');
refuses($t, 'cache_memory off; cache_memory hot;', 'directive is duplicate');
like(check_config($t, 'server { listen 127.0.0.1:8080; cache_memory hot; } cache_memory_zone hot:32k;'),
	qr/test[ ]is[ ]successful/x, 'a zone may be declared after its use');
