/* Forgetting a request's body, which takes fields that only some builds of nginx have. */

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>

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
