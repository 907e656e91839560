//! A reserved alarm's way in, which needs neither a decision nor the executive's lock.
//!
//! Each has a gate, behind a lock of its own. Whoever raises the alarm is given a turn here. When that
//! comes, the alarm's *guard* wakes the handler, and then sleeps until the step should have ended. The
//! executive hears of the turn when its lock is next taken.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use rtsched_core::scheduler::{Promise, Reason, Rejection, Turn, Turns};
use rtsched_core::{Instant, Machine, Nanos};
use rtsched_protocol::{MAX_PAYLOAD, Verdict};

use super::alarms::{AlarmStep, Submission, Ticket, verdict_of};
use super::counters::{Counters, TurnCounters};
use super::ids::{BodyId, HandlerId, ReservedId};
use super::layout::Layout;
use super::record::{Fact, Record, Source, Trouble};
use super::record_in;

/// The most arrivals that can wait. Only a stall, or a long deadline from a client, makes it more than two.
const MOST_WAITING: usize = 16;

/// What a guard does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Wait for its device, or to be woken.
    Listen,
    /// Sleep until this turn.
    Await(Instant),
    /// Wake the handler, and look again at this instant.
    Begin(Instant),
    /// A step is under way.
    Watch,
    /// The executive has closed.
    Rest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The guard must be woken for an arrival.
    Listening,
    Busy,
    /// The first of the queue has begun.
    InTurn,
    /// Its step was cut off, and has not returned.
    Stuck,
    Closed,
}

#[derive(Clone, Copy)]
pub(super) struct Accepted {
    pub promise: Promise,
    pub ticket: Ticket,
    turn: Instant,
}

pub struct Gate {
    id: ReservedId,
    handler: HandlerId,
    wcet: Nanos,
    is_command: bool,
    /// From the start of a turn to the end of its step.
    length: Nanos,
    machine: Machine,
    counters: Arc<Counters>,
    records: rtrb::Producer<Record>,
    state: State,
    turns: Turns,
    /// No turn begins before this.
    free_from: Instant,
    queue: VecDeque<Accepted>,
    /// The one whose turn has begun, until its step has ended.
    current: Option<Accepted>,
    /// They are used in turn.
    payloads: Box<[[u8; MAX_PAYLOAD]]>,
}

impl Gate {
    pub fn new(
        layout: &Layout,
        id: ReservedId,
        counters: &Arc<Counters>,
        records: rtrb::Producer<Record>,
    ) -> Self {
        let (terms, machine) = (layout.terms(id), *layout.plan.machine());
        Self {
            id,
            handler: layout.handler_of(id).0,
            wcet: terms.alarm.wcet,
            is_command: terms.alarm.body.is_command(),
            length: terms.length,
            machine,
            counters: Arc::clone(counters),
            records,
            state: State::Listening,
            turns: Turns::new(&layout.plan, terms),
            free_from: Instant::START,
            queue: VecDeque::with_capacity(MOST_WAITING),
            current: None,
            payloads: vec![[0; _]; MOST_WAITING + 1].into(),
        }
    }

    /// Decides on an alarm that is seen `now`, and was sent no earlier than `since`. `None` if the executive
    /// has closed.
    ///
    /// `wake_guard` returns the present. The guard then waits for this lock and lends the caller its
    /// priority, so the alarm arrives only once nothing can keep it from its guard.
    pub fn submit(
        &mut self,
        submission: &Submission,
        (since, mut now): (Instant, Instant),
        wake_guard: impl FnOnce() -> Instant,
    ) -> Option<Verdict> {
        let Submission { ask, payload, source, awaited, .. } = *submission;
        let verdict = match self.state {
            State::Closed => return None,
            _ if self.is_down() || self.state == State::Stuck => {
                Err(Reason::HandlerUnavailable.into())
            }
            _ => self.find_room().and_then(|()| self.turns.judge((since, now), ask.deadline)),
        };
        let verdict = verdict.map(|()| {
            if self.state == State::Listening {
                (self.state, now) = (State::Busy, wake_guard());
            }
            let turn = self.turns.give((since, now), ask.deadline);
            self.accept(turn, now, payload, awaited)
        });
        self.report(verdict, source, now);
        Some(verdict_of(verdict, now, Nanos::ZERO))
    }

    fn is_down(&self) -> bool {
        self.is_command && self.counters.process(BodyId::Alarm(self.handler)).pid.load(Relaxed) == 0
    }

    fn find_room(&self) -> Result<(), Rejection> {
        if self.queue.len() < MOST_WAITING { Ok(()) } else { Err(Reason::QueueFull.into()) }
    }

    fn accept(&mut self, turn: Turn, arrival: Instant, payload: &[u8], awaited: bool) -> Promise {
        let promise = Promise { id: self.counters.accept(), finish_by: turn.finish_by };
        let place = self.own().accepted.add_shared(1) as usize % self.payloads.len();
        self.payloads[place][..payload.len()].copy_from_slice(payload);
        let (handler, wcet, payload) = (self.handler, self.wcet, (place, payload.len()));
        let ticket = Ticket { handler, arrival, wcet, awaited, payload };
        self.queue.push_back(Accepted { promise, ticket, turn: turn.begins });
        promise
    }

