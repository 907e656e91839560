//! An alarm's way from its submission to its end.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::model::Body;
use rtsched_core::scheduler::{
    Admission, Ask, Level, MAX_QUEUED, Placement, Promise, Reason, Rejection, Sender,
};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_PAYLOAD, Outcome, Verdict};

use super::ids::{BodyId, HandlerId, ThreadId};
use super::kernel::Kernel;
use super::layout::{Layout, Role};
use super::record::{Completion, Fact, Runner, Source};
use super::thread::{State, StepResult};
use super::{Executive, Outputs};

/// With too little time for a whole decision, one gets this part of the effort.
const HURRIED: u64 = 8;

#[derive(Clone, Copy)]
pub struct Submission<'a> {
    pub handler: HandlerId,
    pub ask: Ask,
    /// At most [`MAX_PAYLOAD`] bytes.
    pub payload: &'a [u8],
    pub source: Source,
    /// The thread that submits it.
    pub caller: ThreadId,
    /// Whether its client asks more often than its share.
    pub is_over_share: bool,
    /// Whether a client waits to hear of its end.
    pub awaited: bool,
}

impl<'a> Submission<'a> {
    /// A named alarm that a step has raised.
    pub fn raised(
        layout: &Layout,
        handler: HandlerId,
        payload: &'a [u8],
        source: Source,
        caller: ThreadId,
    ) -> Self {
        let alarm = &layout.alarms[handler];
        let ask = Ask { wcet: alarm.wcet, deadline: alarm.deadline };
        Self { handler, ask, payload, source, caller, is_over_share: false, awaited: false }
    }
}

/// What a handler needs to run an alarm.
#[derive(Clone, Copy, Debug)]
pub struct AlarmStep {
    pub promise: Promise,
    pub arrival: Instant,
    pub wcet: Nanos,
    pub payload_size: usize,
}

/// What an alarm carries through the scheduler's queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket {
    pub handler: HandlerId,
    pub arrival: Instant,
    pub wcet: Nanos,
    pub awaited: bool,
    /// Its place among the payloads, and its size.
    pub payload: (usize, usize),
}

impl Ticket {
    /// Copies its payload out of `buffers`.
    pub fn step(
        &self,
        promise: Promise,
        buffers: &[[u8; MAX_PAYLOAD]],
        payload: &mut [u8; MAX_PAYLOAD],
    ) -> AlarmStep {
        let Self { arrival, wcet, payload: (place, payload_size), .. } = *self;
        payload[..payload_size].copy_from_slice(&buffers[place][..payload_size]);
        AlarmStep { promise, arrival, wcet, payload_size }
    }
}

pub(super) fn verdict_of(
    verdict: Result<Promise, Rejection>,
    at_ns: Instant,
    residual_ns: Nanos,
) -> Verdict {
    let (promise, rejection) = (verdict.ok(), verdict.err());
    Verdict {
        accepted: promise.is_some(),
        id: promise.map(|promise| promise.id),
        at_ns,
        residual_ns,
        finish_by_ns: promise.map(|promise| promise.finish_by),
        reason: rejection.map(|rejection| rejection.reason),
        max_wcet_ns: rejection.and_then(|rejection| rejection.max_wcet),
        min_deadline_ns: rejection.and_then(|rejection| rejection.min_deadline),
        ..Verdict::default()
    }
}

/// Kept out of the queue, so that taking an alarm from its middle moves little.
pub(super) struct Payloads {
    buffers: Vec<[u8; MAX_PAYLOAD]>,
    free: Vec<usize>,
}

impl Payloads {
    /// One more than can be queued, for the alarm that is being decided on.
    pub fn new() -> Self {
        Self { buffers: vec![[0; _]; MAX_QUEUED + 1], free: (0..=MAX_QUEUED).collect() }
    }
}

/// The alarm at the head of the queue.
#[derive(Clone, Copy)]
pub(super) struct Head {
    promise: Promise,
    ticket: Ticket,
    pub thread: ThreadId,
}

impl Head {
    #[inline]
    pub fn runner(&self) -> Runner {
        Runner::Alarm { id: self.promise.id, handler: self.ticket.handler }
    }
}

