//! Memory that all workers share, as atomic words: no lock, so a killed worker blocks nobody.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nginx_sys::*;

use crate::nginx::core::conf::SourcePos;
use crate::nginx::core::panic::guard;
use crate::nginx::core::process;
use crate::nginx::{Conf, ConfResult, Failed, Log, Status, Text, string};

/// Tells our zones from other modules'. A reload keeps the address, as the library stays loaded.
static TAG: u8 = 0;

/// Whether a zone's words come from the configuration before a reload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    /// All zero.
    Fresh,
    /// As they were, with the old workers still using them.
    Kept,
}

type Prepare = Box<dyn Fn(&'static [AtomicU64], Contents) -> Result<(), String>>;

/// A zone of words. It survives a reload that keeps its name and size.
pub struct Shared {
    words: Cell<&'static [AtomicU64]>,
    count: usize,
    place: SourcePos,
    prepare: Prepare,
}

impl Shared {
    /// The words, aligned to a page. Empty until the configuration has been accepted.
    #[inline]
    pub fn words(&self) -> &'static [AtomicU64] {
        self.words.get()
    }
}

impl Conf {
    /// Declares a zone of `count` words. `prepare` runs in the master before workers start, in
    /// `nginx -t` too; its error refuses the configuration. A reload can still fail after it.
    pub fn shared(
        &mut self,
        name: &str,
        count: usize,
        prepare: impl Fn(&'static [AtomicU64], Contents) -> Result<(), String> + 'static,
    ) -> ConfResult<&'static Shared> {
        let (words, prepare) = (Cell::default(), Box::new(prepare));
        let shared = self.keep(Shared { words, count, place: self.position(), prepare })?;
        let name = self.pool().copy(format!("cache_director:{name}").as_bytes())?;
        // SAFETY: the name and `shared` are in the configuration's pool, as the zone is.
        unsafe {
            // nginx makes every zone a slab pool, which spends under 1/128 on its page table.
            let size = count * 8 + count / 16 + 8 * ngx_pagesize;
            let tag = (&raw const TAG).cast_mut().cast();
            let zone = ngx_shared_memory_add(self.raw(), &mut string(name), size, tag);
            let zone = zone.as_mut().ok_or(Failed)?;
            if !zone.data.is_null() {
                return Err(format!("duplicate zone \"{}\", rename one", Text(name)).into());
            }
            zone.init = Some(prepare_zone);
            zone.data = std::ptr::from_ref(shared).cast_mut().cast();
        }
        Ok(shared)
    }

    /// Declares `count` counters. They survive a reload that keeps their name and number.
    pub fn counters(&mut self, name: &str, count: usize) -> ConfResult<Counters> {
        let stride = count.next_multiple_of(WORDS_PER_LINE);
        let shared = self.shared(&format!("counters:{name}"), stride * ROWS, |_, _| Ok(()))?;
        Ok(Counters { shared, stride })
    }
}

unsafe extern "C" fn prepare_zone(zone: *mut ngx_shm_zone_t, _previous: *mut c_void) -> ngx_int_t {
    // SAFETY: the zone is a mapped slab pool, and `data` is as `Conf::shared` set it. The pool's
    // own `data` is null in a new mapping, whose untouched pages are zero.
    guard(Status::NGX_ERROR.0, || unsafe {
        let shared = &*(*zone).data.cast::<Shared>();
        let slab = (*zone).shm.addr.cast::<ngx_slab_pool_t>();
        let contents = if (*slab).data.is_null() { Contents::Fresh } else { Contents::Kept };
        (*slab).data = (*slab).start.cast();
        assert!((*slab).start.add(shared.count * 8) <= (*slab).end);
        shared.words.set(std::slice::from_raw_parts((*slab).start.cast(), shared.count));

        let Err(message) = (shared.prepare)(shared.words(), contents) else {
            return Status::NGX_OK.0;
        };
        let log = Log::from_raw((*zone).shm.log);
        log.write(NGX_LOG_EMERG, format_args!("{message} in {}", shared.place));
        Status::NGX_ERROR.0
    })
}

/// Workers beyond this many share rows, which is slower and still exact.
const ROWS: usize = 64;
const WORDS_PER_LINE: usize = 8;

/// Counters with a row for each worker, so that counting never contends for a cache line.
#[derive(Clone, Copy)]
pub struct Counters {
    shared: &'static Shared,
    stride: usize,
}

impl Counters {
    #[inline]
    pub fn add(self, index: usize, amount: u64) {
        self.shared.words()[process::number() % ROWS * self.stride + index]
            .fetch_add(amount, Relaxed);
    }

    /// The sum over all workers.
    pub fn total(self, index: usize) -> u64 {
        let column = self.shared.words().iter().skip(index).step_by(self.stride);
        column.fold(0, |sum, word| sum.wrapping_add(word.load(Relaxed)))
    }
}
