//! Accepting or rejecting an alarm.
//!
//! All that a promise allows for counts as work ahead of the alarm. As time added to the finish it would
//! be no use, since work that slips past a critical time ends a whole job later.

use super::budget::Budget;
use super::idle::IdleTime;
use super::{Admission, Ask, CounterOffer, Level, MAX_QUEUED, Promise, Quote, Reason, Rejection};
use super::{Scheduler, Waiting};
use crate::demand::positive;
use crate::model::MAX_DURATION;
use crate::time::{Instant, Nanos};

/// How some work would fare in one way of serving it.
#[derive(Clone, Copy, Debug)]
struct Forecast {
    /// When it would be done, if ever.
    finish: Option<Instant>,
    /// How much of it would be done by the instant that was asked about.
    in_time: Nanos,
    /// How much of it fits in what is left of the kernel's budget.
    allowed: Nanos,
}

impl Scheduler {
    /// Decides on an alarm that arrives now, and queues it with this `id` if it is accepted.
    pub fn submit(&mut self, ask: Ask, id: u64) -> Admission {
        let mut quote = self.quote(ask);
        if let Ok(promise) = &mut quote.admission.verdict {
            promise.id = id;
            self.accept(&quote, 0, false, false);
        }
        quote.admission
    }

    /// The answer to an alarm that arrives now.
    pub fn quote(&mut self, ask: Ask) -> Quote {
        self.bill();
        if self.has_promise() {
            return self.judge(ask, self.tokens.max(0));
        }
        // With no earlier promise to keep, the bucket can be filled, or emptied for a tight deadline.
        let (mut quote, effort) = (self.judge(ask, self.costs.bucket), self.effort);
        if ask.deadline.is_some() && quote.admission.verdict.is_err() {
            self.effort = effort / 2;
            (quote, self.effort) = (self.judge(ask, self.costs.least_bucket), effort);
        }
        quote
    }

    /// Queues an alarm whose `quote` has a promise. Its `handler` `may_fault` if it is a user's code.
    pub fn accept(&mut self, quote: &Quote, handler: usize, may_fault: bool, is_flood: bool) {
        let &Quote { admission, wcet, steals, tokens } = quote;
        if !self.has_promise() {
            // A client that floods would get a new burst of requests by each alarm.
            let least = if is_flood { self.costs.least_bucket } else { tokens };
            self.tokens = self.tokens.clamp(least, tokens);
            self.fewest_tokens = self.tokens;
        }
        // No promise includes what has spilt before it.
        self.spilt = 0;
        let remaining = self.plan.machine().alarm_budget(wcet);
        let own = self.costs.pace.stretch(wcet);
        let budget = self.as_driven(Budget::new(own, remaining, may_fault));
        let promise = admission.verdict.expect("it has a promise");
        debug_assert!(
            promise.finish_by >= self.now + self.backlog() + remaining + positive(self.tokens),
            "rule 8: a promise includes the queue and the whole bucket"
        );
        self.queue.push_back(Waiting { promise, handler, remaining, steals, budget });
        if self.queue.len() == 1 {
            self.load_head();
        }
    }

    /// The longest wcet that would be accepted now without a deadline.
    pub fn longest_alarm(&mut self) -> Option<Nanos> {
        let limit = self.plan.machine().alarm_within(self.residual()).min(MAX_DURATION);
        let mut fits = |wcet| self.quote(Ask { wcet, deadline: None }).admission.verdict.is_ok();
        if !limit.is_zero() && fits(limit) { Some(limit) } else { Nanos::largest(limit, fits) }
    }

    /// Makes the longest decision that its effort allows, to be timed. Returns how far that has looked.
    pub fn rehearse(&mut self) -> Instant {
        self.ledger.allowance = None;
        let _rejected = self.judge(Ask { wcet: MAX_DURATION, deadline: None }, 0);
        self.projection.now
    }

