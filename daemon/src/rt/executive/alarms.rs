//! An alarm's way from its submission to its end.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::model;
use rtsched_core::scheduler::{Admission, Ask, Placement, Reason};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_PAYLOAD, Outcome, Verdict};

use super::Executive;
use crate::rt::Board;
use crate::rt::body::{Body, Ending, Stepped};
use crate::rt::record::{Fact, HandlerId, Source};

pub struct Submission<'a> {
    pub handler: HandlerId,
    pub ask: Ask,
    /// At most [`MAX_PAYLOAD`] bytes.
    pub payload: &'a [u8],
    pub source: Source,
    /// Whether a client waits to hear of its end.
    pub awaited: bool,
}

/// What a handler needs to run an alarm.
#[derive(Clone, Copy)]
pub struct Errand {
    pub id: u64,
    pub arrival: Instant,
    pub finish_by: Instant,
    pub wcet: Nanos,
    bytes: [u8; MAX_PAYLOAD],
    size: usize,
}

impl Errand {
    pub fn payload(&self) -> &[u8] {
        &self.bytes[..self.size]
    }
}

/// An accepted alarm.
pub(super) struct Pending {
    pub id: u64,
    pub handler: HandlerId,
    pub begun: bool,
    awaited: bool,
    errand: Errand,
}

impl Pending {
    pub fn arrival(&self) -> Instant {
        self.errand.arrival
    }
}

/// The end of an alarm that a client waits for.
#[derive(Clone, Copy, Debug)]
pub struct Ended {
    pub id: u64,
    pub outcome: Outcome,
    pub code: Option<i32>,
    pub response: Nanos,
}

impl Board {
    /// What the named alarm of `handler` asks for.
    pub fn ask(&self, handler: HandlerId) -> Ask {
        Ask { wcet: self.alarms[handler].wcet, deadline: self.alarms[handler].deadline }
    }
}

impl Executive {
    /// Decides on an alarm, and has it run if it is accepted. `None` if the daemon is stopping.
    pub fn submit(&mut self, submission: &Submission) -> Option<Verdict> {
        if self.halt.is_some() {
            return None;
        }
        let Submission { handler, ask, payload, source, awaited } = *submission;
        let Admission { residual, verdict } = self.decide(handler, ask, source);
        let (wcet, brief) = (ask.wcet, verdict.map_err(|rejection| rejection.reason));
        self.record(Fact::Verdict { handler, wcet, verdict: brief, source });
        let mut reply = Verdict { at_ns: self.now(), residual_ns: residual, ..Verdict::default() };
        match verdict {
            Ok(promise) => {
                let (id, finish_by, size) = (promise.id, promise.finish_by, payload.len());
                let mut errand =
                    Errand { id, arrival: self.now(), finish_by, wcet, bytes: [0; _], size };
                errand.bytes[..size].copy_from_slice(payload);
                self.queue.push_back(Pending { id, handler, begun: false, awaited, errand });
                self.board.counters.accepted.add(1);
                (reply.accepted, reply.id, reply.finish_by_ns) = (true, Some(id), Some(finish_by));
            }
            Err(rejection) => {
                self.board.counters.rejected.add(1);
                reply.reason = Some(rejection.reason);
                (reply.max_wcet_ns, reply.min_deadline_ns) =
                    (rejection.max_wcet, rejection.min_deadline);
            }
        }
        Some(reply)
    }

    fn decide(&mut self, handler: HandlerId, ask: Ask, source: Source) -> Admission {
        let admission = self.admit(handler, ask);
        // The first alarm must be placed, and the second makes the first less welcome to overrun.
        // Any more change nothing yet.
        let Some(promise) = admission.verdict.ok().filter(|_| self.queue.len() < 2) else {
            return admission;
        };
        if matches!(source, Source::User(_)) && !self.intake.is_demoted() {
            self.intakes_call = true;
            return admission;
        }
        self.board.supervisor_bell.ring();
        // This thread may have lost the core since it read the clock. It cannot again: the
        // supervisor now waits for the lock, and lends it its priority.
        if self.board.clock.now() - self.now() > self.board.plan.machine().margin / 4 {
            self.scheduler.withdraw(promise);
            return self.admit(handler, ask);
        }
        admission
    }

    fn admit(&mut self, handler: HandlerId, ask: Ask) -> Admission {
        self.catch_up();
        self.dispatch();
        if self.is_available(handler) {
            return self.scheduler.submit(ask);
        }
        let verdict = Err(Reason::HandlerUnavailable.into());
        Admission { residual: self.scheduler.residual(), verdict }
    }

    /// Begins the alarm at the head of the queue, if it is for `handler`.
    pub fn next_errand(&mut self, handler: HandlerId, body: &mut Body) -> Option<Errand> {
        let head = self.queue.front_mut().filter(|head| head.handler == handler);
        let errand = head.map(|head| {
            head.begun = true;
            head.errand
        });
        if errand.is_some() {
            let seat = self.handler_seat(handler);
            self.seats[seat].enter(body.id, body.guest());
        }
        self.scheduler.advance(self.board.clock.now());
        self.note_runner();
        errand
    }

