//! One job's or alarm's use of its budget.

use crate::time::Nanos;

/// All lengths are in budget terms: CPU time is stretched by the headroom before it comes here.
#[derive(Clone, Copy, Debug)]
pub(super) struct Meter {
    budget: Nanos,
    /// The CPU time that it has had.
    used: Nanos,
    /// How long it has been the one entitled to the core, whether it ran or blocked.
    held: Nanos,
}

impl Meter {
    pub fn new(budget: Nanos) -> Self {
        Self { budget, used: Nanos::ZERO, held: Nanos::ZERO }
    }

    pub fn budget(&self) -> Nanos {
        self.budget
    }

    /// CPU time counts too where it was not entitled to it: promises take it as progress.
    pub fn held(&self) -> Nanos {
        self.held.max(self.used)
    }

    pub fn progress(&self) -> Nanos {
        self.used.min(self.budget)
    }

    pub fn remaining(&self) -> Nanos {
        self.budget - self.used
    }

    #[inline]
    pub fn hold(&mut self, length: Nanos) {
        self.held += length;
    }

    /// Adds CPU time, and returns the part of it that is past the budget.
    pub fn charge(&mut self, length: Nanos) -> Nanos {
        self.used += length;
        length.min(self.used - self.budget)
    }

    /// Forgets the time that it held the core without running.
    pub fn forget_waiting(&mut self) {
        self.held = self.used;
    }

    /// Starts afresh, after a stall that may have been booked as its own time.
    pub fn pardon(&mut self) {
        *self = Self::new(self.budget);
    }
}