    /// The answer with so many `tokens` in the bucket.
    fn judge(&mut self, ask: Ask, tokens: i64) -> Quote {
        let (residual, wcet) = (self.residual(), ask.wcet);
        let quote = |verdict, steals| Quote {
            admission: Admission { residual, verdict },
            wcet,
            steals,
            tokens,
        };
        if self.queue.len() == MAX_QUEUED {
            return quote(Err(Reason::QueueFull.into()), false);
        }
        let due = ask.deadline.map_or_else(|| self.hyperperiod_end(), |it| self.now + it);
        let budget = self.plan.machine().alarm_budget(ask.wcet);
        let ahead = self.backlog() + positive(tokens) + self.costs.out_of_step;
        // The bucket is refilled out of the alarms' time.
        let alarms_share = self.costs.refill.rest();
        let work = alarms_share.stretch(ahead + budget);
        let never = Forecast { finish: None, in_time: Nanos::ZERO, allowed: Nanos::MAX };
        let may_steal = self.queue.back().is_none_or(|last| last.steals);
        let stealing = if may_steal { self.on_top(work, due) } else { never };
        let fits_residual = ask.deadline.is_some() || budget <= residual;
        // Without a deadline, only the kernel's budget may not carry it past the hyperperiod.
        let promise = |it: Forecast| {
            let is_free = ask.deadline.is_none() && work <= it.allowed;
            it.finish.filter(|&finish| fits_residual && (finish <= due || is_free))
        };
        // Stealing is the way unless idle time, which costs no promotions, does better by a tenth.
        let is_near = |finish: Instant, best: Nanos| {
            finish - self.now <= best + best / 10 + self.costs.least_stay * 2
        };
        let accepted = |finish_by, steals| quote(Ok(Promise { id: 0, finish_by }), steals);
        if let Some(finish) = promise(stealing).filter(|&finish| is_near(finish, work)) {
            return accepted(finish, true);
        }
        let idle = self.in_idle_time(work, due);
        let is_as_good =
            |&finish: &_| promise(idle).is_none_or(|idle| is_near(finish, idle - self.now));
        match (promise(stealing).filter(is_as_good), promise(idle)) {
            (Some(finish), _) => return accepted(finish, true),
            (None, Some(finish)) => return accepted(finish, false),
            (None, None) => {}
        }
        // The kernel's budget is to blame if it runs out before the time to the deadline does.
        let is_throttled = work > idle.allowed
            && stealing.in_time.max(idle.in_time) >= stealing.allowed.min(idle.allowed);
        let reason = match ask.deadline {
            None if !fits_residual || work <= idle.allowed => Reason::ResidualTime,
            Some(_) if !is_throttled => Reason::Deadline,
            _ => Reason::KernelBudget,
        };
        let room = |it: Forecast| alarms_share.of(it.in_time.min(it.allowed)) - ahead;
        let room = match ask.deadline {
            Some(_) => room(stealing).max(room(idle)),
            None if stealing.finish.or(idle.finish).is_none() => Nanos::ZERO,
            None => residual.min(alarms_share.of(idle.allowed) - ahead),
        };
        let max_wcet = Some(self.plan.machine().alarm_within(room)).filter(|wcet| !wcet.is_zero());
        let min_deadline =
            stealing.finish.into_iter().chain(idle.finish).min().map(|it| it - self.now);
        quote(Err(Rejection { reason, offer: CounterOffer { max_wcet, min_deadline } }), false)
    }

    /// Work that steals must fit in the kernel's budget as that stands. A throttled handler that slept
    /// would be woken only in idle time, and be taken for hung once it was back on top.
    fn on_top(&mut self, work: Nanos, due: Instant) -> Forecast {
        // The last slack before the finish may be too little for a promotion, and be passed over.
        let (passed_over, left) = (self.costs.least_stay - Nanos(1), self.usable_allowance());
        let projection = &mut self.projection;
        projection.restart(&self.table, self.cursors.len(), self.now, self.costs);
        projection.is_cautious = self.plan.is_uncertain();
        let rest = projection.serve((work + passed_over).min(left), due, self.effort);
        let (mut finish, mut promoting) = (Some(projection.now), projection.promoting);
        if !rest.is_zero() {
            // Beyond the effort, any job's end may bring a promotion.
            let idle =
                IdleTime::new(&self.plan, &projection.table, projection.now, self.costs.promotion);
            finish = idle.finish_of(rest, due, self.effort);
            promoting += finish.map_or(Nanos::ZERO, |finish| idle.promoting(finish));
        }
        let allowed = left - promoting - passed_over;
        let in_time = projection.served_in_time - passed_over;
        Forecast { finish: finish.filter(|_| work <= allowed), in_time, allowed }
    }

    /// The kernel's budget is of no use to an alarm behind one that waits for more of it.
    fn usable_allowance(&self) -> Nanos {
        let left = self.ledger.left() - self.costs.quantum;
        if self.alarm_level == Level::Ordinary { Nanos::ZERO } else { left }
    }

    fn in_idle_time(&self, work: Nanos, due: Instant) -> Forecast {
        let last_stealer = self.queue.iter().rfind(|alarm| alarm.steals);
        let count = last_stealer.map_or(0, |it| 1 + self.table.jobs_before(it.promise.finish_by));
        let promoting = self.costs.promotion * count;
        let idle = IdleTime::new(&self.plan, &self.table, self.now, Nanos::ZERO);
        let left = self.usable_allowance();
        let finish = if work + promoting <= left {
            idle.finish_of(work + promoting, due, self.effort)
        } else {
            idle.finish_within(&self.ledger, work + promoting, self.costs.least_resumption)
        };
        Forecast { finish, in_time: idle.before(due) - promoting, allowed: left - promoting }
    }
}
