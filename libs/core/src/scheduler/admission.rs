//! Accepting or rejecting an alarm.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::costs::Costs;
use super::meter::Meter;
use super::queue::Queued;
use super::table::Table;
use super::{MAX_QUEUED, Scheduler};
use crate::demand::{self, positive, signed};
use crate::model::MAX_DURATION;
use crate::plan::Plan;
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

impl Admission {
    /// Of the answers of several cores, the least is the best: the earliest finish, or else the
    /// rejection that came nearest.
    pub fn rank(&self) -> impl Ord + Copy + use<> {
        self.verdict.map(|promise| promise.finish_by).map_err(|rejection| {
            (Reverse(rejection.max_wcet), rejection.min_deadline.unwrap_or(Nanos::MAX))
        })
    }
}

impl Rejection {
    /// For an alarm that was judged to be longer by `length`.
    fn less(self, length: Nanos) -> Self {
        let max_wcet = self.max_wcet.map(|wcet| wcet - length).filter(|wcet| !wcet.is_zero());
        Self { max_wcet, ..self }
    }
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
    /// It is reserved, and came so soon after the last that its turn would be too late.
    TooSoon,
    /// A reason from a later release.
    #[serde(other)]
    Other,
}

/// What the driver knows of where an alarm comes from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sender {
    /// Whether it runs a user's code.
    pub may_fault: bool,
    /// Whether its client asks more often than its share. Such a client is given no promise, behind
    /// other alarms, that would leave no time for other clients' requests.
    pub is_over_share: bool,
}

/// One way to serve an alarm: stealing slack, or in idle time alone.
#[derive(Clone, Copy, Debug)]
struct Forecast {
    steals: bool,
    /// When it would finish, and when it would if requests and loans came in a burst too.
    finish: Option<Instant>,
    finish_after_burst: Option<Instant>,
    /// The longest budget that would be served by the instant that was asked about.
    room: Nanos,
    /// How much of a burst would be served by then as well.
    spare: Nanos,
    /// When it would first wait for the kernel's budget.
    throttled_at: Instant,
}

/// What an accepted alarm is given.
#[derive(Clone, Copy, Debug)]
struct Terms {
    finish_by: Instant,
    steals: bool,
    /// Whether the promise has room for a burst of requests and loans.
    allows_burst: bool,
    /// If not, the room that it has for requests.
    spare: Nanos,
}

impl Scheduler {
    /// Decides on an alarm that arrives now, and queues it if it is accepted.
    pub fn submit(&mut self, ask: Ask) -> Admission {
        self.admit(ask, Sender { may_fault: true, is_over_share: false }, ())
    }
}

impl<T> Scheduler<T> {
    /// The paper's R (eq. 6), less the backlog of accepted alarms.
    pub fn residual(&self) -> Nanos {
        residual(&self.plan, &self.table, self.hyperperiod, self.now) - self.backlog()
    }

    /// The answer that [`admit`](Self::admit) would give now, but for the id. It promises nothing.
    pub fn quote(&mut self, ask: Ask, sender: Sender) -> Admission {
        let residual = self.residual();
        let terms = self.terms(ask, self.for_others(sender), residual);
        Admission { residual, verdict: terms.map(|it| Promise { id: 0, finish_by: it.finish_by }) }
    }

    /// What a promise to this `sender` must leave for other clients' requests.
    fn for_others(&self, sender: Sender) -> Nanos {
        self.burst() * u64::from(sender.is_over_share && !self.queue.is_empty())
    }

    fn terms(&mut self, ask: Ask, for_others: Nanos, residual: Nanos) -> Result<Terms, Rejection> {
        let budget = self.plan.machine().alarm_budget(ask.wcet) + for_others;
        self.judge(budget, ask.deadline, residual).map_err(|rejection| rejection.less(for_others))
    }

    /// As [`submit`](Scheduler::submit).
    pub fn admit(&mut self, ask: Ask, sender: Sender, cargo: T) -> Admission {
        let (residual, for_others) = (self.residual(), self.for_others(sender));
        let verdict = self.terms(ask, for_others, residual).map(|mut terms| {
            let budget = self.plan.machine().alarm_budget(ask.wcet);
            terms.allows_burst |= !for_others.is_zero();
            self.last_id += 1;
            let promise = Promise { id: self.last_id, finish_by: terms.finish_by };
            let meter = Meter::new(budget, self.costs.stretch(ask.wcet), sender.may_fault);
            let credit = self.credit.capacity() * u64::from(terms.allows_burst);
            let topped_up = self.credit.limit(credit, self.queue.is_empty());
            self.ledger.charge(self.now, topped_up);
            if terms.allows_burst && !sender.is_over_share {
                self.renew_burst(budget);
            }
            let (steals, left_by_jobs) = (terms.steals, Nanos::ZERO);
            self.queue.push_back(Queued { promise, meter, steals, left_by_jobs, cargo });
            if !terms.allows_burst {
                self.requests.drain_to(terms.spare, self.now);
            }
            promise
        });
        Admission { residual, verdict }
    }

