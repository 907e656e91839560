//! When work is done that has only the core's idle time.
//!
//! That is the end of a busy period, which no order of jobs and alarms can put off. So it bounds
//! any finish, and needs no projection.

use super::ledger::{self, Ledger};
use super::table::Table;
use crate::demand::{self, Load};
use crate::time::{Instant, Nanos, Share};

/// How often a bound follows the ledger round slot by slot: for about two seconds.
const TRICKLE_TURNS: usize = 2;
/// The fewest rounds that the search for an exact finish is given, however small the effort.
const LEAST_ROUNDS: u64 = 8;

pub(super) struct IdleTime<'a> {
    pub loads: &'a [Load],
    pub sporadic: &'a [Load],
    pub table: &'a Table,
    pub ledger: &'a Ledger,
    pub now: Instant,
    /// What the end of each set's job may cost, for a promotion.
    pub toll: Nanos,
    /// What it costs to go on after a wait for the kernel's budget.
    pub resumption: Nanos,
    /// The last of the kernel's budget, which is too little to use.
    pub unusable: Nanos,
}

impl IdleTime<'_> {
    /// An instant by which `work` is sure to be done, if there is one, and whether it may have to
    /// wait for the kernel's budget. If it need not, and `effort` allows, the instant is exact.
    pub fn finish_of(&self, work: Nanos, due: Instant, effort: u64) -> (Option<Instant>, bool) {
        let tolls: f64 = self.loads.iter().map(|load| self.toll.ratio(load.period)).sum();
        let idle =
            1.0 - demand::utilization(self.loads) - demand::utilization(self.sporadic) - tolls;
        let rate = Share::ppm((idle * 1e6 - 1.0) as u32);
        let allowed = self.ledger.left() - self.unusable;
        if rate == Share::NONE {
            return (None, work > allowed);
        }
        // Idle time comes at a steady rate, but up to a lag early or late, since any span releases
        // at most one job of each set more or less than that rate allows for.
        let burst: Nanos = self.loads.iter().map(|load| load.work + self.toll * 2).sum();
        let burst = burst + self.sporadic.iter().map(|load| load.work).sum();
        let (lag, pending) = (rate.stretch(burst), self.table.pending(self.now));
        let start = self.now + rate.stretch(pending);
        let earliest = self.now + Share::ppm((idle * 1e6 + 1.0) as u32).stretch(work - burst);
        let finish = self.search(work, earliest, effort).unwrap_or_else(|| {
            let latest = start + rate.stretch(work) + lag;
            if due < latest && self.busy_until(work, due) <= due { due } else { latest }
        });
        let throttled = work + self.tolls(finish) > allowed;
        let finish = match throttled {
            false => Some(finish),
            true if self.ledger.is_frozen() => None,
            // A late charge is refunded late, so every turn of the ledger adds the lag again.
            true => self
                .trickle(start, rate, work)
                .map(|end| end + lag * (1 + (end - start).0.div_ceil(ledger::MEMORY.0))),
        };
        (finish.filter(|&finish| finish < Instant::NEVER), throttled)
    }

    /// The response-time iteration, from `x`, which is no later than the answer.
    fn search(&self, work: Nanos, mut x: Instant, effort: u64) -> Option<Instant> {
        for _ in 0..(effort / self.loads.len().max(1) as u64).max(LEAST_ROUNDS) {
            let next = self.busy_until(work, x.max(self.now + work));
            if next <= x {
                return Some(x);
            }
            x = next;
        }
        None
    }

    /// When `work` would be done, along with all the jobs that are released before `x`.
    fn busy_until(&self, work: Nanos, x: Instant) -> Instant {
        let jobs = demand::released_before(self.loads, x) - self.table.retired();
        self.now + work + jobs + self.tolls(x) + self.table.reserved_before(self.now, x)
    }

    fn tolls(&self, until: Instant) -> Nanos {
        if self.toll.is_zero() { Nanos::ZERO } else { self.toll * self.table.jobs_before(until) }
    }

    /// When `work` is done at a steady `rate` from `start`, within the ledger.
    ///
    /// No effort bounds this, so it does next to nothing for each slot.
    fn trickle(&self, start: Instant, rate: Share, mut work: Nanos) -> Option<Instant> {
        let usable = Some(self.ledger.allowance()? - self.unusable).filter(|it| !it.is_zero())?;
        let mut ledger = self.ledger.clone();
        ledger.advance(start);
        let (mut now, mut end, mut slots) = (start, ledger.next_refund(), ledger.in_turn());
        let (mut spent, mut present) = (ledger.spent(), std::mem::take(&mut slots[0]));
        let (mut most, full) = (rate.of(end - start), rate.of(ledger::SLOT));
        for _ in 0..TRICKLE_TURNS {
            for slot in &mut slots {
                spent -= *slot;
                let served = most.min(usable - spent);
                if work <= served {
                    return Some(now + rate.stretch(work));
                }
                (*slot, spent) = (served + std::mem::take(&mut present), spent + served);
                if !served.is_zero() {
                    work = work - served + self.resumption * u64::from(spent == usable);
                }
                (now, end, most) = (end, end + ledger::SLOT, full);
            }
        }
        // Beyond that, wait for the ledger to clear and then serve one allowance, in turn.
        let share = Some(usable - self.resumption * ledger::SLOTS).filter(|it| !it.is_zero())?;
        Some(now + (ledger::MEMORY + rate.stretch(usable)) * work.0.div_ceil(share.0))
    }
}
