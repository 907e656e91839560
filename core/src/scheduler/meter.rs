//! One job's or alarm's use of its budget, and the test that tells a fault from bad luck.

use crate::time::Nanos;

/// All lengths are in budget terms: CPU time is stretched by the headroom before it comes here.
#[derive(Clone, Copy, Debug)]
pub(super) struct Meter {
    budget: Nanos,
    /// The CPU time that it has had.
    used: Nanos,
    /// How long it has been the one entitled to the core, whether it ran or blocked.
    held: Nanos,
    /// `held` and `used` when it fell under suspicion.
    probation: Option<(Nanos, Nanos)>,
}

impl Meter {
    pub fn new(budget: Nanos) -> Self {
        Self { budget, used: Nanos::ZERO, held: Nanos::ZERO, probation: None }
    }

    pub fn budget(&self) -> Nanos {
        self.budget
    }

    pub fn held(&self) -> Nanos {
        self.held
    }

    pub fn progress(&self) -> Nanos {
        self.used.min(self.budget)
    }

    pub fn remaining(&self) -> Nanos {
        self.budget - self.used
    }

    pub fn hold(&mut self, length: Nanos) {
        self.held += length;
    }

    /// Adds CPU time, and returns the part of it that is past the budget.
    pub fn charge(&mut self, length: Nanos) -> Nanos {
        self.used += length;
        length.min(self.used - self.budget)
    }

    /// Starts afresh, after a stall that may have been booked as its own time.
    pub fn pardon(&mut self) {
        *self = Self::new(self.budget);
    }

    /// Watches it for `length` of held time, across calls, and says whether it is at fault.
    ///
    /// Holding the core too long proves nothing, since load from above does that to anyone. It is
    /// at fault if it has used up its budget, or hardly runs while it is watched.
    pub fn is_at_fault(&mut self, length: Nanos) -> bool {
        let (held, used) = *self.probation.get_or_insert((self.held, self.used));
        let watched = self.held - held;
        if watched < length {
            return false;
        }
        self.probation = None;
        let at_fault = self.used >= self.budget || self.used - used < watched / 8;
        if !at_fault {
            self.held = self.used;
        }
        at_fault
    }

    pub fn end_probation(&mut self) {
        self.probation = None;
    }

    /// How much longer a probation of `length` has to run, if one is under way.
    pub fn probation_left(&self, length: Nanos) -> Option<Nanos> {
        self.probation.map(|(held, _)| held + length - self.held)
    }
}
