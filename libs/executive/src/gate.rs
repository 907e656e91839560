//! Where a handler's alarms wait for it, behind a lock of its own.
//!
//! A reserved alarm needs neither a decision nor the executive's lock. Whoever raises it is given a turn
//! here. When that comes, the alarm's *guard* opens the gate, wakes the handler, and sleeps until the step
//! should have ended. If it has not, the guard makes a check, and the supervisor watches it from then on.
//! Any other gate is opened by the executive, for the head of the scheduler's queue.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use arrayvec::ArrayVec;
use rtsched_core::scheduler::{Admission, MAX_QUEUED, Promise, Reason, Turns};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_PAYLOAD, Verdict};

use super::counters::AlarmCounters;
use super::ids::HandlerId;
use super::layout::Layout;
use super::record::{Fact, Recorder, Source};
use super::step::{Submission, Ticket};

/// The most turns that can wait. Only a stall, or a long deadline from a client, makes it more than two.
const MOST_TURNS: usize = 16;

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
pub(super) enum State {
    /// The guard must be woken for an arrival.
    Listening,
    Busy,
    /// For one alarm, whose step should have ended by then: never, if the supervisor watches it.
    Open(Instant),
    /// Its step was cut off, and has not returned.
    Stuck,
    Closed,
}

pub struct Gate {
    handler: HandlerId,
    layout: Arc<Layout>,
    pub(super) state: State,
    /// Each with its turn and its payload.
    queue: VecDeque<(Ticket, Instant, ArrayVec<u8, MAX_PAYLOAD>)>,
    /// The one that the handler has taken, until its end has been reported.
    pub(super) current: Option<Ticket>,
    /// The rest are for a reserved alarm.
    recorder: Recorder,
    turns: Turns,
    /// No turn begins before this.
    free_from: Instant,
}

impl Gate {
    pub fn new(layout: &Arc<Layout>, handler: HandlerId, recorder: Recorder) -> Self {
        let terms = layout.place_of(handler).map(|place| &layout.plan.reserved()[place]);
        Self {
            handler,
            layout: Arc::clone(layout),
            state: State::Listening,
            queue: VecDeque::with_capacity(if terms.is_some() { MOST_TURNS } else { MAX_QUEUED }),
            current: None,
            recorder,
            turns: terms.map(|terms| Turns::new(&layout.plan, terms)).unwrap_or_default(),
            free_from: Instant::START,
        }
    }

    pub(super) fn push(&mut self, of: &Submission, promise: Promise, now: Instant, turn: Instant) {
        let &Submission { handler, ask, awaited, payload, .. } = of;
        let ticket = Ticket { promise, handler, arrival: now, wcet: ask.wcet, awaited };
        self.queue.push_back((ticket, turn, payload.try_into().expect("it is short enough")));
    }

