//! What the account knows of one step. A job, a reserved turn and an admitted alarm are all alike.

use std::ops::Range;

use super::costs::Costs;
use crate::time::{Instant, Nanos};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Budget {
    /// How long it may hold the core. That begins as its `own` time, and a doubt can raise it.
    pub limit: Nanos,
    /// How long it has been entitled to the core since it began, outside our own work.
    pub held: Nanos,
    /// Its CPU time, and how long it had held the core when that was read.
    pub cpu_time: Nanos,
    pub read_at: Nanos,

    /// Its wcet and the moving of its data, with the headroom.
    pub own: Nanos,
    /// The rest of its charge, which is for our own work, and the part of that for a spin before it.
    pub overhead: Nanos,
    pub spin: Nanos,
    /// Whether it runs a user's code. Our own neither sleeps nor overruns.
    pub may_fault: bool,
    /// Never, if it has yet to.
    pub began: Instant,
    pub is_renewed: bool,
}

impl Budget {
    pub fn new(own: Nanos, charge: Nanos, may_fault: bool) -> Self {
        let (overhead, began) = (charge - own, Instant::NEVER);
        Self { limit: own, own, overhead, may_fault, began, ..Self::default() }
    }

    pub fn has_begun(&self) -> bool {
        self.began != Instant::NEVER
    }

    /// Counts a span in which it was entitled to the core, and returns how much of that it held.
    pub fn hold(&mut self, Range { start, end }: Range<Instant>) -> Nanos {
        let length = end - start.max(self.began);
        self.held += length;
        length
    }

    pub fn is_spent(&self) -> bool {
        self.held >= self.limit
    }

    /// Whether what it has left is not worth a check of its own.
    pub fn is_nearly_spent(&self, costs: &Costs) -> bool {
        self.time_left() <= costs.check
    }

    pub fn time_left(&self) -> Nanos {
        self.limit - self.held
    }

    /// What the account sets aside for it. Time past its limit takes nothing off this, and so costs slack.
    pub fn charge(&self) -> Nanos {
        self.time_left() + self.overhead - if self.has_begun() { self.spin } else { Nanos::ZERO }
    }

    /// What the kernel can have had of its time for those who preempted it.
    pub fn headroom(&self, now: Instant, costs: &Costs) -> Nanos {
        costs.pace.rest().of(now - self.began - self.held)
    }

    /// The limit that it needs, if it is healthy and the kernel has had the time in which it did not run.
    ///
    /// Besides headroom the kernel can have had the tolerance, which counts once its time is up.
    pub fn needed(&self, now: Instant, costs: &Costs) -> Nanos {
        let not_run = self.held - costs.pace.stretch(self.cpu_time);
        let delay = if self.is_nearly_spent(costs) { costs.tolerance } else { Nanos::ZERO };
        self.own + not_run.min(self.headroom(now, costs) + delay)
    }
}