    fn report(&mut self, verdict: Result<Promise, Rejection>, source: Source, now: Instant) {
        if verdict.is_err() {
            self.counters.reject(Some(self.id));
        }
        let (handler, wcet, verdict) = (self.handler, self.wcet, verdict.map_err(|it| it.reason));
        let fact = Fact::Verdict { handler, wcet, verdict, source };
        record_in(&mut self.records, &self.counters, now, fact);
    }

    /// For the guard, whose device has this `trouble` or is over it.
    pub fn report_device(&mut self, trouble: Option<Trouble>, now: Instant) {
        self.own().device_faults.add(trouble.is_some().into());
        self.own().is_device_down.store(trouble.is_some(), Relaxed);
        let fact = Fact::Device { handler: self.handler, trouble };
        record_in(&mut self.records, &self.counters, now, fact);
    }

    /// Whether the next turn is still to be given, and no step is under way.
    pub fn is_vacant(&self) -> bool {
        matches!(self.state, State::Listening | State::Busy) && self.queue.is_empty()
    }

    /// For the guard, while it [is vacant](Self::is_vacant): gives the next turn to a step on another core,
    /// which woke it `at` that instant.
    pub fn relay(&mut self, source: Source, payload: &[u8], (at, now): (Instant, Instant)) {
        if self.is_down() {
            return self.report(Err(Reason::HandlerUnavailable.into()), source, now);
        }
        // No promise can reach back past the last step, or a stall.
        let earliest = self.free_from.max(now - self.machine.margin);
        self.trigger(source, payload, at.max(earliest).min(now), now);
    }

    fn trigger(&mut self, source: Source, payload: &[u8], arrival: Instant, now: Instant) {
        let turn = self.turns.give((arrival, arrival), None);
        let promise = self.accept(turn, arrival, payload, false);
        self.report(Ok(promise), source, now);
    }

    /// For the guard, which has found its device readable if it `is_triggered`.
    pub fn duty(&mut self, now: Instant, is_triggered: bool) -> Duty {
        match self.state {
            State::Closed => return Duty::Rest,
            State::InTurn | State::Stuck => return Duty::Watch,
            State::Listening | State::Busy => {}
        }
        if is_triggered && self.is_vacant() {
            // Or one delay would put off every later turn of a device that keeps just its distance.
            let arrival = self.counters.held_up_since(now).max(now - self.machine.job_overhead * 2);
            self.trigger(Source::Device, &[], arrival, now);
        }
        let turn = self.queue.front().map(|first| first.turn.max(self.free_from));
        let switch = self.machine.switch();
        // Sleeping for less than that would take longer.
        if let Some(turn) = turn.filter(|&turn| turn <= now + switch) {
            return self.begin(turn.max(now - self.machine.margin), now);
        }
        // It has taken the core from whoever is entitled to it, and will again to sleep.
        self.counters.note_glances(2, now, switch);
        self.state = if turn.is_some() { State::Busy } else { State::Listening };
        turn.map_or(Duty::Listen, Duty::Await)
    }

    fn begin(&mut self, turn: Instant, now: Instant) -> Duty {
        (self.state, self.current) = (State::InTurn, self.queue.pop_front());
        self.free_from = self.turns.put_off(turn);
        self.own().turn_at.set(turn.0);
        self.own().turn_of.store(self.current.map_or(0, |it| it.promise.id), Release);
        self.counters.note_top(now..now, self.machine.switch());
        Duty::Begin(now + self.length + self.machine.switch())
    }

    /// For the handler: the alarm whose turn has begun, with its `payload` copied out.
    pub fn step(&self, payload: &mut [u8; MAX_PAYLOAD]) -> Option<AlarmStep> {
        let Accepted { promise, ticket, .. } = self.current?;
        Some(ticket.step(promise, &self.payloads, payload))
    }

    /// Ends the turn, whose step has returned `now`.
    pub(super) fn end(&mut self, now: Instant) -> Option<Accepted> {
        self.free_from = self.free_from.max(now);
        if self.state != State::Closed {
            self.state = State::Busy;
        }
        self.current.take()
    }

    /// Accepts nothing until the step has returned, and returns the alarm that it runs.
    pub(super) fn cut(&mut self) -> Option<Accepted> {
        self.state = State::Stuck;
        self.current
    }

    /// Accepts and begins nothing more. Returns the alarm that is under way, unless that was cut off.
    pub(super) fn close(&mut self) -> Option<Accepted> {
        let was_stuck = std::mem::replace(&mut self.state, State::Closed) == State::Stuck;
        self.current.filter(|_| !was_stuck)
    }

    /// Gives up the first that waits.
    pub(super) fn cancel(&mut self) -> Option<Accepted> {
        self.queue.pop_front()
    }

    fn own(&self) -> &TurnCounters {
        &self.counters.reserved[self.id]
    }
}