impl<K: Kernel> Executive<K> {
    /// Decides on an alarm that is not reserved, and has it run if it is accepted. `None` if the executive has stopped.
    pub fn submit(&mut self, submission: Submission) -> Option<Verdict> {
        if self.halt.is_some() {
            return None;
        }
        let Submission { handler, ask, payload, source, .. } = submission;
        let place = *self.payloads.free.last().expect("there is a buffer to spare");
        let Admission { residual, mut verdict } = self.decide(submission, place);
        if let Ok(promise) = &mut verdict {
            promise.id = self.outputs.counters.accept();
            self.scheduler.renumber(promise.id);
            self.payloads.free.pop();
            self.payloads.buffers[place][..payload.len()].copy_from_slice(payload);
        } else {
            self.outputs.counters.reject(None);
        }
        let (wcet, brief) = (ask.wcet, verdict.map_err(|rejection| rejection.reason));
        self.record(Fact::Verdict { handler, wcet, verdict: brief, source });
        let reply = verdict_of(verdict, self.now(), residual);
        self.share_skipped(submission.caller);
        self.decided_at = self.kernel.now();
        if reply.accepted {
            self.publish();
        }
        Some(reply)
    }

    /// Records that a step has raised an `alarm` of another core, which was never told of it.
    pub fn note_unsent(&mut self, alarm: usize, by: BodyId, reason: Reason) {
        let now = self.kernel.now();
        self.advance(now);
        self.record(Fact::Unsent { alarm, by, reason });
    }

    fn decide(&mut self, submission: Submission, place: usize) -> Admission {
        let admission = self.admit(submission, place);
        // A decider on top answers first, and has the alarm placed when it ends the request.
        let Submission { caller, .. } = submission;
        let is_served_on_top =
            caller == ThreadId::DECIDER && self.threads[caller].level == Level::Top;
        let Some(promise) = admission.verdict.ok().filter(|_| !is_served_on_top) else {
            return admission;
        };
        let promised_at = self.now();
        self.reconsider(caller);
        if self.kernel.now() - promised_at <= self.layout.plan.machine().job_overhead * 3 {
            return admission;
        }
        // The caller was preempted before the alarm was placed, so the promise is out of date.
        self.wake_supervisor();
        self.scheduler.withdraw(promise);
        self.admit(submission, place)
    }

    fn admit(&mut self, submission: Submission, place: usize) -> Admission {
        let Submission { handler, ask, payload, awaited, is_over_share, .. } = submission;
        self.catch_up();
        self.dispatch();
        if !self.is_available(handler) {
            let verdict = Err(Reason::HandlerUnavailable.into());
            return Admission { residual: self.scheduler.residual(), verdict };
        }
        let (machine, code) =
            (self.layout.plan.machine(), self.layout.code(BodyId::Alarm(handler)));
        self.scheduler.limit_effort(self.effort(&submission, self.now()));
        let (arrival, payload) = (self.now(), (place, payload.len()));
        let ticket = Ticket { handler, arrival, wcet: ask.wcet, awaited, payload };
        let ask = Ask { wcet: ask.wcet + machine.round_trip(code), ..ask };
        self.scheduler.admit(ask, Sender { may_fault: *code != Body::Burn, is_over_share }, ticket)
    }

    /// How far a decision may look ahead `now`. It holds the lock meanwhile, which a job may need.
    pub fn effort(&self, &Submission { ask, caller, .. }: &Submission, now: Instant) -> u64 {
        // One that cannot fit is looked at only for the advice in its rejection.
        let is_hopeless = ask.deadline.is_none() && ask.wcet > self.scheduler.residual();
        let saves_for_others = caller == ThreadId::DECIDER
            && self.settings.has_other_cpu
            && self.head().is_some()
            && self.scheduler.requests_run_short(now);
        let is_hurried =
            is_hopeless || saves_for_others || !self.scheduler.has_time_for_a_request(now);
        self.settings.effort / if is_hurried { HURRIED } else { 1 }
    }

    fn is_available(&self, handler: HandlerId) -> bool {
        let body = BodyId::Alarm(handler);
        let is_down = self.layout.code(body).is_command()
            && self.outputs.counters.process(body).pid.load(Relaxed) == 0;
        self.threads[self.layout.thread_of(body)].state != State::CutAlarm && !is_down
    }

    /// Begins the alarm at the head of the queue if it is for `thread`, and copies out its payload.
    pub fn next_alarm(
        &mut self,
        thread: ThreadId,
        payload: &mut [u8; MAX_PAYLOAD],
    ) -> Option<AlarmStep> {
        let now = self.kernel.now();
        self.advance(now);
        let step = self.head().filter(|head| head.thread == thread).map(|head| {
            self.threads[thread].begin(State::Alarm);
            self.scheduler.begin_alarm();
            head.ticket.step(head.promise, &self.payloads.buffers, payload)
        });
        self.note_runner();
        step
    }

