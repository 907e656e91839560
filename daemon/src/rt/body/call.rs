//! What a step is told, and how it reaches back into the daemon.

use rtsched_core::scheduler::Reason;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::counters::Counter;
use rtsched_executive::ids::{BodyId, HandlerId, ThreadId};
use rtsched_executive::record::Source;
use rtsched_protocol::MAX_PAYLOAD;

use crate::rt::guest::{Afterwards, Process};
use crate::rt::linux::Runtime;
use crate::rt::relay::{self, Outbox, Route};
use crate::rt::shared::Shared;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub number: u64,
    pub release: Instant,
    pub deadline: Instant,
    pub epoch: Nanos,
    pub payload: &'a [u8],
}

/// An alarm's, aligned like an output.
#[repr(align(64))]
pub struct Payload(pub [u8; MAX_PAYLOAD]);

impl Default for Payload {
    fn default() -> Self {
        Self([0; _])
    }
}

/// Whoever has called a step.
pub trait Caller {
    /// Submits a named alarm. Returns whether the request made sense.
    fn raise(&self, body: BodyId, alarm: i32, payload: &[u8]) -> bool;

    /// Has all releases come `by` so many nanoseconds later.
    fn shift(&self, body: BodyId, by: i64);

    /// This process is about to do the step.
    fn enter(&self, _: Process) {}

    /// It has done with the step, and has either answered or died. Returns it as it now is.
    fn leave(&self, _: BodyId, _: Afterwards) -> Option<Process> {
        None
    }
}

/// A thread on a real-time core.
pub struct OnCore<'a> {
    runtime: &'a Runtime,
    thread: ThreadId,
    /// The last step that raised an alarm of another core, by when it began, and how many it has raised.
    relaying_step: Counter,
    relayed: Counter,
}

impl<'a> OnCore<'a> {
    pub fn new(runtime: &'a Runtime, thread: ThreadId) -> Self {
        Self { runtime, thread, relaying_step: Counter::default(), relayed: Counter::default() }
    }

    /// The decision is made here, on the caller's own budget.
    fn submit(&self, body: BodyId, handler: HandlerId, payload: &[u8]) {
        let (shared, thread) = (&self.runtime.shared, self.thread);
        let submission = shared.layout.raised(handler, payload, Source::Body(body));
        match shared.layout.place_of(handler) {
            Some(_) => shared.reserve(&submission, None),
            None => self.runtime.decide(thread, |executive| executive.submit(thread, &submission)),
        };
    }

    /// A step that loops cannot flood the other core: it may fill a relay once.
    fn relay(&self, body: BodyId, alarm: usize, outbox: &Outbox, payload: &[u8]) {
        let Runtime { shared, executive } = self.runtime;
        let step = shared.threads[self.thread].step_began().0;
        self.relayed.set(if self.relaying_step.get() == step { self.relayed.get() + 1 } else { 1 });
        self.relaying_step.set(step);
        let by = shared.address(body).expect("a synthetic load raises nothing");
        let sent = match self.relayed.get() <= relay::CAPACITY as u64 {
            true => outbox.send(by, payload, &shared.clock),
            false => Err(Reason::QueueFull),
        };
        if let Err(reason) = sent {
            outbox.count_rejection();
            executive.with(|executive| executive.note_unsent(alarm, body, reason));
        }
    }
}

impl Caller for OnCore<'_> {
    fn raise(&self, body: BodyId, alarm: i32, payload: &[u8]) -> bool {
        let Ok(alarm) = usize::try_from(alarm) else { return false };
        match self.runtime.shared.routes.get(alarm).filter(|_| payload.len() <= MAX_PAYLOAD) {
            Some(&Route::Local(handler)) => self.submit(body, handler, payload),
            Some(Route::Remote(outbox)) => self.relay(body, alarm, outbox, payload),
            None => return false,
        }
        true
    }

    fn enter(&self, process: Process) {
        self.runtime.shared.threads[self.thread].guest.with(|guest| guest.enter(process));
    }

    fn leave(&self, body: BodyId, afterwards: Afterwards) -> Option<Process> {
        self.runtime.shared.counters.process(body).steps.add(1);
        self.runtime.shared.threads[self.thread].guest.with(|guest| guest.leave(afterwards))
    }

    fn shift(&self, body: BodyId, by: i64) {
        let Shared { clock, counters, .. } = &*self.runtime.shared;
        let (shifts, size) = (&counters.process(body).shifts, by.unsigned_abs());
        shifts.early.add(clock.shift(by).into());
        shifts.undiminished.add((size >= shifts.last_size.get()).into());
        shifts.last_size.set(size);
        shifts.count.add(1);
    }
}
