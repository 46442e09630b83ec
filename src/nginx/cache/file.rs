//! What a zone holds for a key, read without counting as a use.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use nginx_sys::*;

use crate::nginx::bits;
use crate::nginx::cache::{Entry, Zone};
use crate::policy::lookup::{PurgeSeq, Times};

/// The header's offsets have 16 bits.
pub const MAX_HEAD: u64 = 1 << 16;

/// A key's record in a `keys_zone`.
#[derive(Clone, Copy, Default)]
pub struct Node {
    pub has_file: bool,
    pub is_in_use: bool,
    pub uses: u64,
    /// The status of an error that is cached without a file, and the Unix second that ends it.
    pub error: Option<(u16, u64)>,
}

/// The head of a cache file.
pub struct Stored {
    pub seq: PurgeSeq,
    /// The last Unix second in which it is fresh.
    pub fresh_until: u64,
    pub vary: Vec<u8>,
    pub times: Option<Times>,
    /// The response's header, as the origin sent it.
    pub head: Vec<u8>,
}

impl Node {
    fn of(node: &ngx_http_file_cache_node_t) -> Self {
        // SAFETY: the node is alive.
        let [exists, count, uses, error] =
            [bits::node::exists, bits::node::count, bits::node::uses, bits::node::error]
                .map(|field| unsafe { field(node) });
        let error = (error != 0 && node.valid_sec >= ngx_time())
            .then_some((error as u16, node.valid_sec as u64));
        Self { has_file: exists != 0, is_in_use: count != 0, uses: uses.into(), error }
    }
}

/// As much of a cache file as its head can take up. It blocks.
pub fn read_start(file: File) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    file.take(MAX_HEAD).read_to_end(&mut start).map(|_| start)
}

impl Entry<'_> {
    /// The record of this entry's key in any zone. It touches no disk.
    pub fn node_in(self, zone: Zone) -> Node {
        zone.with_node(self.fields().key, |node| Node::of(node)).unwrap_or_default()
    }

    /// Where this entry's file would be in a zone.
    pub fn path_in(self, zone: Zone) -> PathBuf {
        zone.path_of(self.fields().key)
    }

    /// Reads the head of this entry's file in a zone. It blocks as nginx's own `open` does.
    pub fn read_in(self, zone: Zone) -> io::Result<Stored> {
        self.parse_stored(&read_start(File::open(self.path_in(zone))?)?)
    }

    /// Takes apart the first bytes of this entry's file.
    pub fn parse_stored(self, start: &[u8]) -> io::Result<Stored> {
        let damaged = || io::Error::other("it is not a cache file of this key");
        let fixed = start.get(..size_of::<ngx_http_file_cache_header_t>()).ok_or_else(damaged)?;
        // SAFETY: there are enough bytes, and any bytes are a valid header.
        let header =
            unsafe { fixed.as_ptr().cast::<ngx_http_file_cache_header_t>().read_unaligned() };
        let is_ours = header.version == NGX_HTTP_CACHE_VERSION as ngx_uint_t
            && header.crc32 == self.fingerprint();
        let head = start.get(header.header_start.into()..header.body_start.into());
        Ok(Stored {
            head: head.filter(|_| is_ours).ok_or_else(damaged)?.to_vec(),
            vary: header.vary.get(..header.vary_len.into()).ok_or_else(damaged)?.to_vec(),
            times: super::marks::read(start).times,
            seq: PurgeSeq::from_date(header.date),
            fresh_until: header.valid_sec.max(0) as u64,
        })
    }
}
