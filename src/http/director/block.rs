//! What a block has written, and what it inherits.
//!
//! Each thing is kept with the depth of the block that wrote it, since a directive beside or inside
//! `cache_director` wins over its parameters, and one further out does not.

use std::rc::Rc;

use super::config::ShortForm;
use crate::nginx::Conf;
use crate::nginx::core::conf::directives::{Line, Lines};
use crate::nginx::upstream::unmerged::{BlockSettings, List, ListKind};

/// A value, and the depth of the nearest block that has it.
pub type Written<T> = Option<(T, usize)>;

#[derive(Default)]
pub struct Block {
    /// `Some(None)` is `cache_director off`.
    pub short_form: Option<Option<&'static ShortForm>>,
    pub short_form_depth: usize,
    /// 1 for `http`.
    pub depth: usize,
    /// The nearest line of each of the module's directives that the configuration spells out.
    written: Vec<(&'static Line, usize)>,
    /// The same with the implied ones. A block that adds none shares its parent's.
    pub in_force: Rc<[&'static Line]>,
    stock: Vec<Stock>,
    /// Whether an enclosing location got stock directives from `cache_director`, which this block
    /// would inherit.
    pub inherits_expansion: bool,
    /// Whether `proxy_cache off` beside `cache_director` has turned all of it off.
    is_uncached: bool,
}

/// The stock directives of one protocol that the configuration spells out.
#[derive(Clone, Copy, Default)]
pub struct Stock {
    prefix: &'static str,
    /// Whether `proxy_cache` is on.
    pub cache: Written<bool>,
    pub key: Written<()>,
    pub has_revalidate: bool,
    pub headers: Written<List>,
    pub lifetimes: Written<List>,
}

impl Block {
    /// Call it before anything is implied in the block.
    pub fn inherit(&mut self, conf: &mut Conf, parent: &Self, protocols: &[BlockSettings]) {
        let depth = parent.depth + 1;
        self.depth = depth;
        self.short_form_depth = self.short_form.map_or(parent.short_form_depth, |_| depth);
        self.short_form = self.short_form.or(parent.short_form);
        self.inherits_expansion = parent.inherits_expansion;
        self.in_force = Rc::clone(&parent.in_force);

        self.written = conf.location::<Lines>().iter().map(|&line| (line, depth)).collect();
        for &(line, depth) in &parent.written {
            if !self.written.iter().any(|it| it.0.name.0 == line.name.0) {
                self.written.push((line, depth));
            }
        }

        fn nearest<T>(own: Option<T>, depth: usize, outer: Written<T>) -> Written<T> {
            own.map(|value| (value, depth)).or(outer)
        }
        let stock = protocols.iter().map(|&own| {
            let outer = parent.stock(own);
            Stock {
                prefix: own.prefix(),
                cache: nearest(own.cache(), depth, outer.cache),
                key: nearest(own.key().map(drop), depth, outer.key),
                has_revalidate: own.has_revalidate() || outer.has_revalidate,
                headers: nearest(own.list(ListKind::Headers), depth, outer.headers),
                lifetimes: nearest(own.list(ListKind::Lifetimes), depth, outer.lifetimes),
            }
        });
        self.stock = stock.collect();
        // An `if` block has no `proxy_pass`, and runs that of its location.
        self.is_uncached = match protocols.iter().find(|it| it.is_passed_to(conf)) {
            Some(&own) => self.beside(self.stock(own).cache) == Some(false),
            None => parent.is_uncached && self.short_form_depth < depth,
        };
    }

    /// Call it once everything has been implied in the block.
    pub fn note_in_force(&mut self, conf: &mut Conf) {
        let own = conf.location::<Lines>();
        if !own.is_empty() {
            let is_kept = |line: &&&Line| !own.iter().any(|it| it.name.0 == line.name.0);
            self.in_force =
                own.iter().chain(self.in_force.iter().filter(is_kept)).copied().collect();
        }
    }

    /// The short form that applies.
    pub fn applied(&self) -> Option<&'static ShortForm> {
        self.short_form.flatten().filter(|_| !self.is_uncached)
    }

    pub fn written(&self, name: &str) -> Written<&'static Line> {
        self.written.iter().copied().find(|it| it.0.name.is(name))
    }

    pub fn stock(&self, settings: BlockSettings) -> Stock {
        self.stock.iter().copied().find(|it| it.prefix == settings.prefix()).unwrap_or_default()
    }

    /// The value, if it was written beside `cache_director` or further in.
    pub fn beside<T>(&self, written: Written<T>) -> Option<T> {
        written.filter(|it| it.1 >= self.short_form_depth).map(|it| it.0)
    }
}

/// The line of this directive among those in force, unless it says `off`.
pub fn active(lines: &[&'static Line], name: &str) -> Option<&'static Line> {
    lines.iter().copied().find(|line| line.name.is(name)).filter(|line| !line.is_off())
}
