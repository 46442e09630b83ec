//! Which blocks are being fetched, so that one worker asks Redis for all.
//!
//! A lease is one word: part of the block's hash, and a deadline that its holder keeps moving. If
//! the holder dies, the lease lapses. A mistake here costs a second query or a wait, never data.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::span::BlockId;

/// How long a lease lasts unless it is renewed.
pub const TERM_MILLIS: u64 = 1000;
const DEADLINE: u64 = (1 << 44) - 1;
const WAYS: usize = 8;

#[derive(Clone, Copy)]
pub struct Leases<'a>(pub(super) &'a [AtomicU64]);

/// The right to fetch a block. Dropping it gives it up.
pub struct Lease<'a> {
    /// `None` if the table had no room. Other workers then do not know of the lease.
    slot: Option<&'a AtomicU64>,
    word: u64,
}

impl<'a> Leases<'a> {
    /// Claims the lease; `None` while another worker holds it. `now` is in milliseconds, on a clock
    /// that all workers share.
    pub fn claim(self, id: BlockId, now: u64) -> Option<Lease<'a>> {
        let hash = id.mix();
        let word = hash & !DEADLINE | (now + TERM_MILLIS);
        let slots = (0..WAYS).map(|way| &self.0[((hash & DEADLINE) as usize + way) % self.0.len()]);
        for _ in 0..WAYS {
            let mut free = None;
            for slot in slots.clone() {
                let held = slot.load(SeqCst);
                if held & DEADLINE <= now {
                    free.get_or_insert((slot, held));
                } else if (held ^ word) & !DEADLINE == 0 {
                    return None;
                }
            }
            let Some((slot, held)) = free else { break };
            if slot.compare_exchange(held, word, SeqCst, SeqCst).is_ok() {
                return Some(Lease { slot: Some(slot), word });
            }
        }
        Some(Lease { slot: None, word })
    }
}

impl Lease<'_> {
    pub fn renew(&mut self, now: u64) {
        self.replace(self.word & !DEADLINE | (now + TERM_MILLIS));
    }

    fn replace(&mut self, word: u64) {
        self.slot.take_if(|slot| slot.compare_exchange(self.word, word, SeqCst, SeqCst).is_err());
        self.word = word;
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.replace(0);
    }
}
