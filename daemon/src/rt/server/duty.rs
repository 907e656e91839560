//! The priority of a server that is off the real-time core.
//!
//! It has the lowest real-time priority, so that busy ordinary processes delay no verdict. So that
//! a flood cannot turn that against them, it is busy at that priority for only a part of the time.
//! Near that limit it lets clients over their share wait, and past it it is an ordinary thread.

use nix::unistd::Pid;
use rtsched_core::{Instant, Nanos};

use crate::sys::calls;

pub const PRIORITY: u8 = 1;
/// It may be busy at that priority for one part in so many, and for so long at once.
const PARTS: u64 = 4;
const BURST: Nanos = Nanos::millis(4);

/// A token bucket of the time for which the calling thread is awake.
#[derive(Default)]
pub struct Duty {
    full_at: Instant,
    is_ordinary: bool,
}

impl Duty {
    /// Books a spell of work that has just ended.
    pub fn book(&mut self, from: Instant, now: Instant) {
        if !self.is_ordinary {
            self.full_at = self.full_at.max(from) + (now - from).min(BURST) * PARTS;
        }
        let is_spent = self.full_at > if self.is_ordinary { now } else { now + BURST * PARTS };
        if std::mem::replace(&mut self.is_ordinary, is_spent) != is_spent {
            // Start-up proved the right to this priority.
            let _ = calls::set_priority(Pid::from_raw(0), (!is_spent).then_some(PRIORITY));
        }
    }

    /// When it has time for a client that is over its share.
    pub fn rested_at(&self) -> Instant {
        self.full_at - BURST * PARTS / 4
    }

    /// When it gets its priority back, if it has lost it.
    pub fn restored_at(&self) -> Option<Instant> {
        self.is_ordinary.then_some(self.full_at)
    }
}
