//! A location that is checked against purges, and the names under which its entries are checked.
//!
//! `policy::purge::plan` lists the names. This file computes them for a request, both for a real
//! one that has found an entry and for the dry run of a PURGE, so the two cannot disagree.

use std::borrow::Cow;
use std::ptr;

use smallvec::SmallVec;

use super::zone::RevisionZone;
use crate::nginx::core::conf::{Arg, SourcePos};
use crate::nginx::http::server::LocationBlock;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::{Conf, ConfResult, Request, Result};
use crate::policy::purge::cache_key::{KeyPath, KeyShape};
use crate::policy::purge::key::{PurgeKey, split};
use crate::policy::purge::url::{is_normal_query, normalize, split_query, with_query};

/// One `cache_revision` directive.
pub struct RevisionConf {
    pub zone: &'static RevisionZone,
    pub key: ComplexValue,
    /// Whether `key` differs from the default, `$host$uri$is_args$args`.
    pub has_custom_key: bool,
    pub place: SourcePos,
}

/// A location that has both a cache and `cache_revision`.
pub struct CachedLocation {
    pub revision: &'static RevisionConf,
    pub block: LocationBlock,
    pub naming: Naming,
}

/// A location's `KeyShape`, compiled.
#[derive(Clone, Copy)]
pub enum Naming {
    /// nginx's default key, which it builds from two pieces: the origin, and the URL asked of it.
    Upstream { cache: &'static [u8] },
    Key {
        shared_scope: Option<ComplexValue>,
        maybe_host: Option<ComplexValue>,
        path: KeyPath<ComplexValue>,
    },
}

/// Room for a scope or a path that has to be put together.
pub type Buffer = SmallVec<[u8; 128]>;

impl Naming {
    pub fn compile(conf: &mut Conf, shape: &KeyShape) -> ConfResult<Self> {
        let mut compile = |source: &Vec<u8>| conf.complex_value(Arg(conf.pool().copy(source)?));
        Ok(Self::Key {
            shared_scope: shape.shared_scope.as_ref().map(&mut compile).transpose()?,
            maybe_host: shape.maybe_host.as_ref().map(&mut compile).transpose()?,
            path: match &shape.path {
                KeyPath::RequestUri => KeyPath::RequestUri,
                KeyPath::UriAndArgs => KeyPath::UriAndArgs,
                KeyPath::Uri => KeyPath::Uri,
                KeyPath::Other(source) => KeyPath::Other(compile(source)?),
            },
        })
    }

    /// Whether each host has entries of its own.
    #[inline]
    pub fn is_per_host(&self) -> bool {
        matches!(self, Self::Key { shared_scope: None, .. })
    }

    /// What the hosts that share the request's entry have in common.
    #[inline]
    pub fn scope<'a>(&self, request: &'a Request, buffer: &'a mut Buffer) -> Result<&'a [u8]> {
        match *self {
            Self::Key { shared_scope: None, .. } => Ok(request.host_or_server_name()),
            Self::Key { shared_scope: Some(scope), .. } => scope.evaluate(request),
            Self::Upstream { cache } => Ok(join(buffer, cache, b' ', key_piece(request, 0))),
        }
    }

    /// The narrower scope that applies if the key's opaque variable turns out to stand for the host.
    #[inline]
    pub fn narrow_scope(&self, request: &Request, scope: &[u8]) -> Result<Option<Vec<u8>>> {
        let Self::Key { maybe_host: Some(variable), .. } = self else { return Ok(None) };
        // The variable may be the whole key, with the path after the host.
        let value = variable.evaluate(request)?;
        Ok(Some([scope, b"=", if value.contains(&b'/') { split(value).0 } else { value }].concat()))
    }

