//! Each set's current job. A set runs its tasks one after another, so it has just one at any time.

use std::sync::Arc;

use super::budget::Budget;
use super::{Holder, Rank, Scheduler};
use crate::demand::{positive, signed};
use crate::model::Body;
use crate::plan::{Plan, Set};
use crate::time::{Instant, Nanos};

/// One release of one task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// The task's place in the order of priorities.
    pub rank: usize,
    /// How many periods came before it.
    pub number: u64,
    /// When it may start.
    pub release: Instant,
    /// When it must have ended.
    pub deadline: Instant,
}

impl Job {
    /// The job with this `number` of the task at `rank`.
    #[inline]
    pub fn new(plan: &Plan, rank: usize, number: u64) -> Self {
        let task = &plan.tasks()[rank].task;
        let release = Instant::START + task.period * number;
        Self { rank, number, release, deadline: release + task.due() }
    }
}

/// What never changes about a task's jobs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Charge {
    budget: Budget,
    /// The part of the budget that is for the spin before the release, which is over once the step begins.
    spin: Nanos,
    /// The budgets of the later tasks of its set, without the cushion.
    pub behind: Nanos,
    /// How long its run can go without a check, however soon this step is out of time.
    pub interval: Nanos,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cursor {
    pub rank: usize,
    /// What is left of this release's cushion, and how many steps have overshot in it.
    cushion: Nanos,
    overshoots: u32,
}

impl Charge {
    pub fn all(plan: &Plan, is_live: bool) -> Arc<[Self]> {
        let mut charges = Vec::with_capacity(plan.tasks().len());
        for set in plan.sets().iter().rev() {
            let mut behind = Nanos::ZERO;
            for planned in plan.tasks()[set.ranks.clone()].iter().rev() {
                let (mut budget, mut spin) = (Budget::plain(planned.budget), Nanos::ZERO);
                if is_live {
                    let own = plan.machine().pace().stretch(planned.work());
                    let charge = planned.budget - planned.items.cushion - planned.items.spin;
                    budget = Budget::new(own, charge, planned.task.body != Body::Burn);
                    spin = planned.items.spin;
                }
                // No check is put off past the end of the run. One with no code needs none before that.
                let run = if behind.is_zero() { Nanos::ZERO } else { budget.limit + behind };
                let interval = if set.has_code { set.interval.min(run) } else { run };
                debug_assert!(
                    !set.has_code || interval <= set.cushion,
                    "rule 10: a run pays for its interval"
                );
                charges.push(Self { budget, spin, behind, interval });
                behind += budget.charge() + spin;
            }
        }
        charges.into_iter().rev().collect()
    }
}

impl<T> Scheduler<T> {
    /// The current job of `set`: the unfinished one, or else its next.
    pub fn job(&self, set: usize) -> Job {
        let row = &self.table.rows()[set];
        let rank = self.cursors[set].rank;
        Job { rank, number: row.job, release: row.release, deadline: row.deadline }
    }

    /// Ends the jobs of `set` before the one with this `number` of the task at `rank`. What they left is
    /// slack at once.
    pub fn move_to(&mut self, set: usize, number: u64, rank: usize) {
        let is_same_release = number == self.table.rows()[set].job;
        if is_same_release && rank == self.cursors[set].rank {
            return;
        }
        if !is_same_release {
            self.set_charge(self.rank(Holder::Job(set)).0, Nanos::ZERO);
            self.open(set, number);
        }
        self.load(set, rank);
    }

    /// Ends the current job of `set`.
    pub fn finish_job(&mut self, set: usize) {
        let (Job { rank, number, .. }, ranks) = (self.job(set), &self.plan.sets()[set].ranks);
        if rank + 1 < ranks.end {
            self.move_to(set, number, rank + 1);
        } else {
            self.move_to(set, number + 1, ranks.start);
        }
    }

    /// Jumps to `now`, as if every job released before it were done and no alarm had run.
    pub(crate) fn restart_at(&mut self, now: Instant) {
        for set in 0..self.cursors.len() {
            self.open(set, now.0.div_ceil(self.plan.sets()[set].period.0));
            self.load(set, self.plan.sets()[set].ranks.start);
        }
        self.advance(now);
    }

    /// Its claim to the core begins with its spin.
    fn open(&mut self, set: usize, number: u64) {
        let Set { cushion, budget, ref ranks, .. } = self.plan.sets()[set];
        let cushion = if self.is_live { cushion } else { Nanos::ZERO };
        self.cursors[set] = Cursor { rank: ranks.start, cushion, overshoots: 0 };
        self.table.open(set, number);
        let since = self.table.rows()[set].release - self.charges[ranks.start].spin;
        let slot = self.slot_mut(Holder::Job(set));
        (slot.since, slot.charge) = (since, budget);
    }

    /// Makes the task at `rank` the current one.
    fn load(&mut self, set: usize, rank: usize) {
        let Rank(index) = self.rank(Holder::Job(set));
        (self.cursors[set].rank, self.slots[index].budget) = (rank, self.charges[rank].budget);
        self.book(index);
        let (charge, bound) = (self.slots[index].charge, self.plan.sets()[set].budget);
        debug_assert!(charge <= bound, "rule 2: a set is charged no more than `check` has proved");
    }

    /// What is set aside for `set` beside the budget of its current step.
    pub(super) fn behind(&self, set: usize) -> Nanos {
        let Cursor { rank, cushion, .. } = self.cursors[set];
        let Charge { spin, behind, .. } = self.charges[rank];
        let has_begun = self.slot(Holder::Job(set)).budget.has_begun();
        behind + cushion + if has_begun { Nanos::ZERO } else { spin }
    }

    /// Pays for what the step of `set` has taken past its limit, and if it `is_cut_off` for the move to
    /// a spare thread. The cushion is drawn on only for what would otherwise come out of the reserve.
    pub fn cover_overshoot(&mut self, set: usize, is_cut_off: bool) {
        let budget = &self.slot(Holder::Job(set)).budget;
        if self.plan.sets()[set].cushion.is_zero() || !budget.is_spent() {
            return;
        }
        let moving = if is_cut_off { self.costs.cut } else { Nanos::ZERO };
        let excess = budget.held - budget.limit.max(budget.needed(self.now, &self.costs)) + moving;
        let lacking = positive(signed(moving) - self.spare(set, self.costs.reserve));
        let cursor = &mut self.cursors[set];
        if !excess.is_zero() {
            cursor.overshoots += 1;
        }
        cursor.cushion -= excess.min(lacking);
    }

    /// Whether the current job of `set` must be skipped to protect other sets. That is so only once
    /// several steps before it have overshot, by more than the cushion and all the slack down to the
    /// floor.
    pub fn must_skip(&self, set: usize) -> bool {
        let Cursor { cushion, overshoots, .. } = self.cursors[set];
        overshoots > 1
            && cushion.is_zero()
            && self.spare(set, self.costs.floor) < signed(self.costs.check)
    }
}
