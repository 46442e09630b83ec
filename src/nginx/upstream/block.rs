//! An `upstream` block, whatever its balancing method, and the servers that it has now.

use nginx_sys::*;

use super::list::{List, RawList};
use super::peer::DOWN;
use crate::nginx::event::socket::Address;
use crate::nginx::{Conf, bytes};

#[derive(Clone, Copy)]
pub struct Upstream(pub(super) *mut ngx_http_upstream_srv_conf_t);

/// One address of a `server` line.
pub struct Server {
    /// As the line spells it.
    pub name: Vec<u8>,
    /// `None` for a name that DNS has given no address.
    pub address: Option<Address>,
    pub is_down: bool,
}

impl Conf {
    /// The `upstream` block of this name, among those read so far.
    pub fn find_upstream(&self, name: &[u8]) -> Option<Upstream> {
        // SAFETY: the upstream module is always there, and its array holds pointers to upstreams.
        // Those that `proxy_pass` implies have no `srv_conf`.
        unsafe {
            let main = *self.blocks().main_conf.add(ngx_http_upstream_module.ctx_index);
            let all = (*main.cast::<ngx_http_upstream_main_conf_t>()).upstreams.as_slice();
            let mut blocks = all.iter().map(|&it| Upstream(it));
            blocks.find(|it| !(*it.0).srv_conf.is_null() && it.name().eq_ignore_ascii_case(name))
        }
    }
}

impl Upstream {
    pub fn name(self) -> &'static [u8] {
        // SAFETY: the upstream lives with the configuration.
        unsafe { bytes((*self.0).host) }
    }

    pub fn has_zone(self) -> bool {
        #[cfg(ngx_feature = "http_upstream_zone")]
        // SAFETY: as in `name`.
        return unsafe { !(*self.0).shm_zone.is_null() };
        #[cfg(not(ngx_feature = "http_upstream_zone"))]
        false
    }

    /// Every server, backups included. For workers: a zone is filled after the configuration is read.
    pub fn servers(self) -> Vec<Server> {
        if self.has_zone() { self.servers_in_zone() } else { self.servers_as_written() }
    }

    /// The `server` lines. Without a zone they never change, and a third-party method may keep no
    /// list of its peers. With `resolve`, a line's address means nothing.
    pub fn servers_as_written(self) -> Vec<Server> {
        // SAFETY: a block has an array of servers, each with `naddrs` addresses.
        unsafe {
            let lines = (*(*self.0).servers).as_slice::<ngx_http_upstream_server_t>();
            let servers = lines.iter().flat_map(|line| {
                (0..line.naddrs).map(|index| *line.addrs.add(index)).map(|it| Server {
                    name: bytes(line.name).into(),
                    address: Some(Address::from_raw(it.sockaddr, it.socklen)),
                    is_down: line.down & DOWN != 0,
                })
            });
            servers.collect()
        }
    }

    fn servers_in_zone(self) -> Vec<Server> {
        let mut servers = Vec::new();
        // SAFETY: the zone module keeps the lists in `peer.data`; each is read under its lock.
        unsafe {
            for list in self.lists() {
                let resolved = list.peers().map(|peer| (peer, true));
                let unresolved = list.unresolved().into_iter().map(|peer| (peer, false));
                servers.extend(resolved.chain(unresolved).map(|(peer, is_resolved)| Server {
                    name: bytes((*peer).server).into(),
                    address:
                        is_resolved.then(|| Address::from_raw((*peer).sockaddr, (*peer).socklen)),
                    is_down: (*peer).down & DOWN != 0,
                }));
            }
        }
        servers
    }

    /// The primary list and then the backups, each locked until it is dropped.
    ///
    /// # Safety
    /// The round robin module must have built the lists.
    #[inline]
    pub(super) unsafe fn lists(self) -> impl Iterator<Item = List> {
        // SAFETY: the caller vouches for the lists, whose link never changes.
        unsafe {
            let primary = (*self.0).peer.data.cast::<RawList>();
            [primary, (*primary).next]
                .into_iter()
                .filter(|it| !it.is_null())
                .map(|it| List::lock(it))
        }
    }
}
