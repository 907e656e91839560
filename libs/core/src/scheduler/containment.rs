//! Deciding when a job or alarm that runs or blocks too long must be cut off.
//!
//! Past its budget a job has only true slack: what every set from its own down can spare beyond
//! the reserve, within the kernel's budget, while no accepted alarm is counting on it.

use super::costs::Costs;
use super::meter::Meter;
use super::queue::Queued;
use super::{Cursor, Job, Level, Scheduler};
use crate::demand::positive;
use crate::model::OnOverrun;
use crate::time::{Instant, Nanos};

/// An alarm with none queued behind it delays nobody, and is given up after this many budgets.
const LONE_ALARM_BUDGETS: u64 = 4;

/// Whoever is entitled to the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// The current job of this set.
    Job(usize),
    /// The alarm at the head of the queue.
    Alarm,
}

/// When a driver must look at a job, or else at the alarm on top.
#[derive(Clone, Copy, Debug)]
pub struct Inspection {
    /// `None` for the alarm.
    pub job: Option<Job>,
    /// When it may be out of time.
    pub due: Instant,
    /// Its set's reserve pays for a look that is as late as this, even so.
    pub lax: Instant,
}

/// The slack of those whom a job can delay.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slack {
    own_set: Nanos,
    sets_below: Nanos,
}

impl Slack {
    fn less(self, length: Nanos) -> Self {
        Self { own_set: self.own_set - length, sets_below: self.sets_below - length }
    }
}

impl<T> Scheduler<T> {
    /// Whoever must be cut off now, whether it ran or blocked. CPU time must be charged up to now.
    pub fn out_of_time(&mut self) -> Option<Holder> {
        self.settle();
        if self.front_turn().is_some() {
            return None;
        }
        if self.alarm_time_left().is_zero() {
            return Some(Holder::Alarm);
        }
        // One that was preempted on borrowed time would hold up its set's next job, and so alarms.
        let is_overdue = |&set: &usize| {
            let meter = &self.cursors[set].meter;
            meter.may_fault() && meter.ran() > meter.budget() && self.job(set).deadline <= self.now
        };
        if let Some(set) = (0..self.cursors.len()).find(is_overdue) {
            return Some(Holder::Job(set));
        }
        let set = self.entitled_set()?;
        self.job_time_left(set, self.slack(set)).is_zero().then_some(Holder::Job(set))
    }

    /// The earliest that anyone could be [out of time](Self::out_of_time). Jobs that end within
    /// their budgets do not bring it forward, so it needs no revising as they end.
    pub fn next_inspection(&mut self) -> Instant {
        let mut earliest = Instant::NEVER;
        self.inspections(|inspection| earliest = earliest.min(inspection.due.max(inspection.lax)));
        earliest
    }

    /// Tells `each` that instant for every job that may need cutting off, from the highest priority
    /// down to the alarm if that is on top. It allows for all above that is released by now.
    pub fn inspections(&mut self, mut each: impl FnMut(Inspection)) {
        // Whoever is entitled to the core gets it only when the driver has given it up.
        let now = self.now.max(self.excused_until);
        if self.level() == Level::Top {
            each(Inspection {
                job: None,
                due: self.on_top_for(now, self.alarm_time_left()),
                lax: now,
            });
        }
        let sets = self.above_alarm();
        if sets == 0 {
            return;
        }
        let now = now + self.table.reserved_before(now, now);
        // What `slack` would find for each set, in one pass from the bottom.
        let alone = |slack| Slack { own_set: positive(slack), sets_below: Nanos::MAX };
        self.slacks.clear();
        self.slacks.extend(self.table.slacks(self.now).map(alone));
        for set in (1..self.slacks.len()).rev() {
            let Slack { own_set, sets_below } = self.slacks[set];
            self.slacks[set - 1].sets_below = own_set.min(sets_below);
        }
        let (mut above, mut earliest) = (Nanos::ZERO, Instant::NEVER);
        for (set, row) in self.table.rows()[..sets].iter().enumerate() {
            let (slack, active) = (self.slacks[set], row.release <= self.now);
            let (start, slack) = match active {
                true => (now + above, slack),
                // The wait for its release uses up slack.
                false => (now.max(row.release + self.costs.switch), slack.less(row.release - now)),
            };
            above += row.left * u64::from(active);
            if self.may_fault[set] {
                // A job that is far from being the first due needs only a bound.
                let meter = &self.cursors[set].meter;
                let inspection = match start > earliest + self.costs.latency {
                    true => start + (meter.limit() - meter.spent()),
                    false => start + self.job_time_left(set, slack),
                };
                earliest = earliest.min(inspection);
                let leeway = self.plan.tasks()[self.cursors[set].rank].leeway;
                let lax = now.max(row.release) + (leeway - (meter.spent() - meter.limit()));
                each(Inspection { job: Some(self.job(set)), due: inspection, lax });
            }
        }
    }

