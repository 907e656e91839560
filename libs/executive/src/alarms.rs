//! An accepted alarm's way from its [gate](super::gate) to its end.

use rtsched_core::Instant;
use rtsched_core::scheduler::Level;
use rtsched_protocol::Outcome;

use super::Executive;
use super::gate::{Gate, State};
use super::ids::{BodyId, HandlerId};
use super::kernel::Kernel;
use super::record::{Completion, Fact, Runner};
use super::step::{Ending, StepResult, Ticket};

/// An alarm has a code if its handler returned.
type Fate = (Outcome, Option<i32>);

impl<K: Kernel> Executive<K> {
    pub fn end_alarm(&mut self, handler: HandlerId, result: &StepResult) {
        let thread = self.layout.thread_of(BodyId::Alarm(handler));
        let (now, rank) = (self.kernel.now(), self.enter(thread));
        self.advance(result.end);
        self.end_step(thread);
        self.counters.alarms[handler].began.set(Instant::NEVER);
        let guard = self.layout.guard_of(handler).filter(|_| !self.counters.has_closed());
        if guard.is_some() {
            // One that was cut off needs its priority before its gate accepts anything.
            self.set_level(thread, Level::Top);
        }
        let (ticket, guard_waits) = self.kernel.with_gate(handler, |gate| gate.end(result.end));
        let outcome = match result.ending {
            Ending::Returned(0) => (Outcome::Completed, Some(0)),
            Ending::Returned(code) => (Outcome::Failed, Some(code)),
            Ending::Crashed | Ending::Absent => (Outcome::Crashed, None),
        };
        ticket.into_iter().for_each(|ticket| self.finish(ticket, outcome, result.end));
        self.scheduler.work(rank, now);
        self.advance(now);
        match guard {
            Some(guard) if guard_waits => self.kernel.wake(guard),
            Some(_) => {}
            None => self.forget_check(),
        }
        self.review(rank);
    }

    /// Puts the gate of `handler` in this `state`, and gives up on all its alarms.
    pub(super) fn abort_alarms(&mut self, handler: HandlerId, state: State) {
        let current = self.kernel.with_gate(handler, |gate| {
            gate.state = state;
            gate.current.take()
        });
        self.book();
        let thread = &mut self.threads[self.layout.thread_of(BodyId::Alarm(handler))];
        match current {
            Some(ticket) if state == State::Stuck => {
                self.finish(ticket, (Outcome::Overrun, None), self.now())
            }
            Some(ticket) => self.finish(ticket, (Outcome::Cancelled, None), self.now()),
            // If it has been woken, it will find nothing.
            None => thread.step = thread.step.filter(|_| thread.is_cut_off),
        }
        self.scheduler.cancel_alarms(handler.index());
        while let Some(ticket) = self.kernel.with_gate(handler, Gate::pop) {
            self.report_end(ticket, (Outcome::Cancelled, None), self.now());
        }
    }

    fn finish(&mut self, ticket: Ticket, outcome: Fate, end: Instant) {
        match self.layout.place_of(ticket.handler) {
            Some(place) => self.scheduler.end_turn(place),
            None => self.scheduler.finish_alarm(),
        }
        if ticket.awaited && self.halt.is_none() {
            // Its client may ask for the status at once.
            self.publish();
        }
        self.report_end(ticket, outcome, end);
    }

    fn report_end(&mut self, ticket: Ticket, (outcome, code): Fate, end: Instant) {
        let Ticket { promise, handler, arrival, awaited, .. } = ticket;
        let (counters, response) = (&self.counters.alarms[handler], end - arrival);
        let late = code.is_some() && end > promise.finish_by;
        if code.is_some() {
            counters.completed.add(1);
            counters.late.add(late.into());
            counters.max_response.raise_to(response.0);
        } else {
            counters.aborted.add(1);
        }
        let completion = Completion { id: promise.id, handler, outcome, code, response, late };
        // One that came through the socket a moment ago may be later than the last booking.
        self.recorder.record(arrival + response, Fact::Completion(completion));
        if awaited && self.completions.push(completion).is_ok() {
            self.kernel.notify_server();
        }
    }

    /// Puts the alarm at the head of the queue where the scheduler wants it, and says whether it could.
    /// A caller that raised it above itself would lose the core with the lock, so the supervisor does that.
    pub(super) fn place_alarm(&mut self) -> Option<bool> {
        let (head, before) = (self.scheduler.alarms().front()?, self.scheduler.alarm_level());
        let (id, handler, placed) = (head.promise.id, head.handler.into(), self.scheduler.place()?);
        if placed != before {
            self.forget_check();
        }
        let thread = self.layout.thread_of(BodyId::Alarm(handler));
        let has_begun = self.counters.alarms[handler].began.get() != Instant::NEVER;
        if has_begun && (placed == Level::Top) != (before == Level::Top) {
            self.record(match placed {
                Level::Top => Fact::Promotion { id },
                Level::Bottom => Fact::Demotion { id, set: Some(self.scheduler.room().1) },
                Level::Ordinary => Fact::Demotion { id, set: None },
            });
        }
        let level = if cfg!(feature = "no-demotion") { Level::Top } else { placed };
        let is_asleep = self.threads[thread].step.is_none();
        let is_below =
            |it| level == Level::Top && self.priority(it) < self.layout.priority(thread, level);
        if (is_asleep || self.threads[thread].level != level) && self.caller.is_some_and(is_below) {
            return Some(false);
        }
        self.set_level(thread, level);
        if is_asleep {
            self.threads[thread].step = Some(Runner::Alarm { id, handler });
            self.kernel.with_gate(handler, |gate| gate.state = State::Open(Instant::NEVER));
            self.kernel.wake(thread);
        }
        Some(true)
    }
}
