//! When alarm work would finish if every job needed its whole budget, and reserved alarms came as
//! often as they may.

use std::sync::Arc;

use super::costs::Costs;
use super::idle::IdleTime;
use super::ledger::Ledger;
use super::table::Table;
use crate::model::Machine;
use crate::plan::Plan;
use crate::time::{Instant, Nanos};

/// A scratch copy of the scheduler's state, to be run forward.
#[derive(Clone, Debug)]
pub(super) struct Projection {
    plan: Arc<Plan>,
    costs: Costs,
    /// Whether the finish must hold however the run differs: see [`Table::run`].
    pub cautious: bool,
    table: Table,
    ledger: Ledger,
    now: Instant,
    /// Whether the work goes on top when there is slack, or has only the idle time.
    pub steals: bool,
    on_top: bool,
    is_throttled: bool,
    steps_left: u64,
    /// The work that was still to do when the steps ran out.
    unserved: Nanos,
    due: Instant,
    /// The work done by `due`.
    pub served_in_time: Nanos,
    /// When the work first had to wait for the kernel's budget.
    pub throttled_at: Instant,
}

impl Projection {
    pub fn new(plan: &Arc<Plan>, table: &Table, ledger: &Ledger, costs: Costs) -> Self {
        Self {
            plan: Arc::clone(plan),
            costs,
            cautious: *plan.machine() != Machine::IDEAL || !plan.sporadic().is_empty(),
            table: table.clone(),
            ledger: ledger.clone(),
            now: Instant::START,
            steals: true,
            on_top: false,
            is_throttled: false,
            steps_left: 0,
            unserved: Nanos::ZERO,
            due: Instant::NEVER,
            served_in_time: Nanos::ZERO,
            throttled_at: Instant::NEVER,
        }
    }

    /// Starts again from the first `sets` rows of `table`. Never allocates.
    pub fn restart(&mut self, table: &Table, sets: usize, ledger: &Ledger, now: Instant) {
        self.table.copy_from(table, sets);
        self.table.sporadic.iter_mut().for_each(|each| each.next = each.next.max(now));
        self.ledger.clone_from(ledger);
        (self.now, self.throttled_at) = (now, Instant::NEVER);
        (self.on_top, self.is_throttled) = (false, false);
        (self.unserved, self.served_in_time) = (Nanos::ZERO, Nanos::ZERO);
    }

    /// Sets the instant that is asked about, and about how many rows may be visited.
    pub fn aim(&mut self, due: Instant, effort: u64) {
        (self.due, self.steps_left) = (due, 1 + effort / self.table.rows().len().max(1) as u64);
    }

    /// Makes the work fit what is left of the kernel's budget now.
    ///
    /// Work that steals must. If jobs end early it gets ahead of the refunds and is throttled, and a
    /// handler that goes to sleep then is woken only in idle time, by `ktimers`.
    pub fn forgo_refunds(&mut self) {
        self.ledger.freeze();
    }

    /// When `work` is done, after all that was served before: exactly as far as the effort reaches,
    /// and safely beyond. `None` if it may never be.
    pub fn finish_of(&mut self, work: Nanos, effort: u64) -> Option<Instant> {
        self.serve(work).or_else(|| {
            let idle = IdleTime {
                loads: self.plan.loads(),
                sporadic: self.plan.sporadic(),
                table: &self.table,
                ledger: &self.ledger,
                now: self.now,
                toll: self.costs.promotion * u64::from(self.steals),
                resumption: self.costs.promotion,
                unusable: self.costs.least_loan,
            };
            let (finish, throttled) = idle.finish_of(self.unserved, self.due, effort);
            self.throttled_at =
                self.throttled_at.min(if throttled { self.now } else { Instant::NEVER });
            finish
        })
    }

    /// Serves `work`, and returns when it is done unless the effort runs out first.
    pub fn serve(&mut self, work: Nanos) -> Option<Instant> {
        self.unserved += work;
        while !self.unserved.is_zero() {
            self.steps_left = self.steps_left.checked_sub(1)?;
            self.step();
        }
        Some(self.now)
    }

    fn step(&mut self) {
        self.table.unbind(self.now);
        let (mut reserved, mut turn) = (Nanos::ZERO, Instant::NEVER);
        for each in &mut self.table.sporadic {
            reserved += each.arrive(self.now);
            turn = turn.min(each.next);
        }
        if !reserved.is_zero() {
            self.now = self.now + reserved;
            return;
        }
        self.ledger.advance(self.now);
        let allowed = self.ledger.left() - self.costs.least_loan;
        if allowed.is_zero() {
            (self.on_top, self.is_throttled) = (false, true);
            self.throttled_at = self.throttled_at.min(self.now);
            if self.ledger.is_frozen() {
                self.steps_left = 0;
                return;
            }
            self.now = self.table.run(self.now, turn.min(self.ledger.next_refund()), self.cautious);
            return;
        }
        // Taking real-time priority away and giving it back cost what a promotion does.
        let resumption = self.costs.promotion * u64::from(std::mem::take(&mut self.is_throttled));
        self.unserved += resumption;
        self.served_in_time -= resumption * u64::from(self.now < self.due);
        let stretch = self.available().min(self.unserved).min(allowed).min(turn - self.now);
        if stretch.is_zero() {
            self.now = self.table.run(self.now, turn.max(self.now), self.cautious);
            return;
        }
        self.served_in_time += stretch.min(self.due - self.now);
        self.unserved -= stretch;
        self.pass(stretch);
    }

    /// How long the work can run from now, once any promotion has been paid for.
    fn available(&mut self) -> Nanos {
        let gap = self.table.gap(self.now);
        let clear = if self.steals { self.table.shield_gap(self.now) } else { Nanos::ZERO };
        if clear.is_zero() {
            return gap;
        }
        let room = self.table.room(self.now).0;
        if self.on_top && !room.is_zero() {
            return room.min(clear);
        }
        // What early jobs leave may bring on a promotion without being enough to pay for it.
        let worth = self.costs.worth_promoting(gap);
        let toll = self.costs.promotion * u64::from(room + self.costs.promotion > worth);
        self.on_top = room >= worth;
        self.pass(toll);
        if self.on_top { room.min(clear) - toll } else { gap - toll }
    }

    fn pass(&mut self, length: Nanos) {
        self.now = self.now + length;
        self.ledger.charge(self.now, length);
    }
}
