/* The parts of taking a peer that depend on nginx's version and on how it was built. */

#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>


/* Leaves everything as ngx_http_upstream_free_round_robin_peer() expects to find it. */
void
cache_director_take_peer(ngx_peer_connection_t *pc, ngx_http_upstream_rr_peer_data_t *rrp,
    ngx_http_upstream_rr_peers_t *list, ngx_http_upstream_rr_peer_t *peer)
{
    rrp->peers = list;
    rrp->current = peer;
    peer->conns++;
#ifdef ngx_http_upstream_rr_peer_ref
    ngx_http_upstream_rr_peer_ref(list, peer);
#endif

    /* A failed peer gets one request in each fail_timeout, which tests it. */
    if (ngx_time() - peer->checked > peer->fail_timeout) {
        peer->checked = ngx_time();
    }

    pc->cached = 0;
    pc->connection = NULL;
    pc->name = &peer->name;
    pc->sockaddr = peer->sockaddr;
    pc->socklen = peer->socklen;
#if (NGX_HTTP_UPSTREAM_SID)
    pc->sid = &peer->sid;
#endif
}


/* The peer of this list that "sticky" asks for, or NULL. */
ngx_http_upstream_rr_peer_t *
cache_director_sticky_peer(ngx_peer_connection_t *pc, ngx_http_upstream_rr_peers_t *list)
{
#if (NGX_HTTP_UPSTREAM_SID)
    ngx_http_upstream_rr_peer_t  *peer;

    for (peer = pc->hint ? list->peer : NULL; peer; peer = peer->next) {
        if (ngx_memn2cmp(peer->sid.data, pc->hint->data, peer->sid.len, pc->hint->len) == 0) {
            return peer;
        }
    }
#endif

    return NULL;
}
