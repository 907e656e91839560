//! A reserved alarm's way in, which needs neither a decision nor the executive's lock.
//!
//! Each has a gate, behind a lock of its own. Whoever raises the alarm is given a turn here. When that
//! comes, the alarm's *guard* wakes the handler, and then sleeps until the step should have ended. If it
//! has not, the guard makes a check, and the supervisor watches it from then on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use rtsched_core::scheduler::{Admission, Promise, Reason, Turns};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_PAYLOAD, Verdict};

use super::counters::AlarmCounters;
use super::ids::{HandlerId, ReservedId};
use super::layout::Layout;
use super::record::{Fact, Recorder, Source};
use super::step::{AlarmStep, Payloads, Submission};

/// The most arrivals that can wait. Only a stall, or a long deadline from a client, makes it more than two.
const MOST_WAITING: usize = 16;

/// What a guard does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Wait for its device, or to be woken.
    Listen,
    /// Sleep until then, or until it is woken.
    Sleep(Instant),
    /// Wake the handler first.
    Begin(Instant),
    /// Have the executive check the step, which was due to have ended then.
    Check(Instant),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The guard must be woken for an arrival.
    Listening,
    Busy,
    /// A turn has begun, whose step should have ended by then. It is never once the guard has made its
    /// check.
    InTurn(Instant),
    /// Its step was cut off, and has not returned.
    Stuck,
    Closed,
}

pub struct Gate {
    id: ReservedId,
    layout: Arc<Layout>,
    recorder: Recorder,
    state: State,
    turns: Turns,
    /// No turn begins before this.
    free_from: Instant,
    /// Each with its turn.
    queue: VecDeque<(AlarmStep, Instant)>,
    /// The one whose turn has begun, until its step has ended.
    current: Option<AlarmStep>,
    payloads: Payloads,
}

impl Gate {
    pub fn new(layout: &Arc<Layout>, id: ReservedId, recorder: Recorder) -> Self {
        Self {
            id,
            layout: Arc::clone(layout),
            recorder,
            state: State::Listening,
            turns: Turns::new(&layout.plan, layout.terms(id)),
            free_from: Instant::START,
            queue: VecDeque::with_capacity(MOST_WAITING),
            current: None,
            payloads: Payloads::new(MOST_WAITING + 1),
        }
    }

    /// Decides on an alarm that is seen `now`, and was sent no earlier than `since`. `None` if the
    /// executive has closed.
    ///
    /// `wake_guard` returns the present. The guard then waits for this lock and lends the caller its
    /// priority, so the alarm arrives only once nothing can keep it from its guard.
    pub fn submit(
        &mut self,
        submission: &Submission,
        (since, mut now): (Instant, Instant),
        wake_guard: impl FnOnce() -> Instant,
    ) -> Option<Verdict> {
        let is_down = self.recorder.counters.is_down(&self.layout, submission.handler);
        let verdict = match self.state {
            State::Closed => return None,
            _ if is_down || self.state == State::Stuck => Err(Reason::HandlerUnavailable.into()),
            _ if self.queue.len() == MOST_WAITING => Err(Reason::QueueFull.into()),
            // A device is not listened to until it may have a turn.
            _ if matches!(submission.source, Source::Device) => Ok(()),
            _ => self.turns.judge((since, now), submission.ask.deadline),
        };
        let verdict = verdict.map(|()| {
            if self.state == State::Listening {
                (self.state, now) = (State::Busy, wake_guard());
            }
            let turn = self.turns.give((since, now), submission.ask.deadline);
            let promise =
                Promise { id: self.recorder.counters.next_id(), finish_by: turn.finish_by };
            self.queue.push_back(((promise, self.payloads.ticket(submission, now)), turn.begins));
            self.own().next_turn.set(self.turns.next.0);
            self.own().in_order_from.set(self.turns.in_order_from.0);
            promise
        });
        let admission = Admission { residual: Nanos::ZERO, verdict };
        Some(self.recorder.report_verdict(submission, admission, now))
    }

    /// For the guard, whose device has this `trouble` or is over it.
    pub fn report_device(&mut self, trouble: Option<&'static str>, now: Instant) {
        self.own().device_faults.add(trouble.is_some().into());
        self.own().is_device_down.store(trouble.is_some(), Relaxed);
        self.recorder.record(now, Fact::Device { handler: self.handler(), trouble });
    }

