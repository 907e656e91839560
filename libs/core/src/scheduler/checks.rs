//! When the supervisor must next wake.
//!
//! A timer stays safe until somebody takes slack: jobs that end only put off the instant at which a
//! hang could hurt. So a job's end need never wake the supervisor.

use super::account::Slot;
use super::{Costs, Holder, Level, Scheduler};
use crate::demand::{positive, signed};
use crate::model::OnOverrun;
use crate::plan::Set;
use crate::time::{Instant, Nanos};

/// How long a hang that hurts nobody else may go unnoticed, unless its period is longer.
const PATIENCE: Nanos = Nanos::millis(2);

/// That of one set, and the least of the sets below it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Slack {
    pub own: i64,
    pub below: i64,
}

/// When one step can be checked.
struct Due {
    /// The check that its budget pays for comes then, if nothing preempts it.
    paid: Instant,
    /// A hang hurts nobody for this much longer.
    loan: Nanos,
    /// Whether there is slack for a check that finds nothing.
    can_buy: bool,
}

impl Scheduler {
    /// The first instant at which a step may have to be cut off, or the alarm demoted. The supervisor
    /// will wake for an earlier timer at the `stray` instant, whatever is said now.
    ///
    /// Those below the entitled step need no timer: until its check they can have only its time.
    pub fn next_check(&mut self, stray: Instant) -> Instant {
        let can_hang = self.plan.has_code() || self.slot(Holder::Alarm).budget.may_fault;
        if !can_hang && self.queue.is_empty() {
            return Instant::NEVER;
        }
        self.survey();
        let [mut preemption, mut preemptors_check, mut earliest] = [Instant::NEVER; 3];
        let mut from = self.now;
        for slot @ &Slot { holder, since, own_work, .. } in &self.slots {
            from = from.max(own_work);
            if since == Instant::NEVER || holder == Holder::Request {
                continue;
            }
            let Due { paid, loan, can_buy } = self.due(slot, from, stray);
            let may_fault = matches!(holder, Holder::Job(set) if self.plan.sets()[set].has_code);
            if paid > preemption && !can_buy {
                earliest = earliest.min(preemptors_check);
            } else if (since <= self.now || may_fault) && paid < earliest {
                earliest = earliest.min(self.clear_of_releases(paid + loan).max(paid));
            }
            if since <= self.now {
                break;
            }
            // A check that would still be under way at a release counts as coming after it.
            preemption = preemption.min(since - self.costs.check);
            preemptors_check = preemptors_check.min(paid);
        }
        if can_hang { earliest } else { earliest.max(self.alarm_moves_at()) }
    }

    /// By when the step that is entitled, or else the next, should have ended, with the call that follows it.
    pub fn next_end(&self) -> Instant {
        let first = self.slots.iter().min_by_key(|slot| slot.since.max(self.now));
        first.map_or(self.now, |it| it.since.max(self.now) + it.budget.charge()) + self.costs.cut
    }

    pub(super) fn survey(&mut self) {
        self.slacks.iter_mut().zip(self.table.slacks(self.now)).for_each(|(it, own)| it.own = own);
        let mut below = signed(Nanos::MAX);
        for slack in self.slacks.iter_mut().rev() {
            (slack.below, below) = (below, below.min(slack.own));
        }
    }

