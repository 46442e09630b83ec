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

impl Forward {
    /// The most exact reason for a miss.
    pub fn miss(was_purged: bool, has_other_variant: bool) -> Self {
        match (was_purged, has_other_variant) {
            (true, _) => Self::Miss,
            (false, true) => Self::VaryMiss,
            (false, false) => Self::UriMiss,
        }
    }
}

/// What a cache lookup ended with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Fresh,
    ServedStale,
    Expired,
    Nothing,
    Bypassed,
}

/// A parameter that is `None` is left out, and a member without `forward` is a hit.
#[derive(Debug, Default)]
pub struct StatusMember {
    pub forward: Option<Forward>,
    pub forward_status: Option<u16>,
    pub ttl: Option<i64>,
    pub stored: Option<bool>,
    pub collapsed: Option<bool>,
    /// Pairs such as `disk=d1`, separated by spaces.
    pub detail: Vec<u8>,
}

impl StatusMember {
    /// Sets `forward` and `collapsed`, given `forward_status`. `miss` is the reason to give for a
    /// miss, and `has_waited` whether the request waited for another's cache lock.
    pub fn set_lookup(&mut self, found: Found, miss: Forward, has_waited: bool) {
        self.forward = match found {
            Found::Fresh if has_waited => Some(miss),
            // A stale entry is a hit, unless it is served in place of an error from the origin.
            Found::Fresh | Found::ServedStale => self.forward_status.map(|_| Forward::Stale),
            Found::Expired => Some(Forward::Stale),
            Found::Nothing => Some(miss),
            Found::Bypassed => Some(Forward::Bypass),
        };
        self.collapsed = (has_waited && self.forward.is_some()).then_some(found == Found::Fresh);
    }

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
