//! Keeps a worker from exiting under a request that is at work but has no timer set.
//!
//! After a reload, an old worker exits as soon as it has no timers. A response that yields to other
//! connections has none, and before nginx 1.25.4 neither has one that waits for a thread.

use std::cell::Cell;
use std::time::Duration;

use nginx_sys::*;

use crate::nginx::Status;
use crate::nginx::core::process;
use crate::nginx::event::timer::Timer;

const TICK: Duration = Duration::from_millis(100);
/// A request that has gone a minute with no timer is stuck, and nginx is left to report it.
const MAX_BARE_TICKS: u32 = 600;

thread_local! {
    static PRESENT: Cell<usize> = const { Cell::new(0) };
    static BARE_TICKS: Cell<u32> = const { Cell::new(0) };
    static TIMER: &'static Timer = Box::leak(Box::new(Timer::new(tick)));
}

/// The worker stays while one of these exists.
pub(in crate::nginx) struct ShutdownGuard(());

impl ShutdownGuard {
    #[inline]
    pub fn new() -> Self {
        PRESENT.set(PRESENT.get() + 1);
        stay();
        Self(())
    }
}

impl Drop for ShutdownGuard {
    #[inline]
    fn drop(&mut self) {
        PRESENT.set(PRESENT.get() - 1);
    }
}

/// Has the worker stay for as long as events are posted for the next turn.
#[inline]
pub(in crate::nginx) fn stay() {
    TIMER.with(|timer| {
        if !timer.is_pending() {
            timer.start(TICK);
        }
    });
}

fn tick() {
    // SAFETY: nginx's own queue and tree, read on its thread.
    let (has_posted, is_bare) = unsafe {
        let has_posted = !ngx_queue_empty(&raw const ngx_posted_next_events);
        (has_posted, process::is_exiting() && ngx_event_no_timers_left() == Status::NGX_OK.0)
    };
    BARE_TICKS.set(if is_bare && !has_posted { BARE_TICKS.get() + 1 } else { 0 });
    if has_posted || (PRESENT.get() > 0 && BARE_TICKS.get() < MAX_BARE_TICKS) {
        stay();
    }
}
