/* Changes to several bit fields at once, and to fields that only some builds of nginx have. */

#include <stdbool.h>

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>
#include <nginx.h>

/* Gives a variable a value that nginx will not cache. */
void
cache_director_set_value(ngx_http_variable_value_t *v, u_char *text, size_t length, bool is_found)
{
    v->data = text;
    v->len = length;
    v->valid = is_found;
    v->not_found = !is_found;
    v->no_cacheable = 1;
}

/* `none` is a zeroed body. The old one is left as it is, since a parent request may share it. */
void
cache_director_forget_body(ngx_http_request_t *r, ngx_http_request_body_t *none)
{
#if (NGX_HTTP_V2)
    if (r == r->main && r->stream) {
        r->stream->skip_data = 1;
    }
#endif

    r->request_body = none;
    r->headers_in.content_length = NULL;
    r->headers_in.content_length_n = -1;
    r->headers_in.chunked = 0;
}

void
cache_director_keep_reading_body(ngx_http_request_t *r)
{
#if (NGX_HTTP_V2)
    if (r->reading_body && r->stream) {
        r->stream->skip_data = 0;
    }
#endif
}

/* Has FastCGI, uwsgi and SCGI link the lines of one name anew, after the list has been copied. */
void
cache_director_unlink_lines(ngx_http_headers_in_t *headers_in)
{
#if (nginx_version >= 1023000)
    headers_in->multi = 0;
    headers_in->multi_linked = 0;
#endif
}

/* Whether the next regular expression must leave the array of captures alone. */
unsigned
cache_director_swap_realloc_captures(ngx_http_request_t *r, unsigned value)
{
#if (NGX_PCRE)
    unsigned  before = r->realloc_captures;

    r->realloc_captures = value;
    return before;
#else
    return 0;
#endif
}
