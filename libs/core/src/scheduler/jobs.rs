//! Each set's current job. A set runs its tasks one after another, so it has just one at any time.

use super::budget::Budget;
use super::costs::Keep;
use super::{Holder, Scheduler};
use crate::demand::{positive, signed};
use crate::model::Body;
use crate::plan::{Plan, PlannedTask, Set};
use crate::time::{Instant, Nanos};

/// One release of one task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// The task's place in the order of priorities.
    pub rank: usize,
    pub set: usize,
    /// How many periods came before it.
    pub number: u64,
    pub release: Instant,
    pub deadline: Instant,
}

impl Job {
    pub fn new(plan: &Plan, rank: usize, number: u64) -> Self {
        let PlannedTask { ref task, set, .. } = plan.tasks()[rank];
        let release = Instant::START + task.period * number;
        Self { rank, set, number, release, deadline: release + task.due() }
    }
}

pub struct Usage {
    pub held: Nanos,
    /// How much of that was past its own time and any headroom.
    pub excess: Nanos,
    /// Whether it passed its limit with no doubt, and left other tasks' reserve short.
    pub is_in_debt: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cursor {
    pub rank: usize,
    /// The budgets of the later tasks of its set.
    pub behind: Nanos,
    /// What has been taken of this release's cushion, and how many steps have overshot in it.
    pub drawn: Nanos,
    overshoots: u32,
    /// Whether a step has gone more than a check past its own time in the last release, and in this.
    pub has_strayed: [bool; 2],
}

impl Scheduler {
    /// The current job of `set`: the unfinished one, or else its next.
    pub fn job(&self, set: usize) -> Job {
        let (row, rank) = (&self.table.rows[set], self.cursors[set].rank);
        Job { rank, set, number: row.job, release: row.release, deadline: row.deadline }
    }

    /// Ends the jobs of `set` before the one with this `number` and `rank`.
    pub fn move_to(&mut self, set: usize, number: u64, rank: usize) {
        if number != self.table.rows[set].job {
            self.set_charge(Holder::Job(set), Nanos::ZERO);
            self.open(set, number);
        }
        if rank != self.cursors[set].rank {
            self.load(set, rank);
        }
    }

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
        }
        self.advance(now);
    }

    /// Its claim to the core begins with its spin.
    fn open(&mut self, set: usize, number: u64) {
        let Set { budget, ref ranks, .. } = self.plan.sets()[set];
        let (rank, behind) = (ranks.start, budget - self.plan.tasks()[ranks.start].budget);
        let has_strayed = [self.cursors[set].has_strayed[1], false];
        self.cursors[set] = Cursor { rank, behind, has_strayed, ..Cursor::default() };
        self.table.open(set, number);
        let budget = self.budget_of(rank);
        self.fill(Holder::Job(set), self.table.rows[set].release - budget.spin, budget);
    }

    /// Makes the later task at `rank` the current one.
    fn load(&mut self, set: usize, rank: usize) {
        let before = std::mem::replace(&mut self.cursors[set].rank, rank);
        let passed = &self.plan.tasks()[before + 1..=rank];
        self.cursors[set].behind -= passed.iter().map(|it| it.budget).sum();
        self.slot_mut(Holder::Job(set)).budget = self.budget_of(rank);
        self.book(Holder::Job(set));
        let proved = self.plan.sets()[set].budget;
        debug_assert!(self.table.rows[set].left < proved, "rule 2: no more is charged");
    }

    fn budget_of(&self, rank: usize) -> Budget {
        let PlannedTask { ref task, own, budget, ref items, .. } = self.plan.tasks()[rank];
        let budget = Budget::new(own, budget, task.body != Body::Burn);
        self.as_driven(Budget { spin: items.spin, ..budget })
    }

    /// Ends the current job of `set`, whose step has had this `cpu_time` by its `end`.
    ///
    /// The cushion pays for what it took past its limit, and if it `is_cut` off for the move to a spare
    /// thread, as far as those would otherwise come out of the reserve.
    pub fn end_job(&mut self, set: usize, cpu_time: Nanos, end: Instant, is_cut: bool) -> Usage {
        let budget = self.slot(Holder::Job(set)).budget;
        let held = (budget.held - (self.now - end)).max(cpu_time.min(budget.held));
        let (budget, mut debt) = (Budget { cpu_time, held, ..budget }, Nanos::ZERO);
        let keep = Keep { allowance: self.costs.floor.allowance, ..self.costs.reserve };
        if budget.is_spent() {
            let moving = if is_cut { self.costs.cut } else { Nanos::ZERO };
            let taken = held - budget.limit.max(budget.needed(self.now, &self.costs)) + moving;
            let lacking = positive(signed(moving) - self.spare(set, keep));
            let (cursor, cushion) = (&mut self.cursors[set], self.plan.sets()[set].cushion);
            cursor.has_strayed[1] |= held > budget.own + self.costs.check;
            cursor.overshoots += u32::from(!taken.is_zero() && !cushion.is_zero());
            debt = cursor.drawn + taken.min(lacking) - cushion;
            cursor.drawn = cushion.min(cursor.drawn + taken.min(lacking));
        }
        self.finish_job(set);
        let excess = held - budget.own - budget.headroom(self.now, &self.costs) - self.costs.grace;
        Usage { held, excess, is_in_debt: !debt.is_zero() && self.is_short(set) }
    }

    /// Whether the tasks that a fault in `set` could hurt have less than a loan must leave them.
    pub fn is_short(&self, set: usize) -> bool {
        let spare = self.spare(set + usize::from(self.hurts_only_itself(set)), self.costs.reserve);
        let is_overdrawn = self.ledger.balance() < self.costs.reserve.allowance;
        !self.plan.is_best_effort() && (spare < 0 || is_overdrawn)
    }

    /// Whether the current job of `set` must be skipped to protect other sets: several steps before it
    /// have overshot, by more than the cushion and all the slack above the floor.
    pub fn must_skip(&self, set: usize) -> bool {
        let Cursor { drawn, overshoots, .. } = self.cursors[set];
        overshoots > 1
            && !self.plan.is_best_effort()
            && drawn == self.plan.sets()[set].cushion
            && self.spare(set, self.costs.floor) < signed(self.costs.check)
    }
}
