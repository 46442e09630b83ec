//! How many slices a download fetches at once, and when it tries a failed one again.
//!
//! An origin or `max_conns` may allow fewer connections than `prefetch` asks for. So each failure
//! halves the window, and a run of good slices widens it by one.

use std::time::Duration;

/// The pauses before the second and the third try of a slice that has made no progress.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
/// The good slices after which the window widens. Each failure doubles this.
const FIRST_RUN: u32 = 8;
const LONGEST_RUN: u32 = 1024;

/// Why a slice is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It broke off after bytes that the client needed.
    AfterProgress,
    /// It was fetched ahead of the client, and may only have been one too many.
    Prefetch,
    /// The file that it was waiting in has gone.
    FileLost,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Pacing {
    most: usize,
    prefetch: usize,
    run: u32,
    run_to_widen: u32,
    /// The tries that have failed since the last progress.
    failures: usize,
}

impl Pacing {
    pub fn new(prefetch: usize) -> Self {
        Self { most: prefetch, prefetch, run: 0, run_to_widen: FIRST_RUN, failures: 0 }
    }

    /// How many slices may be under way or waiting, besides the first slice. While the client
    /// `is_busy` with earlier bytes, every one of them is a prefetch.
    pub fn window(&self, is_busy: bool) -> usize {
        self.prefetch + usize::from(!is_busy)
    }

    /// Whether the next try is the last. That one is not stored, in case storing is what fails.
    pub fn is_last_try(&self) -> bool {
        self.failures == PAUSES.len()
    }

    pub fn on_success(&mut self) {
        (self.failures, self.run) = (0, self.run + 1);
        if self.run >= self.run_to_widen {
            (self.run, self.prefetch) = (0, self.most.min(self.prefetch + 1));
        }
    }

    /// The pause before the slice is asked for again, or `None` to give up. Prefetches that are
    /// still running must give way during a pause.
    pub fn on_failure(&mut self, failure: Failure) -> Option<Duration> {
        if failure != Failure::FileLost {
            (self.run, self.prefetch) = (0, self.prefetch / 2);
            self.run_to_widen = LONGEST_RUN.min(self.run_to_widen * 2);
        }
        match failure {
            Failure::AfterProgress => self.failures = 0,
            Failure::Prefetch => {}
            Failure::FileLost | Failure::Other => {
                let pause = *PAUSES.get(self.failures)?;
                self.failures += 1;
                return Some(if failure == Failure::Other { pause } else { Duration::ZERO });
            }
        }
        Some(Duration::ZERO)
    }
}
