//! A balancing method. It only chooses: nginx's round robin module still builds the lists, counts
//! failures and keeps TLS sessions, so `zone`, `resolve`, `keepalive` and `sticky` work as usual.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;

use nginx_sys::*;

use super::list::{List, RawList, RawPeer};
use super::{Peer, Upstream};
use crate::nginx::core::panic::guard;
use crate::nginx::{Conf, ConfResult, Failed, Feature, Request, Result, Status, StatusExt};

/// What `ngx_http_upstream_get_round_robin_peer` returns when no peer is left.
const BUSY: Status = Status(-3);

unsafe extern "C" {
    fn cache_director_take_peer(
        pc: *mut ngx_peer_connection_t,
        stock: *mut ngx_http_upstream_rr_peer_data_t,
        list: *mut RawList,
        peer: *mut RawPeer,
    );
    fn cache_director_sticky_peer(
        pc: *mut ngx_peer_connection_t,
        list: *mut RawList,
    ) -> *mut RawPeer;
}

pub trait Method: Sized + 'static {
    /// The feature whose settings for the `upstream` block hold the method.
    type Owner: Feature<Server = Option<&'static Balanced<Self>>>;
    /// What is worked out from a list of peers, again whenever that changes.
    type Plan;
    /// What a request remembers from one try to the next.
    type Tries: 'static;

    fn plan(&self, peers: &[Peer], is_backup: bool) -> Self::Plan;

    fn begin(&self, request: &Request) -> Result<Self::Tries>;

    /// An index into the tier's peers. After `None` for the primary tier, the backups are offered.
    fn choose(&self, tries: &mut Self::Tries, tier: &Tier<Self::Plan>) -> Option<usize>;

    /// A peer that had failed has answered.
    fn recovered(&self, peer: &Peer);
}

/// The primary peers or the backups, while their list is locked.
pub struct Tier<'a, P> {
    pub plan: &'a P,
    pub peers: &'a [Peer],
    pub is_backup: bool,
    /// An upstream's only peer never counts as failed, and nginx may retry it.
    pub is_single: bool,
    /// The peer that `sticky` asks for.
    pub sticky: Option<usize>,
}

/// A worker's copy of one list.
struct Roster<P> {
    generation: usize,
    peers: Vec<Peer>,
    plan: P,
}

/// An upstream and its method.
pub struct Balanced<M: Method> {
    pub method: M,
    pub upstream: Upstream,
    is_started: Cell<bool>,
    rosters: [RefCell<Option<Roster<M::Plan>>>; 2],
}

/// What nginx passes to each callback. Its own callbacks see the first field alone.
#[repr(C)]
struct PeerData<M: Method> {
    stock: ngx_http_upstream_rr_peer_data_t,
    balanced: &'static Balanced<M>,
    tries: M::Tries,
}

impl Conf {
    /// Sets the method of the `upstream` block being read. `None` if a directive has already set
    /// one, or has wrapped the default one, as `sticky` does and `keepalive` did before nginx 1.30.
    pub fn set_method<M: Method>(&mut self, method: M) -> ConfResult<Option<&'static Balanced<M>>> {
        // SAFETY: inside an `upstream` block, these settings are the upstream.
        let (upstream, start) = unsafe {
            let raw = *self.blocks().srv_conf.add(ngx_http_upstream_module.ctx_index);
            let raw = raw.cast::<ngx_http_upstream_srv_conf_t>();
            (Upstream(raw), &mut (*raw).peer.init_upstream)
        };
        if start.replace(start_upstream::<M>).is_some() {
            return Ok(None);
        }
        let (is_started, rosters) = Default::default();
        let balanced = self.keep(Balanced { method, upstream, is_started, rosters })?;
        *self.server::<M::Owner>() = Some(balanced);
        Ok(Some(balanced))
    }
}

impl<M: Method> Balanced<M> {
    /// In `Feature::parsed`, whether a later directive has set another method.
    pub fn is_replaced(&self) -> bool {
        !self.is_started.get()
    }

    /// Shows the primary tier and then the backups. For workers only.
    pub fn inspect(&self, mut visit: impl FnMut(&Tier<M::Plan>)) {
        self.find_in_tiers(|_, tier| {
            visit(&tier);
            None::<()>
        });
    }