    /// Whether the next turn is still to be given, and no step is under way.
    pub fn is_vacant(&self) -> bool {
        matches!(self.state, State::Listening | State::Busy) && self.queue.is_empty()
    }

    /// For the guard, while it [is vacant](Self::is_vacant): submits what a step on another core sent,
    /// and woke it for `at` that instant.
    pub fn relay(&mut self, source: Source, payload: &[u8], (at, now): (Instant, Instant)) {
        // No promise can reach back past a stall.
        self.trigger(source, payload, at.max(now - self.layout.plan.machine().margin).min(now));
    }

    fn trigger(&mut self, source: Source, payload: &[u8], arrival: Instant) {
        let submission = self.layout.raised(self.handler(), payload, source);
        self.submit(&submission, (arrival, arrival), || arrival);
    }

    /// For the guard, which has found its device readable if it `is_triggered`.
    pub fn duty(&mut self, now: Instant, is_triggered: bool) -> Duty {
        let machine = *self.layout.plan.machine();
        match self.state {
            State::InTurn(due) if due <= now => {
                self.state = State::InTurn(Instant::NEVER);
                return Duty::Check(due);
            }
            State::InTurn(due) => return Duty::Sleep(due),
            State::Closed | State::Stuck => return Duty::Sleep(Instant::NEVER),
            State::Listening | State::Busy => {}
        }
        if is_triggered && self.is_vacant() {
            // Or one delay would put off every later turn of a device that keeps just its distance.
            let arrival = self.recorder.counters.timer.last_span().start + machine.quantum();
            self.trigger(Source::Device, &[], arrival.min(now));
        }
        let Some(turn) = self.queue.front().map(|&(_, turn)| turn.max(self.free_from)) else {
            self.state = State::Listening;
            return Duty::Listen;
        };
        // To sleep for less than a quantum would take longer.
        if turn > now + machine.quantum() {
            return Duty::Sleep(turn);
        }
        let turn = turn.max(now - machine.margin);
        let due = now + self.layout.terms(self.id).length + self.layout.grace;
        (self.state, self.current) = (State::InTurn(due), self.queue.pop_front().map(|it| it.0));
        self.free_from = self.turns.put_off(turn);
        self.own().turn_at.set(turn);
        self.own().turn_of.store(self.current.map_or(0, |(promise, _)| promise.id), Release);
        Duty::Begin(due)
    }

    /// For the handler: the alarm whose turn it is, with its `payload` copied out.
    pub fn step(&self, payload: &mut [u8; MAX_PAYLOAD]) -> Option<AlarmStep> {
        self.current.inspect(|(_, ticket)| self.payloads.copy(ticket, payload))
    }

    /// Ends the turn, whose step has returned `now`. Also says whether the guard has no timer, and so
    /// must be woken.
    pub(super) fn end(&mut self, now: Instant) -> (Option<AlarmStep>, bool) {
        let guard_waits = matches!(self.state, State::InTurn(Instant::NEVER) | State::Stuck);
        self.free_from = self.free_from.max(now);
        if self.state != State::Closed {
            self.state = State::Busy;
        }
        (self.current.take().inspect(|(_, ticket)| self.payloads.free(ticket)), guard_waits)
    }

    /// Accepts nothing until the step has returned, and returns the alarm that it runs.
    pub(super) fn cut(&mut self) -> Option<AlarmStep> {
        self.state = State::Stuck;
        self.current
    }

    /// Accepts and begins nothing more. Returns the alarm that is under way, unless that was cut off.
    pub(super) fn close(&mut self) -> Option<AlarmStep> {
        let was_stuck = std::mem::replace(&mut self.state, State::Closed) == State::Stuck;
        self.current.filter(|_| !was_stuck)
    }

    /// Gives up the first that waits.
    pub(super) fn cancel(&mut self) -> Option<AlarmStep> {
        self.queue.pop_front().map(|it| it.0).inspect(|(_, ticket)| self.payloads.free(ticket))
    }

    fn handler(&self) -> HandlerId {
        self.layout.handler_of(self.id).0
    }

    fn own(&self) -> &AlarmCounters {
        &self.recorder.counters.alarms[self.handler()]
    }
}
