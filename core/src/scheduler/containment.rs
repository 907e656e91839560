//! Deciding when a job or alarm that runs or blocks too long must be cut off.
//!
//! Past its budget it lives on time that others can spare: slack above the margin, within the
//! kernel's budget, that no accepted alarm is counting on.

use super::Scheduler;
use crate::demand::{positive, signed};
use crate::model::Body;
use crate::time::{Instant, Nanos};

/// An alarm with none queued behind it may hold the core for this many budgets.
const LONE_ALARM_PATIENCE: u64 = 4;

/// A quarter of the margin, so that two faults at once, each noticed late and then watched, fit in it.
pub(super) fn default_probation(margin: Nanos) -> Nanos {
    (margin / 4).max(Nanos::micros(20))
}

/// Who must give up the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Culprit {
    /// The current job of this set.
    Job(usize),
    /// The alarm at the head of the queue.
    Alarm,
}

impl Scheduler {
    /// Looks at whoever is entitled to the core, whose CPU time must be charged up to now.
    pub fn police(&mut self) -> Option<Culprit> {
        let probation = self.probation;
        let (culprit, suspect, meter) = if self.on_top {
            let suspect = self.alarm_patience().is_zero();
            (Culprit::Alarm, suspect, &mut self.queue.front_mut()?.meter)
        } else {
            let set = self.front()?;
            let least = self.table.slacks(self.now).skip(set).min()?;
            let suspect = self.job_patience(set, least).is_zero();
            (Culprit::Job(set), suspect, &mut self.cursors[set].meter)
        };
        if !suspect {
            meter.end_probation();
        }
        (suspect && meter.is_at_fault(probation)).then_some(culprit)
    }

    /// When to [`police`](Self::police) again: up to a probation after a job could first be a
    /// suspect, so that a run of short jobs with no slack is not inspected one by one. Jobs that end within
    /// their budgets do not bring it forward, so it needs no revising as they end.
    pub fn next_inspection(&mut self) -> Instant {
        let probation = self.probation;
        if self.on_top {
            let watched = self.queue.front().and_then(|head| head.meter.probation_left(probation));
            return self.now + watched.unwrap_or_else(|| self.alarm_patience());
        }
        // A job can hurt its own set and those below, so find the least slack from each set down.
        self.least_slack.clear();
        self.least_slack.extend(self.table.slacks(self.now));
        for set in (1..self.least_slack.len()).rev() {
            self.least_slack[set - 1] = self.least_slack[set - 1].min(self.least_slack[set]);
        }
        let (mut earliest, mut above) = (Instant::NEVER, Nanos::ZERO);
        for (set, row) in self.table.rows().iter().enumerate() {
            let meter = &self.cursors[set].meter;
            let patience = self.job_patience(set, self.least_slack[set]);
            let inspection = if row.release <= self.now {
                self.now + above + meter.probation_left(probation).unwrap_or(patience + probation)
            } else {
                (self.now + patience).max(row.release + meter.budget()) + probation
            };
            if self.may_fault[set] {
                earliest = earliest.min(inspection);
            }
            above += row.left * u64::from(row.release <= self.now);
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

    /// Sets how long a suspect is watched before it is cut off. A driver that cannot make sure
    /// that the entitled thread runs needs far longer than the default.
    pub fn set_probation(&mut self, length: Nanos) {
        self.probation = length;
    }

    /// How much longer the current job of `set` may hold the core unquestioned, given the `least`
    /// slack from that set down. Cutting the job would free what remains of its budget.
    fn job_patience(&self, set: usize, least: i64) -> Nanos {
        let cursor = &self.cursors[set];
        let own = cursor.meter.budget() - cursor.meter.held();
        let remaining = cursor.meter.remaining();
        if self.plan.tasks()[cursor.rank].task.body == Body::Burn {
            // It cannot be at fault, but the next task of its set may.
            return (positive(least) - self.reserve()).min(self.ledger.left())
                + remaining
                + self.probation;
        }
        if !self.queue.is_empty() {
            return own;
        }
        let slack = positive(least + signed(remaining)) - self.reserve();
        own.max(slack.min(self.ledger.left() + remaining))
    }

    fn alarm_patience(&self) -> Nanos {
        let budgets = if self.queue.len() == 1 { LONE_ALARM_PATIENCE } else { 1 };
        self.queue
            .front()
            .map_or(Nanos::MAX, |head| head.meter.budget() * budgets - head.meter.held())
    }
}
