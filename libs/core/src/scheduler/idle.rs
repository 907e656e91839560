//! When work is done that has only the core's idle time.
//!
//! That is the end of a busy period, whatever the order of jobs, and so needs no projection.

use super::ledger::{self, Ledger};
use super::table::Table;
use crate::demand::{self, Load, positive, signed};
use crate::plan::Plan;
use crate::time::{Instant, Nanos, Share};

/// The fewest rounds that the search for an exact finish is given, however small the effort.
const LEAST_ROUNDS: u64 = 8;

pub(super) struct IdleTime<'a> {
    loads: &'a [Load],
    table: &'a Table,
    now: Instant,
    /// What the end of each set's job may cost.
    promotion: Nanos,
    /// Idle time comes at this rate, give or take what all loads release at once.
    rate: Share,
    burst: Nanos,
}

impl<'a> IdleTime<'a> {
    pub fn new(plan: &'a Plan, table: &'a Table, now: Instant, promotion: Nanos) -> Self {
        let loads = plan.loads().iter().map(|load| Load { work: load.work + promotion, ..*load });
        let (mut idle, mut burst) = (1.0, Nanos::ZERO);
        for Load { period, work } in loads.chain(plan.sporadic().iter().copied()) {
            (idle, burst) = (idle - work.ratio(period), burst + work);
        }
        let rate = Share::ppm((idle * 1e6 - 1.0) as u32);
        Self { loads: plan.loads(), table, now, promotion, rate, burst }
    }

    /// An instant by which `work` is sure to be done: the first, if the `effort` allows.
    pub fn finish_of(&self, work: Nanos, due: Instant, effort: u64) -> Option<Instant> {
        let latest = self.at_a_steady_rate(self.now, work + self.pending())?;
        // The response-time iteration, from an instant that is no later than the answer.
        let fastest = Share::ppm((self.rate.fraction() * 1e6) as u32 + 3);
        let mut finish = self.now + fastest.stretch(work - self.burst).max(work);
        for _ in 0..(effort / self.loads.len().max(1) as u64).max(LEAST_ROUNDS) {
            let next = self.now + work + self.busy_before(finish);
            if next <= finish {
                return Some(finish);
            }
            finish = next;
        }
        Some(if due < latest && work <= self.before(due) { due } else { latest })
    }

    /// The same for work that waits for the `ledger`, each time until that has the `least`.
    ///
    /// At worst the work waits for one of the refunds, and then has all the rest to do. What it is
    /// charged itself comes back in the same pattern, a window later.
    pub fn finish_within(&self, ledger: &Ledger, work: Nanos, least: Nanos) -> Option<Instant> {
        let usable = Some(ledger.allowance? - least).filter(|it| !it.is_zero())?;
        // Lowering and raising it take a tenth.
        let work = work + if least > Nanos(1) { work / 10 } else { Nanos::ZERO };
        let windows = (work - Nanos(1)).0 / usable.0;
        let work = work - usable * windows;
        let mut finish = self.at_a_steady_rate(self.now, work + self.pending())?;
        let mut usable_so_far = ledger.balance() - signed(least);
        let mut refunds = ledger.refunds().filter(|(_, refund)| !refund.is_zero());
        while signed(work) > usable_so_far
            && let Some((at, refund)) = refunds.next()
        {
            let rest = work - positive(usable_so_far);
            finish = finish.max(self.at_a_steady_rate(at, rest + self.burst)?);
            usable_so_far += signed(refund);
        }
        let finish = finish + (ledger::MEMORY + self.rate.stretch(self.burst * 2)) * windows;
        Some(finish).filter(|&finish| finish < Instant::NEVER)
    }

    fn at_a_steady_rate(&self, from: Instant, work: Nanos) -> Option<Instant> {
        let finish = from + self.rate.stretch(work + self.burst);
        Some(finish).filter(|&finish| self.rate > Share::NONE && finish < Instant::NEVER)
    }

    /// What is released and not yet done.
    fn pending(&self) -> Nanos {
        self.busy_before(self.now + Nanos(1))
    }

    /// The idle time that is sure to come before `x`.
    pub fn before(&self, x: Instant) -> Nanos {
        x - self.now - self.busy_before(x)
    }

    /// The work that is left of all that is released before `x`.
    fn busy_before(&self, x: Instant) -> Nanos {
        let jobs = demand::released_before(self.loads, x) - self.table.retired();
        jobs + self.promoting(x) + self.table.reserved_before(self.now, x)
    }

    pub fn promoting(&self, until: Instant) -> Nanos {
        let count = if self.promotion.is_zero() { 0 } else { 1 + self.table.jobs_before(until) };
        self.promotion * count
    }
}
