//! Booking the turns that guards begin at their [gates](super::gate), and ending them.

use std::sync::atomic::Ordering::Acquire;

use rtsched_core::scheduler::Level;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Outcome;

use super::Executive;
use super::gate::{Accepted, Gate};
use super::ids::{BodyId, ReservedId, ThreadId};
use super::kernel::Kernel;
use super::record::{Fact, Runner};
use super::thread::{State, StepResult};

/// A reserved alarm's latest turn.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Booked {
    id: u64,
    /// Whether its guard has looked at its step, and so may sleep past its end.
    is_watched: bool,
}

impl<K: Kernel> Executive<K> {
    /// Books, in order of time, the turns that have begun by `now`.
    #[inline(never)]
    pub(super) fn book_turns(&mut self, now: Instant) {
        // The interrupt and the switch to its guard come first.
        let switch = self.layout.plan.machine().switch();
        let unbooked = |executive: &Self| {
            let all = executive.outputs.counters.reserved.iter_enumerated().zip(&executive.turns);
            all.filter_map(|((id, counters), booked)| {
                let alarm = Some(counters.turn_of.load(Acquire)).filter(|&it| it != booked.id)?;
                Some((Instant(counters.turn_at.get()), id, alarm))
                    .filter(|&(at, ..)| at - switch <= now)
            })
            .min()
        };
        while let Some((at, id, alarm)) = unbooked(self) {
            let (handler, thread) = self.layout.handler_of(id);
            self.excuse_glances(at - switch);
            self.scheduler.advance(at - switch);
            self.scheduler.begin_turn(id.index(), at);
            self.turns[id] = Booked { id: alarm, is_watched: false };
            self.threads[thread].begin(State::Alarm);
            if self.scheduler.front_turn() == Some(id.index()) {
                self.runner = Some(Runner::Alarm { id: alarm, handler });
                self.record(Fact::Switch(self.runner));
                self.kernel.prefer(thread);
            }
        }
    }

    /// The reserved alarm that has the core.
    #[inline]
    pub(super) fn turn_runner(&self) -> Option<(Runner, ThreadId)> {
        let id = ReservedId::new(self.scheduler.front_turn()?);
        let (handler, thread) = self.layout.handler_of(id);
        Some((Runner::Alarm { id: self.turns[id].id, handler }, thread))
    }

    /// For a handler that cannot begin its step without the lock.
    pub fn begin_turn(&mut self) {
        let now = self.kernel.now();
        self.advance(now);
    }

    /// Books the end of the step of reserved alarm `id`.
    pub fn end_turn(&mut self, id: ReservedId, result: &StepResult) {
        self.advance(result.end);
        let thread = self.layout.handler_of(id).1;
        let was_cut =
            std::mem::replace(&mut self.threads[thread].state, State::Idle) != State::Alarm;
        let accepted = self.kernel.with_gate(id, |gate| gate.end(result.end));
        if self.outputs.counters.has_closed() {
            return;
        }
        if was_cut {
            self.note_cut(BodyId::Alarm(self.layout.handler_of(id).0), false);
            self.set_level(thread, Level::Top);
        } else {
            let cpu_time = self.threads[thread].newly_used(result.cpu_time);
            self.scheduler.charge_turn(id.index(), cpu_time);
            self.scheduler.end_turn(id.index());
            let (outcome, code) = result.ending.outcome();
            self.complete_turn(id, accepted, outcome, code, result.end);
        }
        if self.turns[id].is_watched {
            self.kernel.wake(self.layout.guard_of(id));
        }
        self.note_runner();
        self.scheduler.yield_at(self.kernel.now());
    }

    /// For a guard whose step was `due` to have ended. Cuts that off if it must, and returns when to
    /// look again.
    pub fn inspect_turn(&mut self, id: ReservedId, due: Instant) -> Instant {
        let (now, thread) = (self.kernel.now(), self.layout.handler_of(id).1);
        if self.outputs.counters.has_closed() {
            return Instant::NEVER;
        }
        self.charge(now, now - due);
        self.note_delay(now - due.max(self.decided_at), due);
        if self.threads[thread].state != State::Alarm {
            return if self.threads[thread].state == State::Idle { now } else { Instant::NEVER };
        }
        self.turns[id].is_watched = true;
        let cpu_time = self.newly_used(thread);
        self.scheduler.charge_turn(id.index(), cpu_time);
        let now = self.kernel.now();
        self.yield_top(due, now);
        match self.scheduler.next_look(id.index()) {
            Some(look) => look,
            // One that has yet to reach its step, or has just left it, is not at fault.
            None if !self.kernel.is_in_step(thread) => {
                now + self.layout.plan.machine().job_overhead.max(Nanos::micros(40))
            }
            None => {
                self.cut_turn(id, thread);
                Instant::NEVER
            }
        }
    }

    fn cut_turn(&mut self, id: ReservedId, thread: ThreadId) {
        self.threads[thread].state = State::CutAlarm;
        self.note_cut(BodyId::Alarm(self.layout.handler_of(id).0), true);
        self.set_level(thread, Level::Ordinary);
        self.scheduler.end_turn(id.index());
        self.abort_turns(id, Gate::cut, Outcome::Overrun);
        self.note_runner();
        let now = self.kernel.now();
        self.yield_top(self.now(), now);
    }

    /// Ends the alarm that `shut` gives up with this `outcome`, and cancels those that wait.
    pub(super) fn abort_turns(
        &mut self,
        id: ReservedId,
        shut: fn(&mut Gate) -> Option<Accepted>,
        outcome: Outcome,
    ) {
        let current = self.kernel.with_gate(id, shut);
        self.complete_turn(id, current, outcome, None, self.now());
        while let waiting @ Some(_) = self.kernel.with_gate(id, Gate::cancel) {
            self.complete_turn(id, waiting, Outcome::Cancelled, None, self.now());
        }
    }

    fn complete_turn(
        &mut self,
        id: ReservedId,
        accepted: Option<Accepted>,
        outcome: Outcome,
        code: Option<i32>,
        end: Instant,
    ) {
        let Some(Accepted { promise, ticket, .. }) = accepted else { return };
        // One that came through the socket a moment ago may be later than the last booking.
        let end = end.max(ticket.arrival);
        let counters = &self.outputs.counters.reserved[id];
        counters.late.add((code.is_some() && end > promise.finish_by).into());
        counters.aborted.add(code.is_none().into());
        counters.max_response.raise_to((end - ticket.arrival).0 * u64::from(code.is_some()));
        self.outputs.complete(promise, &ticket, outcome, code, end);
        if ticket.awaited {
            self.kernel.notify_server();
        }
    }
}
