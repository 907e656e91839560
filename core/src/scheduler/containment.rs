//! Deciding when a job or alarm that runs or blocks too long must be cut off.
//!
//! Past its budget it lives on time that others can spare: slack above the margin, within the
//! kernel's budget, that no accepted alarm is counting on. Then it has a grace, out of the margin,
//! so that a run of short jobs with no slack need not be inspected one by one.

use super::Scheduler;
use crate::demand::{positive, signed};
use crate::model::Body;
use crate::time::{Instant, Nanos};

/// An alarm with none queued behind it may hold the core for this many budgets.
const LONE_ALARM_PATIENCE: u64 = 4;

pub(super) fn default_grace(margin: Nanos) -> Nanos {
    (margin / 4).max(Nanos::micros(20))
}

/// Whoever is entitled to the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// The current job of this set.
    Job(usize),
    /// The alarm at the head of the queue.
    Alarm,
}

/// What to do about one that has held the core for as long as it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Sentence {
    /// It has used up its budget.
    Cut(Holder),
    /// It has budget left: either it is blocked, or load from above took its time. Only the driver
    /// can tell which. If it is not cut off, it has what remains of its budget.
    CutIfBlocked(Holder),
}

impl Scheduler {
    /// Looks at whoever is entitled to the core, whose CPU time must be charged up to now.
    pub fn police(&mut self) -> Option<Sentence> {
        let (holder, patience, meter) = if self.on_top {
            (Holder::Alarm, self.alarm_patience(), &mut self.queue.front_mut()?.meter)
        } else {
            let set = self.front()?;
            let least = self.table.slacks(self.now).skip(set).min()?;
            (Holder::Job(set), self.job_patience(set, least), &mut self.cursors[set].meter)
        };
        if !patience.is_zero() {
            return None;
        }
        if meter.remaining().is_zero() {
            return Some(Sentence::Cut(holder));
        }
        meter.forget_waiting();
        Some(Sentence::CutIfBlocked(holder))
    }

    /// The earliest that [`police`](Self::police) could have anything to do. Jobs that end within
    /// their budgets do not bring it forward, so it needs no revising as they end.
    pub fn next_inspection(&mut self) -> Instant {
        if self.on_top {
            return self.now + self.alarm_patience();
        }
        // A job can hurt its own set and those below, so find the least slack from each set down.
        self.least_slack.clear();
        self.least_slack.extend(self.table.slacks(self.now));
        for set in (1..self.least_slack.len()).rev() {
            self.least_slack[set - 1] = self.least_slack[set - 1].min(self.least_slack[set]);
        }
        let (mut earliest, mut above) = (Instant::NEVER, Nanos::ZERO);
        for (set, row) in self.table.rows().iter().enumerate() {
            let (patience, active) =
                (self.job_patience(set, self.least_slack[set]), row.release <= self.now);
            let inspection = match active {
                true => self.now + above + patience,
                false => (self.now + patience)
                    .max(row.release + self.cursors[set].meter.budget() + self.grace),
            };
            if self.may_fault[set] {
                earliest = earliest.min(inspection);
            }
            above += row.left * u64::from(active);
        }
        earliest
    }

    /// Moves to `now` without counting the last `length` against anyone: it went to load above.
    pub fn advance_excusing(&mut self, now: Instant, length: Nanos) {
        self.advance(now - length);
        self.now = self.now.max(now);
        self.ledger.advance(self.now);
    }

    /// Gives every job and alarm under way a fresh budget. A stall of the host can show up as their
    /// CPU time, and cutting them for it would only add stale data to a lost deadline.
    pub fn pardon(&mut self) {
        for set in 0..self.cursors.len() {
            self.cursors[set].meter.pardon();
            self.book(set);
        }
        if let Some(head) = self.queue.front_mut() {
            head.meter.pardon();
        }
    }

    /// Replaces the grace, a quarter of the margin. A driver that cannot make sure that the
    /// entitled thread runs needs a far longer one.
    pub fn set_grace(&mut self, length: Nanos) {
        self.grace = length;
    }

    /// How much longer the current job of `set` may hold the core, given the `least` slack from
    /// that set down. Cutting the job would free what remains of its budget.
    fn job_patience(&self, set: usize, least: i64) -> Nanos {
        let cursor = &self.cursors[set];
        let (remaining, allowed) = (cursor.meter.remaining(), self.ledger.left());
        if self.plan.tasks()[cursor.rank].task.body == Body::Burn {
            // It cannot be at fault, but the next task of its set may.
            return (positive(least) - self.reserve()).min(allowed) + remaining + self.grace;
        }
        let own = cursor.meter.budget() + self.grace - cursor.meter.held();
        if !self.queue.is_empty() {
            return own;
        }
        let spare = positive(least + signed(remaining + self.grace)) - self.reserve();
        own.max(spare.min(allowed + remaining))
    }

    fn alarm_patience(&self) -> Nanos {
        let budgets = if self.queue.len() == 1 { LONE_ALARM_PATIENCE } else { 1 };
        let head = self.queue.front().map(|head| &head.meter);
        head.map_or(Nanos::MAX, |meter| meter.budget() * budgets + self.grace - meter.held())
    }
}