    /// For the handler: the alarm that the gate is open for, with its `payload` copied out.
    pub fn take<'a>(&mut self, payload: &'a mut [u8; MAX_PAYLOAD]) -> Option<(Ticket, &'a [u8])> {
        let (_, _, bytes) = self.queue.front().filter(|_| matches!(self.state, State::Open(_)))?;
        let payload = &mut payload[..bytes.len()];
        payload.copy_from_slice(bytes);
        self.current = self.pop();
        Some((self.current?, payload))
    }

    pub(super) fn pop(&mut self) -> Option<Ticket> {
        self.queue.pop_front().map(|it| it.0)
    }

    /// The step has returned `now`. Also says whether any guard has no timer, and so must be woken.
    pub(super) fn end(&mut self, now: Instant) -> (Option<Ticket>, bool) {
        let guard_waits = matches!(self.state, State::Open(Instant::NEVER) | State::Stuck);
        if self.queue.is_empty() {
            // Any turns that were cancelled can be given again.
            self.turns.next = self.turns.next.min(self.free_from);
        }
        self.free_from = self.free_from.max(now);
        if self.state != State::Closed {
            self.state = State::Busy;
        }
        (self.current.take(), guard_waits)
    }

    /// Decides on a reserved alarm that is seen `now`, and was sent no earlier than `since`.
    ///
    /// `wake_guard` returns the present. The guard then waits for this lock and lends the caller its
    /// priority, so the alarm arrives only once nothing can keep it from its guard.
    pub fn submit(
        &mut self,
        submission: &Submission,
        (since, mut now): (Instant, Instant),
        wake_guard: impl FnOnce() -> Instant,
    ) -> Option<Verdict> {
        let is_down = self.recorder.counters.is_down(&self.layout, self.handler);
        let verdict = match self.state {
            State::Closed => return None,
            _ if is_down || self.state == State::Stuck => Err(Reason::HandlerUnavailable.into()),
            _ if self.queue.len() == MOST_TURNS => Err(Reason::QueueFull.into()),
            // A device is not listened to until it may have a turn.
            _ if matches!(submission.source, Source::Device) => Ok(()),
            _ => self.turns.judge((since, now), submission.ask.deadline),
        };
        let verdict = verdict.map(|()| {
            if self.state == State::Listening {
                (self.state, now) = (State::Busy, wake_guard());
            }
            let (turn, finish_by) = self.turns.give((since, now), submission.ask.deadline);
            let promise = Promise { id: self.recorder.counters.next_id(), finish_by };
            self.push(submission, promise, now, turn);
            self.own().next_turn.set(self.turns.next.0);
            self.own().in_order_from.set(self.turns.in_order_from.0);
            promise
        });
        let admission = Admission { residual: Nanos::ZERO, verdict };
        Some(self.recorder.verdict(submission, admission, now))
    }

    /// For the guard, whose device has this `trouble` or is over it.
    pub fn report_device(&mut self, trouble: Option<&'static str>, now: Instant) {
        self.own().device_faults.add(trouble.is_some().into());
        self.own().is_device_down.store(trouble.is_some(), Relaxed);
        self.recorder.record(now, Fact::Device { handler: self.handler, trouble });
    }

    /// Whether the next turn is still to be given, and no step is under way.
    pub fn is_vacant(&self) -> bool {
        matches!(self.state, State::Listening | State::Busy) && self.queue.is_empty()
    }

    /// For the guard, while it [is vacant](Self::is_vacant): submits what woke it `at` an instant.
    pub fn trigger(&mut self, source: Source, payload: &[u8], (at, now): (Instant, Instant)) {
        // No promise can reach back past a stall.
        let at = at.max(now - self.layout.plan.machine().margin).min(now);
        self.submit(&self.layout.raised(self.handler, payload, source), (at, at), || at);
    }

    /// For the guard, which has found its device readable if it `is_triggered`.
    pub fn duty(&mut self, now: Instant, is_triggered: bool) -> Duty {
        let machine = *self.layout.plan.machine();
        match self.state {
            State::Open(due) if due <= now => {
                self.state = State::Open(Instant::NEVER);
                return Duty::Check(due);
            }
            State::Open(due) => return Duty::Sleep(due),
            State::Closed | State::Stuck => return Duty::Sleep(Instant::NEVER),
            State::Listening | State::Busy => {}
        }
        if is_triggered && self.is_vacant() {
            // Or one delay would put off every later turn of a device that keeps just its distance.
            let woke = self.recorder.counters.timer.last_span().start + machine.quantum();
            self.trigger(Source::Device, &[], (woke, now));
        }
        let Some(&(Ticket { promise, .. }, turn, _)) = self.queue.front() else {
            self.state = State::Listening;
            return Duty::Listen;
        };
        let turn = turn.max(self.free_from).max(now - machine.margin);
        // To sleep for less than a quantum would take longer.
        if turn > now + machine.quantum() {
            return Duty::Sleep(turn);
        }
        let due = now + self.turns.length;
        (self.state, self.free_from) = (State::Open(due), self.turns.put_off(turn));
        self.own().turn_at.set(turn);
        self.own().turn_of.store(promise.id, Release);
        Duty::Begin(due)
    }

    fn own(&self) -> &AlarmCounters {
        &self.recorder.counters.alarms[self.handler]
    }
}
