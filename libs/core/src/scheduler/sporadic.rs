//! Reserved alarms in the account of time.
//!
//! One whose turn has begun is entitled to the core before all else. Every set's slack is less by what
//! it has left of its budget, and by one budget for each further turn that its interval allows.

use super::Scheduler;
use super::meter::Meter;
use crate::demand::{Load, positive};
use crate::plan::Reserved;
use crate::time::{Instant, Nanos};

/// A reserved alarm's row in the table.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sporadic {
    pub load: Load,
    /// The earliest that its next turn can begin.
    pub next: Instant,
    /// What is left of the budget of the turn that is under way.
    pub pending: Nanos,
}

impl Sporadic {
    pub fn new(load: Load) -> Self {
        Self { load, next: Instant::START, pending: Nanos::ZERO }
    }

    /// The most that it can take from `now` with turns that begin before `x`, and when the last of
    /// those would.
    #[inline]
    pub fn before(&self, now: Instant, x: Instant) -> (Nanos, Instant) {
        let (first, Load { period, work }) = (self.next.max(now), self.load);
        match (x - first).0.div_ceil(period.0) {
            0 => (self.pending, Instant::START),
            turns => (self.pending + work * turns, first + period * (turns - 1)),
        }
    }

    /// In a projection: takes every turn that is due by `now`, and returns their work.
    pub fn arrive(&mut self, now: Instant) -> Nanos {
        let turns = ((now + Nanos(1)) - self.next).0.div_ceil(self.load.period.0);
        self.next = self.next + self.load.period * turns;
        std::mem::take(&mut self.pending) + self.load.work * turns
    }
}

/// Each of these takes a reserved alarm by its place in [`Plan::reserved`](crate::Plan::reserved).
impl<T> Scheduler<T> {
    /// Begins a turn that was due `at` an instant which has come.
    pub fn begin_turn(&mut self, place: usize, at: Instant) {
        let Reserved { interval, length, budget, .. } = self.plan.reserved()[place];
        let mut meter = Meter::new(budget, length, true);
        meter.begin(self.now);
        self.turns[place] = Some(meter);
        let row = &mut self.table.sporadic[place];
        (row.next, row.pending) = (at + interval, budget);
    }

    /// Adds CPU time that its step has used.
    pub fn charge_turn(&mut self, place: usize, cpu_time: Nanos) {
        if let Some(meter) = &mut self.turns[place] {
            meter.charge(cpu_time, self.costs.stretch(cpu_time));
            meter.count_held();
            let over = meter.newly_borrowed(self.costs.switch);
            self.ledger.charge(self.now, over - self.credit.available());
            self.credit.take(over);
        }
    }

    /// Ends its turn, because its step has ended or is cut off.
    pub fn end_turn(&mut self, place: usize) {
        self.charge_turn(place, Nanos::ZERO);
        self.drop_turn(place);
    }

    /// The same for a turn whose time has all been in its budget.
    pub(crate) fn drop_turn(&mut self, place: usize) {
        (self.turns[place], self.table.sporadic[place].pending) = (None, Nanos::ZERO);
    }

    /// The reserved alarm that is entitled to the core.
    #[inline]
    pub fn front_turn(&self) -> Option<usize> {
        self.turns.iter().position(Option::is_some)
    }

    /// Counts a `length` of time against it. What comes after its step stays to be done.
    pub(super) fn hold_turn(&mut self, place: usize, length: Nanos) {
        if let Some(meter) = &mut self.turns[place] {
            meter.hold(length, Nanos::ZERO);
            self.table.sporadic[place].pending = meter.budget() - meter.held().min(meter.limit());
        }
    }

    /// When to look at its step again; `None` if that must be cut off now. Its CPU time must be charged.
    ///
    /// Past its time it has what a job would: an excuse for time in which it did not run, or a loan from
    /// the credit. Neither may make a reserved alarm below it late.
    pub fn next_look(&mut self, place: usize) -> Option<Instant> {
        let Some(meter) = &self.turns[place] else { return Some(Instant::NEVER) };
        let (costs, overhead) = (&self.costs, self.plan.machine().job_overhead);
        let own = meter.limit() + costs.switch + self.grace;
        let (taken, above) = (meter.held().max(meter.ran()), &self.table.sporadic[..place]);
        let now = self.now.max(self.excused_until) + above.iter().map(|row| row.pending).sum();
        if taken < own || self.front_turn() != Some(place) {
            return Some(now + (own - taken).max(costs.switch * 2));
        }
        let below = self.plan.reserved().iter().zip(0..).skip(place + 1);
        let of_alarms = below.map(|(each, above)| each.slack() / above).min().unwrap_or(Nanos::MAX);
        self.table.refine(self.now, costs.floor + costs.cuts);
        let (over, slack) = (taken - own, positive(self.table.slack_from(0, self.now)));
        let excuse = |most: Nanos| most.min(of_alarms) - over;
        // What nobody was said to bear must leave the time to cut others off.
        let spare = slack - costs.kept - costs.tolerance / 2 - costs.cuts;
        let favour = excuse(costs.excuse()).min(spare);
        let borne = excuse(costs.tolerance + costs.lock_wait).min(slack - costs.kept);
        // Latency has cost the tasks what it has, and the rest of its CPU time is still its own.
        let unused = own + costs.interrupts - meter.ran();
        let left = excuse(costs.tolerance).min(unused).max(borne).max(favour);
        let left = left * u64::from(unused >= overhead);
        let loan = (of_alarms - costs.tolerance - over).min(slack - costs.floor - costs.cuts);
        let left = left.max(loan.min(self.credit.available()));
        (left > costs.switch).then(|| now + left)
    }
}
