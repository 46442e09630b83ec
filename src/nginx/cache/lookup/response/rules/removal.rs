//! Removes an entry that a dry run has found.

use nginx_sys::*;

use crate::nginx::bits;
use crate::nginx::cache::{Entry, Zone};

impl Entry<'_> {
    /// Makes a zone forget this key's file or cached error, and removes the file. Returns whether
    /// the zone knew the key at all, as it does while a fetch is under way.
    pub fn remove_from(self, zone: Zone) -> bool {
        // SAFETY: the zone is locked while its node changes.
        let forget = |node: &mut ngx_http_file_cache_node_t| unsafe {
            let had_file = bits::node::exists(node) != 0;
            (*(*zone.0).sh).size -= node.fs_size;
            (node.fs_size, node.uniq, node.body_start) = (0, 0, 0);
            bits::node::set_exists(node, 0);
            bits::node::set_error(node, 0);
            had_file
        };
        let had_file = zone.with_node(self.fields().key, forget);
        // The cache loader may not have come to the file yet.
        let is_removed = (had_file == Some(true) || (had_file.is_none() && zone.is_cold()))
            && std::fs::remove_file(self.path_in(zone)).is_ok();
        had_file.is_some() || is_removed
    }
}