    /// Books the return of `handler` from its step.
    pub fn end_errand(&mut self, handler: HandlerId, stepped: Stepped) {
        let seat = self.handler_seat(handler);
        self.scheduler.advance(stepped.end);
        let used = self.seats[seat].lap();
        self.seats[seat].leave();
        if std::mem::take(&mut self.straggling[handler]) || self.halt.is_some() {
            return;
        }
        // Placing it took real-time threads' time too, which the kernel's budget must know of.
        self.scheduler.charge_alarm(used + self.board.plan.machine().job_overhead);
        match stepped.ending {
            Ending::Returned(0) => self.end_alarm(0, Outcome::Completed, Some((0, stepped.end))),
            Ending::Returned(code) => self.end_alarm(0, Outcome::Failed, Some((code, stepped.end))),
            Ending::Crashed | Ending::Absent => self.end_alarm(0, Outcome::Crashed, None),
        }
        if !self.queue.is_empty() {
            self.board.supervisor_bell.ring();
        }
    }

    /// The next end that a client is waiting to hear of.
    pub fn take_ended(&mut self) -> Option<Ended> {
        self.ended.pop_front()
    }

    /// Takes the alarm at the head off the queue, and those that wait for the same handler.
    pub(super) fn cut_alarm(&mut self) {
        let Some(&Pending { handler, .. }) = self.queue.front() else { return };
        let burns = self.board.alarms.get(handler).is_none_or(|a| a.body == model::Body::Burn);
        if burns {
            // No code of the user's has run: the time went to the host.
            return self.scheduler.pardon();
        }
        let seat = self.handler_seat(handler);
        self.seats[seat].set_demoted(true);
        self.straggling[handler] = true;
        self.end_alarm(0, Outcome::Overrun, None);
        while let Some(place) = self.queue.iter().position(|alarm| alarm.handler == handler) {
            self.end_alarm(place, Outcome::Cancelled, None);
        }
    }

    /// Ends the alarm at `place` in the queue; `returned` is its handler's code, and when it came.
    pub(super) fn end_alarm(
        &mut self,
        place: usize,
        outcome: Outcome,
        returned: Option<(i32, Instant)>,
    ) {
        let Some(Pending { id, handler, awaited, errand, .. }) = self.queue.remove(place) else {
            return;
        };
        self.scheduler.remove_alarm(id);
        let (code, end) =
            (returned.map(|(code, _)| code), returned.map_or(self.now(), |(_, at)| at));
        let (response, late) = (end - errand.arrival, code.is_some() && end > errand.finish_by);
        let counters = &self.board.counters;
        if code.is_some() { &counters.completed } else { &counters.aborted }.add(1);
        counters.late.add(late.into());
        self.record(Fact::Completion { id, handler, outcome, response, late });
        if awaited && self.ended.len() < self.ended.capacity() {
            self.ended.push_back(Ended { id, outcome, code, response });
            self.board.intake_bell.ring();
        }
    }

    /// Puts the alarm at the head of the queue where the scheduler wants it.
    pub(super) fn place_alarm(&mut self) -> Placement {
        let placement = self.scheduler.place();
        let Some(&Pending { id, handler, begun, .. }) = self.queue.front() else {
            self.placed = None;
            return placement;
        };
        let (seat, on_top) = (self.handler_seat(handler), placement.is_top());
        self.seats[seat].set_demoted(!on_top && !cfg!(feature = "no-demotion"));
        if !begun {
            self.board.bells[seat].ring();
        }
        if self.placed.replace((id, on_top)) == Some((id, !on_top)) {
            self.record(match placement {
                Placement::Top { .. } => Fact::Promotion { id },
                Placement::Bottom { behind } => Fact::Demotion { id, set: Some(behind) },
                Placement::Throttled { .. } | Placement::Empty => Fact::Demotion { id, set: None },
            });
        }
        placement
    }

    /// Calls the supervisor if the end of a job has made room for an alarm at the bottom.
    pub(super) fn reconsider_alarm(&mut self) {
        if self.queue.is_empty() || self.placed.is_some_and(|(_, on_top)| on_top) {
            return;
        }
        self.charge_jobs();
        let placement = self.scheduler.placement();
        if placement.is_top() || placement.expiry() < self.next_round {
            self.board.supervisor_bell.ring();
        }
    }

    pub(super) fn charge_alarm(&mut self) {
        if let Some(head) = self.queue.front().filter(|head| head.begun) {
            let seat = self.handler_seat(head.handler);
            self.scheduler.charge_alarm(self.seats[seat].lap());
        }
    }

    pub(super) fn handler_seat(&self, handler: HandlerId) -> usize {
        self.late.len() + handler
    }

    fn is_available(&self, handler: HandlerId) -> bool {
        let is_down = self.board.alarms.get(handler).is_some_and(|alarm| {
            let process = &self.board.counters.processes[self.seat_of.len() + handler];
            matches!(alarm.body, model::Body::Command(_)) && process.pid.load(Relaxed) == 0
        });
        !self.straggling[handler] && !is_down
    }
}
