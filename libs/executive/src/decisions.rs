//! Deciding on an alarm that is not reserved.

use rtsched_core::Instant;
use rtsched_core::model::Body;
use rtsched_core::scheduler::{Ask, Holder, Quote, Rank, Reason};
use rtsched_protocol::Verdict;

use super::Executive;
use super::ids::{BodyId, ThreadId};
use super::kernel::Kernel;
use super::record::Fact;
use super::step::Submission;

impl<K: Kernel> Executive<K> {
    /// Whether `caller` may [submit](Self::submit) an alarm now. If not, it is woken when it may.
    ///
    /// A decision holds the lock for long, and would otherwise hold up each step above that slept. One
    /// that is preempted must be made again, and two take longer than a job may wait for the lock.
    pub fn may_decide(&mut self, caller: ThreadId) -> bool {
        self.caller = Some(caller);
        self.catch_up();
        self.police();
        self.deferred.retain(|&thread| thread != caller);
        if self.has_room(caller) || self.halt.is_some() || self.layout.plan.is_best_effort() {
            return true;
        }
        self.deferred.push(caller);
        self.end_request(caller);
        false
    }

    /// Whether nobody above `thread` has a claim to the core for a check's time, which a hurried quote takes.
    fn has_room(&self, thread: ThreadId) -> bool {
        let soon = self.now() + self.layout.plan.machine().check();
        let first = self.scheduler.claimants(soon).next();
        first.is_none_or(|it| self.rank_of(thread) <= self.scheduler.rank(it))
    }

    /// Wakes the highest that may now decide. Its own review wakes the next.
    pub(super) fn admit_deferred(&mut self) {
        let highest = (0..self.deferred.len()).min_by_key(|&it| self.rank_of(self.deferred[it]));
        if let Some(place) = highest.filter(|&place| self.has_room(self.deferred[place])) {
            let thread = self.deferred.remove(place);
            self.kernel.wake(thread);
        }
    }

    /// Decides on an alarm, and has it run if it is accepted. `None` if the executive has stopped.
    ///
    /// A decider must go on to end the request. For a step, all of this is part of its own time.
    pub fn submit(&mut self, caller: ThreadId, submission: &Submission) -> Option<Verdict> {
        let (is_step, handler) = (self.threads[caller].step.is_some(), submission.handler);
        let mut quote = self.quote(submission);
        let is_accepted = quote.is_some_and(|it| it.admission.verdict.is_ok());
        let is_first = !is_step && self.rank_of(caller) < self.scheduler.rank(Holder::Job(0));
        if is_accepted && !is_first && self.scheduler.alarms().is_empty() {
            // A job could preempt the caller, so the supervisor starts it. That waits for the lock,
            // and lends its priority. A caller that was preempted before has a quote that is too old.
            let rank = if is_step { Rank::LOWEST } else { self.rank_of(caller) };
            self.forget_check();
            self.set_timer(Instant::START, rank);
            if self.kernel.now() - self.now() > self.layout.plan.machine().request() {
                self.catch_up();
                quote = self.quote(submission);
            }
            if is_step {
                self.scheduler.charge_for_check(self.rank_of(caller));
            }
        }
        let verdict = quote.map(|mut quote| {
            if let Ok(promise) = &mut quote.admission.verdict {
                promise.id = self.counters.next_id();
                let may_fault = *self.layout.code(BodyId::Alarm(handler)) != Body::Burn;
                let (promise, now) = (*promise, self.now());
                self.kernel.with_gate(handler, |gate| gate.push(submission, promise, now, now));
                self.scheduler.accept(&quote, handler.index(), may_fault, submission.is_over_share);
                self.publish();
            }
            self.recorder.verdict(submission, quote.admission, self.scheduler.now())
        });
        // The supervisor makes the review, if it has been summoned.
        if is_step && self.counters.timer.due() != Instant::START {
            self.review(Rank::LOWEST);
        }
        self.leave();
        verdict
    }

    fn quote(&mut self, &Submission { handler, ask, .. }: &Submission) -> Option<Quote> {
        let (body, layout) = (BodyId::Alarm(handler), &self.layout);
        let is_stuck = self.threads[layout.thread_of(body)].is_cut_off;
        let is_unavailable = is_stuck || self.counters.is_down(layout, handler);
        // One that cannot fit is projected only for the advice in its rejection.
        let is_hopeless = ask.deadline.is_none() && ask.wcet > self.scheduler.residual();
        let is_hurried = is_unavailable || is_hopeless || !self.scheduler.has_time_for_a_request();
        self.scheduler.effort = self.kernel.effort(is_hurried);
        let wcet = ask.wcet + layout.plan.machine().round_trip(layout.code(body));
        let mut quote = self.scheduler.quote(Ask { wcet, ..ask });
        if is_unavailable {
            quote.admission.verdict = Err(Reason::HandlerUnavailable.into());
        }
        self.halt.is_none().then_some(quote)
    }

    /// For a `decider`, after each request.
    pub fn end_request(&mut self, decider: ThreadId) {
        let (now, rank) = (self.kernel.now(), self.enter(decider));
        self.advance(now);
        if decider == ThreadId::DECIDER {
            self.counters.request_since.set(Instant::NEVER);
            self.scheduler.serve_request(Instant::NEVER);
        }
        // With a real-time priority it has taken slack, so a check may have to come sooner.
        if rank != Rank::LOWEST {
            self.forget_check();
        }
        self.review(rank);
    }

    /// Records that a step has raised an `alarm` of another core, which was never told of it.
    pub fn note_unsent(&mut self, alarm: usize, by: BodyId, reason: Reason) {
        self.recorder.record(self.kernel.now(), Fact::Unsent { alarm, by, reason });
    }
}
