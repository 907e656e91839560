//! Paying for a step that overshoots among tasks that share a thread.
//!
//! Such a step can be seen late, and the tasks behind it then need another thread. Each release of
//! the set has a reserve for that, once. A second has true slack, and failing that the budgets of
//! the tasks behind it, so that no other set pays.

use super::Scheduler;
use crate::demand::{positive, signed};
use crate::time::Nanos;

/// What steps have overshot in a set's current release.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Overshoots {
    count: u32,
    /// From the reserve.
    pub drawn: Nanos,
}

impl<T> Scheduler<T> {
    /// Covers what the current job of `set` has taken beyond its budget, and what it will `cost` to
    /// go on without it. Call it before the job is finished, with its CPU time charged.
    #[inline]
    pub fn cover_overshoot(&mut self, set: usize, cost: Nanos) {
        let (reserve, meter) = (self.plan.sets()[set].reserve, &self.cursors[set].meter);
        let excess = meter.progress() - meter.budget() - self.grace + cost;
        if !reserve.is_zero() && !excess.is_zero() {
            // While there is slack the reserve is saved, since nobody else can take it.
            let lacking = signed(self.costs.floor + cost) - self.table.slack_from(set, self.now);
            let Overshoots { count, drawn } = &mut self.overshoots[set];
            (*count, *drawn) = (*count + 1, reserve.min(*drawn + excess.min(positive(lacking))));
        }
    }

    /// What is left of the reserve of `set`.
    pub(super) fn reserve(&self, set: usize) -> Nanos {
        self.plan.sets()[set].reserve - self.overshoots[set].drawn
    }

    /// Whether the current job of `set` must be skipped, because several before it have overshot by more
    /// than its set's reserve and all the slack.
    #[inline]
    pub fn must_skip(&self, set: usize) -> bool {
        self.overshoots[set].count > 1
            && self.reserve(set).is_zero()
            && self.table.slack_from(set, self.now) < 0
    }
}