    /// Takes back the latest promise, which nobody has been told of. Its id is used again.
    pub fn withdraw(&mut self, promise: Promise) {
        self.remove_alarm(promise.id);
        self.last_id -= u64::from(promise.id == self.last_id);
    }

    /// Gives the latest promise, which nobody has been told of, a later `id`. It is for a driver that
    /// numbers other alarms too.
    pub fn renumber(&mut self, id: u64) {
        self.last_id = id;
        self.queue.back_mut().into_iter().for_each(|alarm| alarm.promise.id = id);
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

    fn judge(
        &mut self,
        budget: Nanos,
        deadline: Option<Nanos>,
        residual: Nanos,
    ) -> Result<Terms, Rejection> {
        if self.queue.len() == MAX_QUEUED {
            return Err(Reason::QueueFull.into());
        }
        let due = deadline.map_or_else(
            || hyperperiod_end(self.hyperperiod, self.now),
            |deadline| self.now + deadline,
        );
        // The latest finish that could be promised.
        let latest = match deadline {
            Some(_) => due,
            None if budget > residual => self.now,
            None => Instant::NEVER,
        };
        let forecast = self.best_forecast(budget, due, latest, deadline.is_some());
        let throttled = forecast.throttled_at < deadline.map_or(Instant::NEVER, |_| due);
        let terms = |finish| {
            let after_burst = forecast.finish_after_burst.filter(|&finish| finish <= latest);
            let (steals, allows_burst) = (forecast.steals, after_burst.is_some());
            let (finish_by, spare) = match after_burst {
                None if deadline.is_some() && forecast.spare >= self.plan.machine().request() => {
                    (due, forecast.spare)
                }
                _ => (after_burst.unwrap_or(finish), Nanos::ZERO),
            };
            Ok(Terms { finish_by, steals, allows_burst, spare })
        };
        let reason = match (forecast.finish, deadline) {
            (_, None) if budget > residual => Reason::ResidualTime,
            (Some(finish), Some(_)) if finish <= due => return terms(finish),
            // It fits the residual time, and only our costs can carry it past the hyperperiod.
            (Some(finish), None) if finish <= due || !throttled => return terms(finish),
            _ if throttled => Reason::KernelBudget,
            (_, Some(_)) => Reason::Deadline,
            (_, None) => Reason::ResidualTime,
        };
        let room = match deadline {
            Some(_) => forecast.room,
            None if forecast.finish.is_none() => Nanos::ZERO,
            None => {
                let unthrottled = self.ledger.left() - self.costs.least_loan - self.ahead(false).1;
                residual.min(forecast.room.max(unthrottled))
            }
        };
        Err(Rejection {
            reason,
            max_wcet: Some(self.plan.machine().alarm_within(room)).filter(|wcet| !wcet.is_zero()),
            min_deadline: forecast.finish.map(|finish| finish - self.now),
        })
    }

    /// Stealing slack is the way, unless idle time alone does better: it costs no promotions.
    fn best_forecast(
        &mut self,
        budget: Nanos,
        due: Instant,
        latest: Instant,
        is_binding: bool,
    ) -> Forecast {
        // It cannot steal, and with no deadline its rejection does not ask how much a shorter one could.
        if !is_binding && budget > self.ledger.left() {
            return self.forecast(budget, due, latest, false);
        }
        let stealing = self.forecast(budget, due, latest, true);
        let finish = stealing.finish.filter(|_| stealing.throttled_at == Instant::NEVER);
        let direct = self.now + (self.backlog() + budget) * 9 / 8 + self.costs.reserve;
        let allows_burst = stealing.finish_after_burst.is_some();
        if allows_burst && finish.is_some_and(|finish| finish <= due.min(direct)) {
            return stealing;
        }
        let idle = self.forecast(budget, due, latest, false);
        let is_better = match (finish, idle.finish) {
            (None, _) => true,
            (_, None) => false,
            // The last of the kernel's budget is not worth other clients' verdicts.
            _ if !allows_burst && idle.finish_after_burst.is_some_and(|end| end <= due) => true,
            (Some(finish), Some(idle)) if finish > due && is_binding => idle < finish,
            (Some(finish), Some(idle)) => {
                (idle - self.now) * 9 / 8 + self.costs.reserve < finish - self.now
            }
        };
        let best = if is_better { idle } else { stealing };
        let throttled_at = match is_binding && best.finish.is_none_or(|finish| finish > due) {
            true => stealing.throttled_at.min(idle.throttled_at),
            false => best.throttled_at,
        };
        Forecast { room: stealing.room.max(idle.room), throttled_at, ..best }
    }

    fn forecast(&mut self, budget: Nanos, due: Instant, latest: Instant, steals: bool) -> Forecast {
        let ((unpromoted, ahead), effort) = (self.ahead(steals), self.effort / 4);
        let (work, burst) = (ahead + budget, self.burst());
        let projection = &mut self.scratch;
        projection.restart(&self.table, self.table.rows().len(), &self.ledger, self.now);
        projection.aim(due, effort);
        if steals {
            projection.forgo_refunds();
        }
        projection.steals = false;
        projection.serve(unpromoted);
        projection.steals = steals;
        let finish = projection.finish_of(work - unpromoted, effort);
        let (room, throttled_at) = (projection.served_in_time - ahead, projection.throttled_at);
        let finish_after_burst = finish
            .filter(|&finish| finish <= latest && (!steals || throttled_at == Instant::NEVER))
            .and_then(|_| projection.finish_of(burst, effort))
            .filter(|_| !steals || projection.throttled_at == Instant::NEVER);
        let spare = projection.served_in_time - work;
        Forecast { steals, finish, finish_after_burst, room, spare, throttled_at }
    }

    /// The work that must be served before a new alarm's own budget, and first the part of it that
    /// can count only on idle time.
    ///
    /// All that a promise allows for counts as work. As time added to the finish it would be no
    /// use, since work that slips past a critical time ends a whole job later.
    fn ahead(&self, steals: bool) -> (Nanos, Nanos) {
        let (mut work, mut unpromoted, mut tolls) = (Nanos::ZERO, Nanos::ZERO, Nanos::ZERO);
        let (mut last_stealer, mut tolled) = (None, None);
        let left_by_jobs = self.left_by_jobs();
        for alarm in &self.queue {
            // One that hangs is first excused the kernel's latency.
            let excusable = alarm.excusable(self.now, &self.costs, left_by_jobs);
            work += alarm.meter.remaining() + (excusable - alarm.meter.excused());
            // One that has had all its time still needs the core, to end or to be cut off.
            work = work.max(Nanos(u64::from(!alarm.steals)));
            match alarm.steals {
                true => last_stealer = Some(alarm.promise.finish_by),
                false => (unpromoted, tolled) = (work, last_stealer),
            }
        }
        if let Some(until) = if steals { tolled } else { last_stealer } {
            tolls = self.costs.promotion * (1 + self.table.jobs_before(until));
        }
        let Costs { latency, spin, least_loan, .. } = self.costs;
        // The projection has reserved alarms come as early as they can, and one may come later.
        let reserved: Nanos = self.plan.sporadic().iter().map(|load| load.work).sum();
        let delays = self.plan.machine().job_overhead * 2 + latency + spin + reserved;
        let passed_over = least_loan * u64::from(steals);
        // Delays cost most while the work has only idle time.
        let early = (delays + self.burst()) * u64::from(steals && !unpromoted.is_zero());
        (unpromoted + tolls + early, work + tolls + delays.max(early) + passed_over)
    }

    /// What requests and loans may take at once.
    fn burst(&self) -> Nanos {
        self.requests.capacity() + self.credit.capacity()
    }
}

/// The paper's R (eq. 6).
pub(super) fn residual(
    plan: &Plan,
    table: &Table,
    hyperperiod: Option<Nanos>,
    now: Instant,
) -> Nanos {
    let end = hyperperiod_end(hyperperiod, now);
    let surplus = demand::surplus(plan.loads(), end) - signed(table.reserved_before(now, end));
    positive(surplus - signed(now.since_start()) + signed(table.retired()))
}

/// Where the present `hyperperiod` ends. One too long to count in nanoseconds ends after 73 years.
pub(super) fn hyperperiod_end(hyperperiod: Option<Nanos>, now: Instant) -> Instant {
    let length = hyperperiod.map_or(1 << 61, |length| length.0.min(1 << 61));
    Instant((now.0 / length + 1) * length)
}
