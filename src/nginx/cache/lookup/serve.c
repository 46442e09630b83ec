/* A test of bit fields that only newer versions of nginx have. */

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>
#include <nginx.h>

unsigned
cache_director_is_marked_uncacheable(const ngx_http_upstream_headers_in_t *parsed)
{
#if (nginx_version >= 1023000)
    return parsed->no_cache || parsed->expired;
#else
    return 0;
#endif
}
