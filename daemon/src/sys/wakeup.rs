//! A wake-up for one thread that takes no lock and is never lost.

use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use libc::{FUTEX_BITSET_MATCH_ANY, FUTEX_PRIVATE_FLAG, FUTEX_WAIT_BITSET, FUTEX_WAKE, timespec};
use nix::errno::Errno;
use rtsched_core::{Instant, Nanos};

use super::Clock;

const QUIET: u32 = 0;
const PENDING: u32 = 1;
const AWAITED: u32 = 2;

/// Any thread may wake it, and one waits on it. A wait may end for no reason.
#[derive(Debug, Default)]
pub struct Wakeup(AtomicU32);

impl Wakeup {
    pub fn wake(&self) {
        if self.0.swap(PENDING, AcqRel) == AWAITED {
            self.futex(FUTEX_WAKE, 1, ptr::null());
        }
    }

    /// Returns once there has been a wake-up since the last wait.
    pub fn wait(&self) {
        self.block(ptr::null());
    }

    /// As [`wait`](Self::wait), but no later than `at`. On PREEMPT_RT this time-out expires in the
    /// hard interrupt, where a timerfd would wait for a thread at priority 1.
    pub fn wait_until(&self, clock: &Clock, at: Instant) {
        clock.wait(at, Nanos::ZERO, |wake| self.block(wake.as_ref()));
    }

    /// Says whether it timed out.
    fn block(&self, deadline: *const timespec) -> bool {
        let has_timed_out = self.0.compare_exchange(QUIET, AWAITED, AcqRel, Acquire).is_ok()
            && self.futex(FUTEX_WAIT_BITSET, AWAITED, deadline) < 0
            && Errno::last() == Errno::ETIMEDOUT;
        self.0.swap(QUIET, AcqRel) != PENDING && has_timed_out
    }

    fn futex(&self, op: i32, value: u32, deadline: *const timespec) -> libc::c_long {
        let (word, op) = (self.0.as_ptr(), op | FUTEX_PRIVATE_FLAG);
        // SAFETY: `word` lives as long as `self`, and `deadline` is null or outlives the call.
        unsafe {
            libc::syscall(libc::SYS_futex, word, op, value, deadline, 0, FUTEX_BITSET_MATCH_ANY)
        }
    }
}
