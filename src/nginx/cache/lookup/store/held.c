/* What nginx does when a thread has finished with a request, for a wait that is the module's own. */

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>
#include <nginx.h>

void
cache_director_resume_after_thread(ngx_http_request_t *r)
{
    ngx_connection_t  *c = r->connection;
    ngx_uint_t         is_over = r->done;

#if (nginx_version >= 1025004)
    is_over |= r->main->terminated;
#endif

    ngx_http_set_log_request(c->log, r);

    r->main->blocked--;
    r->aio = 0;

#if (NGX_HTTP_V2)
    if (r->stream) {
        c->write->ready = 1;
        c->write->active = 0;
    }
#endif

    if (is_over) {
        c->write->handler(c->write);
        return;
    }

    r->write_event_handler(r);
    ngx_http_run_posted_requests(c);
}