    /// Moves to `now` without counting the last `length` against anyone: it went to load above.
    pub fn advance_excusing(&mut self, now: Instant, length: Nanos) {
        self.advance(now - length);
        self.excused_until = self.excused_until.max(now);
        self.advance(now);
    }

    /// Says that the driver has had the core for `length` at some time before `now`. That is not
    /// counted against whoever was first entitled to it.
    pub fn excuse(&mut self, length: Nanos, now: Instant) {
        let from = self.excused_until.max(self.now);
        self.excused_until = self.excused_until.max(now.min(from + length));
    }

    /// Gives every job and alarm under way a fresh budget. Nobody knows when a stall of the host
    /// began, and cutting them off for it would only add stale data to a lost deadline.
    pub fn pardon(&mut self) {
        for set in 0..self.cursors.len() {
            self.begin_job(set);
        }
        self.begin_alarm();
        self.turns.iter_mut().flatten().for_each(|meter| meter.begin(self.now));
    }

    /// Lets every step pass its budget by `length`, which voids the guarantee. It is for a driver
    /// that cannot make sure that the entitled thread runs.
    pub fn set_grace(&mut self, length: Nanos) {
        self.grace = length;
    }

    /// How long the step of the current job of `set` has taken, if it has blocked past its budget by
    /// more than the margin, so that the kernel cannot be the cause. One that is late has only the
    /// excuse of half the latency that the tasks bear, which is all that was kept for it.
    pub fn blocked_too_long(&self, set: usize) -> Option<Nanos> {
        let (meter, borne) =
            (&self.cursors[set].meter, self.costs.tolerance / 2 + self.costs.lock_wait);
        let (taken, limit) = match self.now > self.job(set).deadline {
            // One that sleeps is looked at again and again, and loses nothing by it.
            true => (meter.held() + meter.relooked(), meter.limit() + borne + self.grace),
            false => (meter.held(), self.certain_overrun(meter)),
        };
        (taken > limit && taken - meter.deferred_load(self.now, &self.costs) > limit)
            .then_some(taken)
    }

    /// Decides how much of the time in which each step was entitled and did not run is its own.
    /// CPU time must be charged up to now.
    ///
    /// The kernel's share is excused. For a job that comes out of slack. One that would otherwise
    /// be cut off may use half the margin for it, but no number of them can have the other half.
    pub fn settle(&mut self) {
        let (now, costs) = (self.now, self.costs);
        let grace = self.grace;
        let excusable = |meter: &Meter| meter.excusable(now, &costs) + grace;
        for set in 0..self.cursors.len() {
            if self.cursors[set].meter.count_held() {
                self.book(set);
            }
        }
        for set in 0..self.cursors.len() {
            let meter = &self.cursors[set].meter;
            if meter.used() > meter.ran() {
                let is_at_stake = meter.used() >= meter.limit();
                if is_at_stake {
                    self.table.refine(now, costs.floor + costs.cuts);
                }
                let has_slept = meter.lost() > excusable(meter);
                // What the tasks were never said to bear must leave the time to cut others off.
                let is_a_favour =
                    meter.lost() + (costs.latency - costs.tolerance) > excusable(meter);
                let kept = match is_at_stake {
                    true => {
                        costs.kept
                            + costs.tolerance / 2 * u64::from(has_slept)
                            + costs.cuts * u64::from(is_a_favour)
                    }
                    false => costs.floor,
                };
                let unpromised = match is_at_stake {
                    _ if self.queue.is_empty() => Nanos::MAX,
                    true => self.credit.with_overdraft().max(costs.lock_wait - meter.excused()),
                    false => self.credit.available(),
                };
                let spare = self.spare(set, self.slack(set), kept).min(unpromised) + grace;
                let meter = &mut self.cursors[set].meter;
                let past_budget = (meter.used() - meter.budget()) * u64::from(!spare.is_zero());
                meter.excuse(excusable(meter), spare + past_budget);
                self.book(set);
                self.bill_job(set, self.cursors[set].meter.free());
            }
        }
        if self.queue.is_empty() {
            return;
        }
        let left_by_jobs = self.left_by_jobs();
        if let Some(head) = self.queue.front_mut() {
            head.meter.count_held();
            let allowed = head.excusable(now, &costs, left_by_jobs) + grace;
            head.meter.excuse(allowed, Nanos::MAX);
            self.bill_alarm();
        }
    }