    /// A check comes a quantum after the limit, so that a step which keeps to that has been booked by
    /// then. A step that has yet to be released takes another quantum to begin. None holds
    /// any time before `from`.
    fn due(&self, slot: &Slot, from: Instant, stray: Instant) -> Due {
        let &Slot { holder, since, ref budget, .. } = slot;
        let Costs { quantum, check, cut, tolerance, reserve, .. } = self.costs;
        let mut left = budget.limit + self.costs.grace - budget.held + quantum;
        // A stray waking that comes after the limit is the check.
        let span = self.now.max(since)..from.max(since) + left - quantum;
        let interruption = if span.contains(&stray) { check } else { Nanos::ZERO };
        left += interruption;
        match holder {
            Holder::Job(set) => {
                let soonest = self.job(set).release + quantum;
                let start = if budget.has_begun() { from } else { from.max(soonest) };
                let wait = signed(from.max(since) - self.now + interruption);
                let (own, below) = (self.slacks[set].own - wait, self.slacks[set].below - wait);
                let (slack, least, interval) =
                    (Slack { own, below }, own.min(below), self.interval(set));
                let lent = self.loan_to_job(set, slack, true).max(self.patience(set, slack));
                // A check that meets a job on its way out costs three, so it waits for that if it can.
                let wait = match self.cursors[set].has_strayed {
                    _ if budget.limit > budget.own => 0,
                    [false, false] => least - reserve.slack + signed(tolerance + check),
                    _ => self.lendable(least, self.costs.for_wait),
                };
                let loan = lent.max(positive(wait).min(cut));
                // What is lent is counted from the limit, and takes in any of the interval.
                let loan = loan - (interval - left);
                debug_assert!(
                    loan.is_zero() || slack.below - signed(loan) >= self.costs.floor.slack,
                    "rules 3 and 6: a check comes before a hang could hurt a set below"
                );
                let can_buy = self.lendable(least, reserve) >= signed(check);
                Due { paid: start + left.max(interval), loan, can_buy }
            }
            Holder::Alarm => {
                let moves = self.alarm_moves_at().max(from + quantum);
                let paid = if budget.may_fault { moves.min(from + left) } else { moves };
                let spare = positive(self.unpromised(reserve));
                let can_buy = self.alarm_level == Level::Bottom && spare >= check;
                Due { paid, loan: spare.min(moves - paid), can_buy }
            }
            Holder::Turn(_) | Holder::Request => {
                Due { paid: from + left, loan: Nanos::ZERO, can_buy: false }
            }
        }
    }

    /// How long the run of `set` can go without a check, however soon its step is out of time. No check is
    /// put off past its end, and one with no code needs none before that.
    fn interval(&self, set: usize) -> Nanos {
        let Set { has_code, interval, cushion, .. } = self.plan.sets()[set];
        let (own, behind) = (self.slot(Holder::Job(set)).budget.own, self.cursors[set].behind);
        let run = if behind.is_zero() { Nanos::ZERO } else { own + behind - cushion };
        if has_code { interval.min(run) } else { run }
    }

    /// Whether `set` is one task, which skips what it misses.
    pub fn hurts_only_itself(&self, set: usize) -> bool {
        let tasks = &self.plan.tasks()[self.plan.sets()[set].ranks.clone()];
        matches!(tasks, [only] if only.task.on_overrun == OnOverrun::Skip)
    }

    /// Nobody guards such a task's deadlines. A wait of whole periods keeps the check away from its releases.
    fn patience(&self, set: usize, slack: Slack) -> Nanos {
        let period = self.plan.sets()[set].period;
        if period >= PATIENCE || !self.hurts_only_itself(set) {
            return Nanos::ZERO;
        }
        let spare = positive(self.lendable(slack.below, self.costs.reserve));
        Nanos(PATIENCE.0.next_multiple_of(period.0)).min(spare)
    }

    /// `at`, or a moment sooner if a check then would hold up the start of the first set's job.
    fn clear_of_releases(&self, at: Instant) -> Instant {
        let next =
            |first: &Set| (at - self.costs.quantum).0.checked_next_multiple_of(first.period.0);
        let release = self.plan.sets().first().and_then(next).map_or(Instant::NEVER, Instant);
        at.min(release - self.plan.machine().wake_ahead - self.costs.cut)
    }

    /// When the alarm or requests can have a real-time priority again, if no job ends first.
    ///
    /// Nobody has paid for that check, so it must fall in idle time, or every set must spare it.
    pub fn next_move(&self) -> Instant {
        let is_filling = !self.has_promise() || self.entitled() == Some(Holder::Alarm);
        let mut at = Instant::NEVER;
        if self.tokens < self.costs.for_request.tokens && is_filling {
            // The check that raises them comes out of the bucket too.
            at = self.bucket_has(self.costs.for_request.tokens + signed(self.costs.cut));
        }
        if self.alarm_level == Level::Ordinary {
            at = at.min(self.alarm_moves_at());
        }
        if at == Instant::NEVER {
            return at;
        }
        let spare = positive(self.table.least_slack(0, self.now) - self.costs.for_alarm);
        let idle = self.table.gaps(self.now)[0] - self.plan.machine().wake_ahead - self.costs.cut;
        if at <= self.now + spare.max(idle) { at } else { Instant::NEVER }
    }
}
