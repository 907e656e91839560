//! When alarm work would finish if every job needed its whole budget.
//!
//! Taking slack as soon as there is any gives alarms the most time that any safe schedule could, up
//! to every instant. So a job that ends early can only bring a projected finish forward.

use super::ledger::{self, Ledger};
use super::table::Table;
use crate::demand;
use crate::plan::{KERNEL_WINDOW, Plan};
use crate::time::{Instant, Nanos};

/// A scratch copy of the scheduler's state, to be run forward.
#[derive(Clone, Debug)]
pub(super) struct Projection {
    pub table: Table,
    pub ledger: Ledger,
    pub now: Instant,
    /// Left to every set.
    pub reserve: Nanos,
    /// Given up from every stretch on top, as the run may pass over so short a one.
    pub toll: Nanos,
}

/// What a projection found.
#[derive(Clone, Copy, Debug)]
pub(super) struct Forecast {
    /// When the work ends; `None` if the effort ran out first.
    pub finish: Option<Instant>,
    /// The work that was still to do when the effort ran out.
    pub unserved: Nanos,
    /// The work done by the instant that was asked about.
    pub served_in_time: Nanos,
    /// When the work first had to wait for the kernel's budget.
    pub throttled_at: Instant,
}

impl Projection {
    /// Serves `work`, visiting about `effort` rows at most, and notes how much is done by `due`.
    pub fn serve(&mut self, work: Nanos, due: Instant, effort: u64) -> Forecast {
        let (mut unserved, mut served_in_time) = (work, Nanos::ZERO);
        let mut throttled_at = Instant::NEVER;
        for _ in 0..=effort / self.table.rows().len() as u64 {
            if unserved.is_zero() {
                break;
            }
            self.ledger.advance(self.now);
            let room = self.table.room(self.now, self.reserve).length - self.toll;
            let allowed = self.ledger.left() - self.toll;
            let stretch = unserved.min(room).min(allowed);
            if !stretch.is_zero() {
                served_in_time += stretch.min(due - self.now);
                unserved -= stretch;
                self.now = self.now + stretch;
                self.ledger.charge(self.now, stretch);
            } else if allowed.is_zero() {
                throttled_at = throttled_at.min(self.now);
                self.now = self.table.run(self.now, self.ledger.next_refund());
            } else {
                self.now = self.table.run(self.now, Instant::NEVER);
            }
        }
        let finish = unserved.is_zero().then_some(self.now);
        Forecast { finish, unserved, served_in_time, throttled_at }
    }

    /// An instant by which `work` more is sure to be done, without simulating: the finish if alarms
    /// got only idle time, at its long-run rate. `None` if that rate is nothing.
    pub fn bound(&self, plan: &Plan, work: Nanos) -> Option<Instant> {
        let timers = || plan.sets().iter().filter(|set| set.leads);
        let tolls: f64 = timers().map(|set| self.toll.ratio(set.period)).sum();
        let rate = 1.0 - demand::utilization(plan.loads()) - tolls - 1e-9;
        if rate <= 0.0 {
            return None;
        }
        // Any span releases at most one job of each set more than the long-run rate says.
        let burst: Nanos = plan.loads().iter().map(|load| load.work).sum();
        let ahead =
            self.table.pending(self.now) + burst + self.toll * (timers().count() as u64 + 1);
        let time_for = |work: Nanos| Nanos(((ahead + work).0 as f64 / rate).ceil() as u64);
        let length = match self.ledger.allowance() {
            Some(allowance) if work > self.ledger.left() - self.toll => {
                // At worst, wait for the ledger to clear and then serve one allowance, in turn.
                let share = Some(allowance - self.toll).filter(|share| !share.is_zero())?;
                let turn = ledger::MEMORY + time_for(share).max(KERNEL_WINDOW);
                turn * work.0.div_ceil(share.0)
            }
            _ => time_for(work),
        };
        Some(self.now + length).filter(|&finish| finish < Instant::NEVER)
    }
}
