//! When work that steals slack would finish, if every job and reserved alarm took all that it may.

use super::costs::Costs;
use super::table::Table;
use crate::time::{Instant, Nanos};

/// A scratch copy of the table, to be run forward.
#[derive(Debug, Default)]
pub(super) struct Projection {
    pub table: Table,
    pub now: Instant,
    costs: Costs,
    /// Whether the finish must hold however the run differs: see [`Table::run`].
    pub is_cautious: bool,
    is_on_top: bool,
    /// What promotions have cost, and the work that was done by the instant that was asked about.
    pub promoting: Nanos,
    pub served_in_time: Nanos,
}

impl Projection {
    pub fn new(table: &Table) -> Self {
        Self { table: table.clone(), ..Self::default() }
    }

    /// Starts again from the first `sets` rows of `table`.
    pub fn restart(&mut self, table: &Table, sets: usize, now: Instant, costs: Costs) {
        self.table.copy_from(table, sets);
        self.table.sporadic.iter_mut().for_each(|each| each.next = each.next.max(now));
        (self.now, self.costs, self.is_on_top) = (now, costs, false);
        (self.promoting, self.served_in_time) = (Nanos::ZERO, Nanos::ZERO);
    }

    /// Serves `work`, visiting about as many rows as the `effort` says. Returns what is left of it.
    pub fn serve(&mut self, mut work: Nanos, due: Instant, effort: u64) -> Nanos {
        for _ in 0..=effort / self.table.rows.len().max(1) as u64 {
            if work.is_zero() {
                break;
            }
            work -= self.step(work, due);
        }
        work
    }

    /// Goes to the next event, and returns how much of `work` that has served.
    fn step(&mut self, work: Nanos, due: Instant) -> Nanos {
        self.table.unbind(self.now);
        let (mut reserved, mut next_turn) = (Nanos::ZERO, Instant::NEVER);
        for each in &mut self.table.sporadic {
            reserved += each.arrive(self.now);
            next_turn = next_turn.min(each.next);
        }
        if !reserved.is_zero() {
            self.now = self.now + reserved;
            return Nanos::ZERO;
        }
        let served = self.available().min(work).min(next_turn - self.now);
        self.served_in_time += served.min(due - self.now);
        self.now = if served.is_zero() {
            let kept = self.is_cautious.then_some(self.costs.for_alarm);
            self.table.run(self.now, next_turn.max(self.now), kept)
        } else {
            self.now + served
        };
        served
    }

    /// How long the work can run from now, once any promotion has been paid for.
    fn available(&mut self) -> Nanos {
        let [gap, unshielded] = self.table.gaps(self.now);
        if unshielded.is_zero() {
            return Nanos::ZERO;
        }
        let room = self.table.room(self.now, self.costs.for_alarm).0;
        if self.is_on_top && !room.is_zero() {
            return room.min(unshielded);
        }
        let Costs { promotion, least_stay, spin, .. } = self.costs;
        self.is_on_top = room >= gap + least_stay;
        // A spin before the release, and jobs that end early, may bring on a promotion and not pay for it.
        let price =
            if room + spin + promotion > gap + least_stay { promotion } else { Nanos::ZERO };
        (self.now, self.promoting) = (self.now + price, self.promoting + price);
        (if self.is_on_top { room.min(unshielded) } else { gap }) - price
    }
}
