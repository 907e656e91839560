//! What a step is told, and how it reaches back into the daemon.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::scheduler::Ask;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MAX_PAYLOAD;

use crate::executive::Submission;
use crate::executive::ids::{BodyId, HandlerId, ThreadId};
use crate::executive::record::Source;
use crate::rt::linux::Runtime;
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

    /// The process of a command has answered a step.
    fn note_answer(&self, _body: BodyId) {}
}

/// A thread on the real-time core.
pub(super) struct OnCore {
    pub runtime: Runtime,
    pub thread: ThreadId,
}

impl Caller for OnCore {
    /// The decision is made here, on the caller's own budget.
    fn raise(&self, body: BodyId, alarm: i32, payload: &[u8]) -> bool {
        let Ok(handler) = usize::try_from(alarm).map(HandlerId::new) else { return false };
        let alarm = self.runtime.shared.layout.alarms.get(handler);
        let Some(alarm) = alarm.filter(|_| payload.len() <= MAX_PAYLOAD) else { return false };
        let (ask, source) =
            (Ask { wcet: alarm.wcet, deadline: alarm.deadline }, Source::Body(body));
        let (caller, is_over_share, awaited) = (self.thread, false, false);
        let submission =
            Submission { handler, ask, payload, source, caller, is_over_share, awaited };
        match self.runtime.shared.layout.reservation_of(handler) {
            Some(id) => self.runtime.shared.reserve(id, &submission, None),
            None => self.runtime.executive.with(|executive| executive.submit(submission)),
        };
        true
    }

    fn note_answer(&self, body: BodyId) {
        self.runtime.shared.counters.process(body).steps.add(1);
    }

    fn shift(&self, body: BodyId, by: i64) {
        let Shared { clock, counters, .. } = self.runtime.shared;
        match clock.can_shift() {
            true => clock.shift(by),
            false => counters.process(body).wants_slew.store(true, Relaxed),
        }
    }
}
