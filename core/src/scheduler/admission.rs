//! Accepting or rejecting an alarm.

use serde::{Deserialize, Serialize};

use super::meter::Meter;
use super::projection::Forecast;
use super::{MAX_QUEUED, Queued, Scheduler};
use crate::demand::{self, positive, signed};
use crate::model::MAX_DURATION;
use crate::time::{Instant, Nanos};

/// What an alarm asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ask {
    /// The most CPU time that it needs.
    pub wcet: Nanos,
    /// How soon after arrival it must finish.
    pub deadline: Option<Nanos>,
}

/// The scheduler's answer to an [`Ask`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Admission {
    /// The residual time before this alarm.
    pub residual: Nanos,
    /// The verdict.
    pub verdict: Result<Promise, Rejection>,
}

/// An acceptance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promise {
    /// The alarm's number, from 1.
    pub id: u64,
    /// When it will have finished.
    pub finish_by: Instant,
}

/// Why an alarm was rejected, and what would have been accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejection {
    /// Why.
    pub reason: Reason,
    /// The longest wcet that was sure to be accepted, with the same deadline.
    pub max_wcet: Option<Nanos>,
    /// The shortest deadline that would have been, with the same wcet.
    pub min_deadline: Option<Nanos>,
}

impl From<Reason> for Rejection {
    fn from(reason: Reason) -> Self {
        Self { reason, max_wcet: None, min_deadline: None }
    }
}

/// Why an alarm was rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// It has no deadline, and needs more than is left of this hyperperiod.
    ResidualTime,
    /// It cannot finish by its deadline.
    Deadline,
    /// It would have to wait too long for the kernel's real-time budget.
    KernelBudget,
    /// [`MAX_QUEUED`] alarms are waiting.
    QueueFull,
    /// Its handler is stuck in an earlier alarm, or its process is being restarted.
    HandlerUnavailable,
    /// A reason from a later release.
    #[serde(other)]
    Other,
}

impl Scheduler {
    /// The paper's R (eq. 6), less the backlog of accepted alarms.
    pub fn residual(&self) -> Nanos {
        let surplus = demand::surplus(self.plan.loads(), self.hyperperiod_end());
        let now = signed(self.now.since_start());
        positive(surplus - now + signed(self.table.retired())) - self.backlog()
    }

    /// Decides on an alarm that arrives now, and queues it if it is accepted.
    pub fn submit(&mut self, ask: Ask) -> Admission {
        let residual = self.residual();
        let budget = self.plan.machine().alarm_budget(ask.wcet);
        let verdict = self.judge(budget, ask.deadline, residual).map(|finish_by| {
            self.last_id += 1;
            let (id, meter) = (self.last_id, Meter::new(budget));
            self.queue.push_back(Queued { id, finish_by, meter });
            self.queued_budget += budget;
            Promise { id, finish_by }
        });
        Admission { residual, verdict }
    }

    /// Takes back the latest promise, which nobody has been told of. Its id is used again.
    pub fn withdraw(&mut self, promise: Promise) {
        self.remove_alarm(promise.id);
        self.last_id -= u64::from(promise.id == self.last_id);
    }

    /// The longest wcet that would be accepted now without a deadline.
    pub fn longest_alarm(&mut self) -> Option<Nanos> {
        let (machine, residual) = (*self.plan.machine(), self.residual());
        let limit = machine.alarm_within(residual).min(MAX_DURATION);
        let mut accepted = |wcet| self.judge(machine.alarm_budget(wcet), None, residual).is_ok();
        if !limit.is_zero() && accepted(limit) {
            Some(limit)
        } else {
            Nanos::largest(limit, accepted)
        }
    }

    /// Where the hyperperiod ends. One too long to count in nanoseconds ends after 73 years.
    pub(super) fn hyperperiod_end(&self) -> Instant {
        let length = self.hyperperiod.map_or(1 << 61, |length| length.0.min(1 << 61));
        Instant((self.now.0 / length + 1) * length)
    }

    /// What a promise allows for beyond the budgets: a burst from above, and a stretch that the
    /// run passes over. It counts as work. As time added to the finish it would
    /// be no use, since work that slips past a critical time ends a whole job later.
    fn slop(&self) -> Nanos {
        self.plan.machine().margin / 2 + self.shortest_stretch()
    }

    fn backlog(&self) -> Nanos {
        self.queued_budget - self.queue.front().map_or(Nanos::ZERO, |head| head.meter.progress())
    }

    fn judge(
        &mut self,
        budget: Nanos,
        deadline: Option<Nanos>,
        residual: Nanos,
    ) -> Result<Instant, Rejection> {
        if self.queue.len() == MAX_QUEUED {
            return Err(Reason::QueueFull.into());
        }
        let ahead = self.backlog() + self.slop();
        let due = deadline.map_or(self.hyperperiod_end(), |deadline| self.now + deadline);
        let forecast = self.forecast(ahead + budget, due);
        let throttled = forecast.throttled_at < deadline.map_or(Instant::NEVER, |_| due);
        let reason = match (forecast.finish, deadline) {
            (_, None) if budget > residual => Reason::ResidualTime,
            (Some(finish), _) if finish <= due => return Ok(finish),
            _ if throttled => Reason::KernelBudget,
            (_, Some(_)) => Reason::Deadline,
            // It fits the residual time, and only the slop carries it into the next hyperperiod.
            (Some(finish), None) => return Ok(finish),
            (None, None) => Reason::ResidualTime,
        };
        let room = match deadline {
            Some(_) => forecast.served_in_time - ahead,
            None if forecast.finish.is_none() => Nanos::ZERO,
            None => {
                let unthrottled = self.ledger.left() - self.shortest_stretch();
                residual.min(forecast.served_in_time.max(unthrottled) - ahead)
            }
        };
        Err(Rejection {
            reason,
            max_wcet: Some(self.plan.machine().alarm_within(room)).filter(|wcet| !wcet.is_zero()),
            min_deadline: forecast.finish.map(|finish| finish - self.now),
        })
    }

    /// When `work` would be done: exactly, as far as the effort reaches, and safely beyond.
    fn forecast(&mut self, work: Nanos, due: Instant) -> Forecast {
        let projection = &mut self.scratch;
        projection.table.copy_from(&self.table, self.table.rows().len());
        projection.ledger.clone_from(&self.ledger);
        projection.now = self.now;
        let mut forecast = projection.serve(work, due, self.effort);
        if forecast.finish.is_none() {
            if forecast.unserved > projection.allowed() {
                forecast.throttled_at = forecast.throttled_at.min(projection.now);
            }
            forecast.finish = projection.bound(&self.plan, forecast.unserved);
        }
        forecast
    }
}
