# The make rules for `config`. They run cargo only when a file has changed, so that
# "sudo make install" needs no Rust.

cache_director_source=$(cd "$ngx_addon_dir" && pwd)
cache_director_objs=$(cd "$NGX_OBJS" && pwd)
cache_director_target=${CARGO_TARGET_DIR:-$cache_director_objs/cache-director}
cache_director_file=ngx_http_cache_director_module.so
cache_director_inputs=$(cd "$cache_director_source" &&
    find "$PWD/Cargo.toml" "$PWD/Cargo.lock" "$PWD/build.rs" "$PWD/src" -type f | tr '\n' ' ')

case $NGX_MODULES_PATH in
/*) cache_director_folder=$NGX_MODULES_PATH ;;
*) cache_director_folder=${NGX_PREFIX:-/usr/local/nginx}/${NGX_MODULES_PATH:-modules} ;;
esac

# A module is renamed into place, since overwriting it would crash an nginx that has it loaded.
cat <<END >>"$NGX_MAKEFILE"

modules:	$NGX_OBJS/$cache_director_file

$NGX_OBJS/$cache_director_file:	$NGX_MAKEFILE $cache_director_inputs
	MAKEFLAGS= NGINX_SOURCE_DIR='$PWD' NGINX_BUILD_DIR='$cache_director_objs' \\
		'${CARGO:-cargo}' rustc --manifest-path '$cache_director_source/Cargo.toml' \\
		--target-dir '$cache_director_target' \\
		--locked --release --lib --features nginx --crate-type cdylib
	cp '$cache_director_target/release/libcache_director.so' \$@.new
	mv \$@.new \$@

install:	install-cache-director

install-cache-director:	$NGX_OBJS/$cache_director_file
	mkdir -p '\$(DESTDIR)$cache_director_folder'
	cp $NGX_OBJS/$cache_director_file '\$(DESTDIR)$cache_director_folder/$cache_director_file.new'
	cd '\$(DESTDIR)$cache_director_folder' && mv $cache_director_file.new $cache_director_file

END