    /// All that jobs have left of what a promise counts on them taking, as a running total.
    pub(super) fn left_by_jobs(&self) -> Nanos {
        self.left_by_ended_jobs + self.cursors.iter().map(|cursor| cursor.meter.unused()).sum()
    }

    fn slack(&self, set: usize) -> Slack {
        let mut slacks = self.table.slacks(self.now).skip(set).map(positive);
        let own_set = slacks.next().unwrap_or_default();
        Slack { own_set, sets_below: slacks.min().unwrap_or(Nanos::MAX) }
    }

    /// What the current job of `set` can be lent, if this much `slack` is `kept` for other jobs. The
    /// last of a set has no other job there to keep any for, only the spin before the next release.
    fn spare(&self, set: usize, slack: Slack, kept: Nanos) -> Nanos {
        let is_last = self.cursors[set].behind.is_zero();
        (slack.sets_below - kept).min(slack.own_set - if is_last { self.costs.spin } else { kept })
    }

    /// How much longer the current job of `set` may hold the core, beside this `slack`.
    fn job_time_left(&self, set: usize, slack: Slack) -> Nanos {
        let Cursor { rank, meter, .. } = &self.cursors[set];
        let unpromised = self.ledger.left() * u64::from(self.queue.is_empty());
        // The credit is drawn on before the budget is used up, and the others only after.
        let drawn = meter.spent().min(meter.budget()) - meter.limit() - meter.free();
        let Costs { floor, kept, tolerance, interrupts, .. } = self.costs;
        let spare = self.spare(set, slack, floor);
        let overdraft = unpromised.max(self.credit.owing_up_to(interrupts) + drawn);
        let for_latency =
            self.spare(set, slack, kept + tolerance).min(overdraft) + self.reserve(set);
        let loan = spare - self.costs.cuts - self.templates[*rank].for_faults_behind;
        let loan = loan.min(unpromised.max(self.credit.available() + drawn));
        let loan = loan.max(self.interrupts(meter, for_latency));
        let excusable = meter.excusable(self.now, &self.costs) - meter.excused();
        let left = self.time_left(meter, loan, excusable.min(spare));
        match self.plan.tasks()[*rank].task.on_overrun {
            // The daemon is to stop as soon as the overrun is certain.
            OnOverrun::Stop => left.min(self.certain_overrun(meter) - meter.used()),
            _ => left,
        }
    }

    /// How much longer the alarm at the head of the queue may hold the core.
    pub(super) fn alarm_time_left(&self) -> Nanos {
        match self.queue.front().filter(|head| head.meter.may_fault()) {
            Some(Queued { meter, .. }) if self.queue.len() == 1 => {
                meter.budget() * LONE_ALARM_BUDGETS + self.grace - meter.used()
            }
            Some(head) => {
                let excusable = head.excusable(self.now, &self.costs, self.left_by_jobs());
                let excusable = excusable - head.meter.excused();
                self.time_left(&head.meter, self.interrupts(&head.meter, excusable), excusable)
            }
            None => Nanos::MAX,
        }
    }

    /// The loan for interrupts, which the kernel books as a step's own CPU time. They are latency, so
    /// it comes out of what is `kept_for_latency`.
    fn interrupts(&self, meter: &Meter, kept_for_latency: Nanos) -> Nanos {
        kept_for_latency.min(self.costs.interrupts - (meter.spent() - meter.budget()))
    }

    fn certain_overrun(&self, meter: &Meter) -> Nanos {
        meter.limit() + self.plan.machine().margin + self.grace
    }

    /// How much longer a step may go on with this `loan`. Of its overhead it may have a switch's
    /// worth, for interrupts: the rest is for starting it and cutting it off.
    ///
    /// Each look has its cost. So one that is not yet at fault is left alone for as long as it has
    /// been stalled, if it has that much in unused headroom and in what is still `excusable`.
    fn time_left(&self, meter: &Meter, loan: Nanos, excusable: Nanos) -> Nanos {
        let (limit, switch) = (meter.limit() + self.grace, self.costs.switch);
        let left = limit + switch + loan - meter.spent().min(meter.budget() + self.grace);
        // The headroom is not for it to run in, and that matters once the kernel's budget is spent.
        let headroom = self.costs.headroom.of(limit - meter.spent());
        let left = left - headroom * u64::from(self.ledger.left().is_zero());
        let is_at_fault = meter.spent() >= limit + switch / 2;
        match is_at_fault && meter.may_fault() {
            true => left * u64::from(left >= switch * 2),
            false => left.max(switch * 2).max(meter.stalled().min(meter.unused() + excusable)),
        }
    }
}
