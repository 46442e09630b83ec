//! One cache's member of the `Cache-Status` list (RFC 9211).

use percent_encoding::{CONTROLS, percent_encode};
use sfv::{Integer, ItemSerializer, RefBareItem, StringRef, TokenRef, key_ref, token_ref};

/// Why a request went towards the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Miss,
    Stale,
}

/// What is `None` is left out, and a member without `forward` is a hit.
#[derive(Debug, Default)]
pub struct Member {
    pub forward: Option<Forward>,
    pub forward_status: Option<u16>,
    pub ttl: Option<i64>,
    pub stored: Option<bool>,
    pub collapsed: Option<bool>,
    /// Words such as `disk=d1`.
    pub detail: Vec<u8>,
}

impl Member {
    pub fn add_detail(&mut self, name: &str, value: &[u8]) {
        let space: &[u8] = if self.detail.is_empty() { b"" } else { b" " };
        self.detail.extend([space, name.as_bytes(), b"=", value].into_iter().flatten());
    }

    /// A string can hold only printable ASCII, so any other byte is percent-encoded.
    pub fn serialize(&self, name: &[u8]) -> String {
        let [name, detail] =
            [name, &self.detail].map(|it| std::borrow::Cow::from(percent_encode(it, CONTROLS)));
        let string = |text| RefBareItem::from(StringRef::from_str(text).expect("printable ASCII"));
        let forward = self.forward.map(|forward| match forward {
            Forward::Bypass => const { token_ref("bypass") },
            Forward::Method => const { token_ref("method") },
            Forward::UriMiss => const { token_ref("uri-miss") },
            Forward::VaryMiss => const { token_ref("vary-miss") },
            Forward::Miss => const { token_ref("miss") },
            Forward::Stale => const { token_ref("stale") },
        });
        let ttl = self.ttl.and_then(|ttl| Integer::try_from(ttl).ok());
        let parameters = [
            (const { key_ref("hit") }, forward.is_none().then_some(true.into())),
            (const { key_ref("fwd") }, forward.map(Into::into)),
            (const { key_ref("fwd-status") }, self.forward_status.map(Into::into)),
            (const { key_ref("ttl") }, ttl.map(Into::into)),
            (const { key_ref("stored") }, self.stored.map(Into::into)),
            (const { key_ref("collapsed") }, self.collapsed.map(Into::into)),
            (const { key_ref("detail") }, (!detail.is_empty()).then(|| string(&detail))),
        ];
        ItemSerializer::new()
            .bare_item(TokenRef::from_str(&name).map_or_else(|_| string(&name), Into::into))
            .parameters(parameters.into_iter().filter_map(|(key, value)| Some((key, value?))))
            .finish()
    }
}