    /// Books the end of the step that `thread` was in. It must ask for its next alarm at once.
    pub fn end_alarm(&mut self, thread: ThreadId, result: StepResult) {
        let was_cut =
            std::mem::replace(&mut self.threads[thread].state, State::Idle) != State::Alarm;
        if let (true, &Role::Handler(handler)) = (was_cut, &self.layout.roles[thread]) {
            return self.note_cut(BodyId::Alarm(handler), false);
        }
        if self.halt.is_some() {
            return;
        }
        self.advance(result.end);
        self.scheduler.charge_alarm(self.threads[thread].newly_used(result.cpu_time));
        self.scheduler.settle();
        let (outcome, code) = result.ending.outcome();
        self.finish_head(outcome, code, result.end);
        self.reconsider(thread);
    }

    /// Gives up on the alarm at the head of the queue, and on those that wait for the same handler.
    pub(super) fn cut_alarm(&mut self) {
        let Some(Head { ticket, thread, .. }) = self.head() else { return };
        self.threads[thread].state = State::CutAlarm;
        self.note_cut(BodyId::Alarm(ticket.handler), true);
        self.set_level(thread, Level::Ordinary);
        self.finish_head(Outcome::Overrun, None, self.now());
        self.cancel_alarms(|handler| handler == ticket.handler);
    }

    pub(super) fn cancel_alarms(&mut self, of: impl Fn(HandlerId) -> bool) {
        let (now, mut awaited) = (self.now(), false);
        self.scheduler.remove_alarms(|promise, ticket| {
            if of(ticket.handler) {
                self.outputs.complete(promise, ticket, Outcome::Cancelled, None, now);
                self.payloads.free.push(ticket.payload.0);
                awaited |= ticket.awaited;
            }
            of(ticket.handler)
        });
        if awaited {
            self.kernel.notify_server();
        }
    }

    fn finish_head(&mut self, outcome: Outcome, code: Option<i32>, end: Instant) {
        let Some(Head { promise, ticket, .. }) = self.head() else { return };
        self.scheduler.remove_alarm(promise.id);
        self.publish();
        self.outputs.complete(promise, &ticket, outcome, code, end);
        self.payloads.free.push(ticket.payload.0);
        if ticket.awaited {
            self.kernel.notify_server();
        }
    }

    /// Puts the alarm at the head of the queue where the scheduler wants it.
    pub(super) fn place_alarm(&mut self, caller: ThreadId) {
        let was_on_top = self.scheduler.level() == Level::Top;
        let placement = self.scheduler.place();
        self.has_skipped = false;
        let Some(Head { promise: Promise { id, .. }, thread, .. }) = self.head() else { return };
        let level = if cfg!(feature = "no-demotion") { Level::Top } else { placement.level() };
        self.move_thread(thread, level, caller);
        if self.threads[thread].state == State::Idle {
            self.kernel.wake(thread);
        } else if placement.is_top() != was_on_top {
            self.record(match placement {
                Placement::Top { .. } => Fact::Promotion { id },
                Placement::Bottom { behind } => Fact::Demotion { id, set: Some(behind.into()) },
                Placement::Throttled { .. } | Placement::Empty => Fact::Demotion { id, set: None },
            });
        }
    }

    #[inline]
    pub(super) fn head(&self) -> Option<Head> {
        let (promise, &ticket) = self.scheduler.alarms().next()?;
        Some(Head { promise, ticket, thread: self.layout.thread_of(BodyId::Alarm(ticket.handler)) })
    }
}

impl Outputs {
    /// Reports the end of an alarm. It has a `code` if its handler returned.
    pub(super) fn complete(
        &mut self,
        promise: Promise,
        ticket: &Ticket,
        outcome: Outcome,
        code: Option<i32>,
        end: Instant,
    ) {
        let (id, handler) = (promise.id, ticket.handler);
        let (response, late) = (end - ticket.arrival, code.is_some() && end > promise.finish_by);
        if code.is_some() { &self.counters.completed } else { &self.counters.aborted }.add(1);
        self.counters.late.add(late.into());
        self.record(end, Fact::Completion { id, handler, outcome, code, response, late });
        if ticket.awaited {
            // The ring holds one for every client that can be waiting.
            let _ = self.completions.push(Completion { id, outcome, code, response });
        }
    }
}