    #[inline]
    fn find_in_tiers<T>(
        &self,
        mut visit: impl FnMut(&List, Tier<M::Plan>) -> Option<T>,
    ) -> Option<T> {
        // SAFETY: `start_upstream` had the round robin module build the lists.
        let lists = unsafe { self.upstream.lists() };
        lists.zip(&self.rosters).zip([false, true]).find_map(|((list, roster), is_backup)| {
            let (generation, mut roster) = (list.generation(), roster.borrow_mut());
            roster.take_if(|it| it.generation != generation);
            let Roster { peers, plan, .. } = roster.get_or_insert_with(|| {
                let peers: Vec<_> = list.peers().map(Peer).collect();
                Roster { generation, plan: self.method.plan(&peers, is_backup), peers }
            });
            visit(&list, Tier { plan, peers, is_backup, is_single: list.is_single(), sticky: None })
        })
    }

    /// # Safety
    /// The upstream must be alive, and be one that `set_method` was called in.
    unsafe fn of(upstream: *mut ngx_http_upstream_srv_conf_t) -> Result<&'static Self> {
        use crate::nginx::core::module::Registered;
        // SAFETY: the slot's index names the value that the module created.
        unsafe {
            let settings = *(*upstream).srv_conf.add(M::Owner::slot().position());
            (*settings.cast::<Option<&'static Self>>()).ok_or(Failed)
        }
    }
}

unsafe extern "C" fn start_upstream<M: Method>(
    cf: *mut ngx_conf_t,
    upstream: *mut ngx_http_upstream_srv_conf_t,
) -> ngx_int_t {
    // SAFETY: nginx passes its live parser and the upstream that `set_method` changed.
    let started = unsafe {
        Status(ngx_http_upstream_init_round_robin(cf, upstream)).ok().and_then(|()| {
            (*upstream).peer.init = Some(start_request::<M>);
            Balanced::<M>::of(upstream).map(|balanced| balanced.is_started.set(true))
        })
    };
    started.map_or(Status::NGX_ERROR, |()| Status::NGX_OK).0
}

unsafe extern "C" fn start_request<M: Method>(
    r: *mut ngx_http_request_t,
    upstream: *mut ngx_http_upstream_srv_conf_t,
) -> ngx_int_t {
    // SAFETY: nginx passes a live request that has an upstream, and the data is in its pool. The
    // round robin module fills the structure that `data` already points to.
    let started = guard(Err(Failed), || unsafe {
        let (request, balanced) = (Request::from_raw(r), Balanced::<M>::of(upstream)?);
        let tries = balanced.method.begin(request)?;
        let data = request.pool().place(PeerData { stock: std::mem::zeroed(), balanced, tries })?;
        let pc = &raw mut (*(*r).upstream).peer;
        (*pc).data = std::ptr::from_mut(data).cast();
        Status(ngx_http_upstream_init_round_robin_peer(r, upstream)).ok()?;
        (*pc).get = Some(get_peer::<M>);
        (*pc).free = Some(free_peer::<M>);
        Ok(())
    });
    started.map_or(Status::NGX_ERROR, |()| Status::NGX_OK).0
}

unsafe extern "C" fn get_peer<M: Method>(
    pc: *mut ngx_peer_connection_t,
    data: *mut c_void,
) -> ngx_int_t {
    // SAFETY: `data` is as `start_request` made it, and a peer is taken under its list's lock.
    guard(Status::NGX_ERROR.0, || unsafe {
        let PeerData { stock, balanced, tries } = &mut *data.cast::<PeerData<M>>();
        let taken = balanced.find_in_tiers(|list, mut tier| {
            let sticky = cache_director_sticky_peer(pc, list.0);
            if !sticky.is_null() {
                tier.sticky = tier.peers.iter().position(|peer| peer.0 == sticky);
            }
            let peer = &tier.peers[balanced.method.choose(tries, &tier)?];
            cache_director_take_peer(pc, stock, list.0, peer.0);
            Some(Status::NGX_OK)
        });
        if taken.is_none() {
            (*pc).name = &raw mut (*balanced.upstream.0).host;
        }
        taken.unwrap_or(BUSY).0
    })
}

unsafe extern "C" fn free_peer<M: Method>(
    pc: *mut ngx_peer_connection_t,
    data: *mut c_void,
    state: ngx_uint_t,
) {
    // SAFETY: `data` is as `get_peer` left it, and holds its peer until the stock callback ends.
    // The glance at `fails` without the lock only spares healthy peers from taking it.
    unsafe {
        guard((), || {
            let PeerData { stock, balanced, .. } = &*data.cast::<PeerData<M>>();
            let has_answered = state & NGX_PEER_FAILED as ngx_uint_t == 0;
            if has_answered && (&raw const (*stock.current).fails).read_volatile() != 0 {
                let (_list, peer) = (List::lock(stock.peers), Peer(stock.current));
                if peer.is_under_test() {
                    balanced.method.recovered(&peer);
                }
            }
        });
        ngx_http_upstream_free_round_robin_peer(pc, data, state);
    }
}
