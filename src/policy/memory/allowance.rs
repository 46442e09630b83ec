//! Limits the time that a worker spends copying entries that may never be asked for again.
//!
//! Where the working set is far larger than the zone, most copies leave the small queue unread, and
//! making one costs more than the hit that it rides on.

use std::cell::Cell;

/// About a hundredth of a worker's time.
const BYTES_PER_SECOND: usize = 4 << 20;
/// What a copy costs besides its bytes.
const OVERHEAD: usize = 8 << 10;

#[derive(Default)]
pub struct Allowance {
    second: Cell<u64>,
    spent: Cell<usize>,
}

impl Allowance {
    /// Whether anything is left in this second. If so, the copy is charged to it.
    pub fn spend(&self, second: u64, bytes: usize) -> bool {
        if self.second.replace(second) != second {
            self.spent.set(0);
        }
        let is_left = self.spent.get() < BYTES_PER_SECOND;
        if is_left {
            self.spent.set(self.spent.get() + OVERHEAD + bytes);
        }
        is_left
    }
}
