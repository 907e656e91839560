//! When alarm work would finish if every job needed its whole budget.

use super::ledger::{self, Ledger};
use super::table::Table;
use crate::demand;
use crate::plan::Plan;
use crate::time::{Instant, Nanos, Share};

/// How far a bound follows the ledger slot by slot: about two seconds.
const TRICKLE_SLOTS: usize = 128;

/// A scratch copy of the scheduler's state, to be run forward.
#[derive(Clone, Debug)]
pub(super) struct Projection {
    pub table: Table,
    pub ledger: Ledger,
    pub now: Instant,
    /// Left to every set.
    pub reserve: Nanos,
    /// The run raises no alarm for a stretch this short, which the switches would use up.
    pub shortest: Nanos,
    /// Whether the finish must hold however the run differs: see [`Table::run`].
    pub cautious: bool,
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
        let (mut throttled_at, caution) = (Instant::NEVER, self.cautious.then_some(self.reserve));
        for _ in 0..=effort / self.table.rows().len() as u64 {
            if unserved.is_zero() {
                break;
            }
            self.table.unbind(self.now);
            self.ledger.advance(self.now);
            let room = self.usable(self.table.room(self.now, self.reserve).length);
            let allowed = self.allowed();
            let stretch = unserved.min(room).min(allowed);
            if !stretch.is_zero() {
                served_in_time += stretch.min(due - self.now);
                unserved -= stretch;
                self.now = self.now + stretch;
                self.ledger.charge(self.now, stretch);
            } else if allowed.is_zero() {
                throttled_at = throttled_at.min(self.now);
                self.now = self.table.run(self.now, self.ledger.next_refund(), caution);
            } else {
                self.now = self.table.run(self.now, Instant::NEVER, caution);
            }
        }
        let finish = unserved.is_zero().then_some(self.now);
        Forecast { finish, unserved, served_in_time, throttled_at }
    }

    /// What alarms may still take of the kernel's budget.
    pub fn allowed(&self) -> Nanos {
        self.ledger.left() - self.shortest
    }

    /// The longest stretch that the run might find too short.
    fn doubtful(&self) -> Nanos {
        self.shortest * 3 / 2
    }

    /// What a promise can count on of a stretch of `length`, after the switches.
    fn usable(&self, length: Nanos) -> Nanos {
        if length > self.doubtful() { length - self.shortest / 2 } else { Nanos::ZERO }
    }

    /// An instant by which `work` more is sure to be done, without visiting the sets: the finish if
    /// alarms got only idle time. `None` if there is none.
    ///
    /// Idle time comes at a steady rate, but up to a lag late, since any span releases at most one
    /// job of each set more than that rate allows for. A late charge is refunded late, so every
    /// turn of the ledger adds the lag again.
    pub fn bound(&mut self, plan: &Plan, work: Nanos) -> Option<Instant> {
        let timers = || plan.sets().iter().filter(|set| set.leads);
        let tolls: f64 = timers().map(|set| self.doubtful().ratio(set.period)).sum();
        let rate =
            Share::ppm(((1.0 - demand::utilization(plan.loads()) - tolls) * 1e6 - 1.0) as u32);
        if rate == Share::NONE {
            return None;
        }
        let burst: Nanos = plan.loads().iter().map(|load| load.work).sum();
        let lag = rate.stretch(burst + self.doubtful() * (timers().count() as u64 + 1));
        let start = self.now + rate.stretch(self.table.pending(self.now));
        let finish = if work <= self.allowed() {
            start + rate.stretch(work) + lag
        } else {
            let end = self.trickle(start, rate, work)?;
            end + lag * (1 + (end - start).0.div_ceil(ledger::MEMORY.0))
        };
        Some(finish).filter(|&finish| finish < Instant::NEVER)
    }

    /// When `work` is done at a steady `rate` from `start`, within the ledger.
    fn trickle(&mut self, start: Instant, rate: Share, mut work: Nanos) -> Option<Instant> {
        let mut now = start;
        for _ in 0..TRICKLE_SLOTS {
            self.ledger.advance(now);
            let end = self.ledger.next_refund();
            let served = work.min(rate.of(end - now)).min(self.allowed());
            if served == work {
                return Some(now + rate.stretch(work));
            }
            self.ledger.charge(end - Nanos(1), served);
            (now, work) = (end, work - served);
        }
        // Beyond that, wait for the ledger to clear and then serve one allowance, in turn.
        let share =
            Some(self.ledger.allowance()? - self.shortest).filter(|share| !share.is_zero())?;
        Some(now + (ledger::MEMORY + rate.stretch(share)) * work.0.div_ceil(share.0))
    }
}