    /// The part of the URL that the entry's key holds, in normal form. `plain` is the request's
    /// target, if that is in normal form and has not been rewritten.
    #[inline]
    pub fn path<'a>(&self, request: &'a Request, plain: Option<&'a [u8]>) -> Result<Cow<'a, [u8]>> {
        let path = match *self {
            Self::Key { path, .. } => path,
            Self::Upstream { .. } => {
                let asked = key_piece(request, 1);
                return Ok(plain
                    .filter(|&it| ptr::eq(it, asked))
                    .map_or_else(|| normalize(asked), Cow::from));
            }
        };
        Ok(match (path, plain) {
            (KeyPath::RequestUri | KeyPath::UriAndArgs, Some(plain)) => plain.into(),
            (KeyPath::RequestUri, None) => normalize(request.unparsed_uri()),
            (KeyPath::UriAndArgs, None) if !request.args().is_empty() => {
                with_query(request.uri(), request.args()).into()
            }
            (KeyPath::UriAndArgs | KeyPath::Uri, _) => request.uri().into(),
            (KeyPath::Other(value), _) => normalize(value.evaluate(request)?),
        })
    }
}

#[inline]
fn key_piece(request: &Request, index: usize) -> &[u8] {
    request.cache_entry().and_then(|entry| entry.key().nth(index)).unwrap_or_default()
}

#[inline]
fn join<'a>(buffer: &'a mut Buffer, first: &[u8], separator: u8, second: &[u8]) -> &'a [u8] {
    buffer.extend_from_slice(first);
    buffer.push(separator);
    buffer.extend_from_slice(second);
    buffer
}

/// Which of a request's names are wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Names {
    /// Those of its URL, which are known before it has a cache key.
    OfUrl,
    All,
}

impl RevisionConf {
    /// Calls `then` with the names of a request, without duplicates. For most there is one.
    #[inline]
    pub fn with_keys<T>(
        &self,
        request: &Request,
        naming: Option<&Naming>,
        wanted: Names,
        then: impl FnOnce(&[PurgeKey]) -> T,
    ) -> Result<T> {
        // The default key is taken from the request's fields: evaluating it costs more than the check.
        let (uri, args, sent) = (request.uri(), request.args(), request.unparsed_uri());
        // nginx copies the path out of the request line as soon as it has to change anything in it.
        let is_as_sent = ptr::eq(uri.as_ptr(), sent.as_ptr())
            && uri.len() + args.len() + usize::from(!args.is_empty()) == sent.len()
            && (args.is_empty() || args.as_ptr_range().end == sent.as_ptr_range().end);
        let plain = Some(sent).filter(|_| is_as_sent && is_normal_query(args));
        let (mut path_buffer, mut scope_buffer) = (Buffer::new(), Buffer::new());
        let rewritten = match args {
            _ if is_as_sent => sent,
            [] => uri,
            _ => join(&mut path_buffer, uri, b'?', args),
        };
        let by_default_key = PurgeKey::of(request.host_or_server_name(), rewritten);
        let normal = plain.map_or_else(|| normalize(sent), Cow::from);
        let by_url = by_default_key.with_path(&normal);

        // The first name decides when a gradual purge is due. Where many pages are rewritten to one
        // script and keyed by `$request_uri`, that must differ from page to page.
        let is_keyed_as_sent =
            matches!(naming, Some(Naming::Key { path: KeyPath::RequestUri, .. }));
        let first = if self.has_custom_key || !uri.starts_with(b"/") {
            PurgeKey::new(self.key.evaluate(request)?)
        } else if !is_as_sent && is_keyed_as_sent && split_query(&normal).0 != uri {
            by_url
        } else {
            by_default_key
        };

        let naming = naming.filter(|_| wanted == Names::All);
        let path = naming.map(|naming| naming.path(request, plain)).transpose()?;
        let narrow_scope;
        let mut keys = Keys(SmallVec::new());
        keys.0.push(first);
        keys.add(by_default_key);
        keys.add(by_url);
        if let Some((naming, path)) = naming.zip(path.as_deref()) {
            let by_path = by_url.with_path(path);
            if naming.is_per_host() {
                keys.add(by_path);
            } else {
                let scope = naming.scope(request, &mut scope_buffer)?;
                narrow_scope = naming.narrow_scope(request, scope)?;
                for scope in std::iter::once(scope).chain(narrow_scope.as_deref()) {
                    let in_scope = by_url.with_host(scope);
                    keys.add(in_scope);
                    keys.add(in_scope.with_path_of(&by_path));
                }
            }
        }
        Ok(then(&keys.0))
    }
}

struct Keys<'a>(SmallVec<[PurgeKey<'a>; 7]>);

impl<'a> Keys<'a> {
    #[inline]
    fn add(&mut self, key: PurgeKey<'a>) {
        if !self.0.iter().any(|known| known.is_same(&key)) {
            self.0.push(key);
        }
    }
}
