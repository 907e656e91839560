//! A wake-up for one thread that takes no lock and is never lost.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use rtsched_core::{Instant, Nanos};

use super::{Clock, calls};

const QUIET: u32 = 0;
const PENDING: u32 = 1;
const AWAITED: u32 = 2;

/// Any thread may wake it, and one waits on it. A wait may end for no reason.
#[derive(Debug, Default)]
pub struct Wakeup(AtomicU32);

impl Wakeup {
    pub fn wake(&self) {
        if self.0.swap(PENDING, AcqRel) == AWAITED {
            calls::wake(&self.0);
        }
    }

    /// Returns once there has been a wake-up since the last wait.
    pub fn wait(&self) {
        self.block(None);
    }

    /// As [`wait`](Self::wait), but no later than `at`. On PREEMPT_RT this time-out expires in the
    /// hard interrupt, where a timerfd would wait for a thread at priority 1.
    pub fn wait_until(&self, clock: &Clock, at: Instant) {
        clock.wait(at, Nanos::ZERO, |wake| self.block(Some(wake)));
    }

    /// Says whether it timed out.
    fn block(&self, limit: Option<Nanos>) -> bool {
        let has_timed_out = self.0.compare_exchange(QUIET, AWAITED, AcqRel, Acquire).is_ok()
            && calls::wait(&self.0, AWAITED, limit);
        self.0.swap(QUIET, AcqRel) != PENDING && has_timed_out
    }
}
