//! What a thread is told of an alarm's step, and what it tells the executive of any step.

use rtsched_core::scheduler::{Ask, Promise};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MAX_PAYLOAD, Outcome};

use super::ids::HandlerId;
use super::record::Source;

/// An alarm that is to be decided on.
#[derive(Clone, Copy)]
pub struct Submission<'a> {
    pub handler: HandlerId,
    pub ask: Ask,
    /// At most [`MAX_PAYLOAD`] bytes.
    pub payload: &'a [u8],
    pub source: Source,
    /// Whether its client asks more often than its share, and whether that waits to hear of its end.
    pub is_over_share: bool,
    pub awaited: bool,
}

/// What an accepted alarm carries through its queue.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub handler: HandlerId,
    pub arrival: Instant,
    pub wcet: Nanos,
    pub(super) awaited: bool,
    /// Its place among the payloads, and its size.
    buffer: usize,
    pub payload_size: usize,
}

/// What a handler needs to run an alarm.
pub type AlarmStep = (Promise, Ticket);

/// Kept out of the queue, so that taking an alarm from its middle moves little.
pub(super) struct Payloads {
    buffers: Vec<[u8; MAX_PAYLOAD]>,
    free: Vec<usize>,
}

impl Payloads {
    pub fn new(most: usize) -> Self {
        Self { buffers: vec![[0; _]; most], free: (0..most).collect() }
    }

    /// It must be [given back](Self::free).
    pub fn ticket(&mut self, submission: &Submission, arrival: Instant) -> Ticket {
        let &Submission { handler, ask, payload, awaited, .. } = submission;
        let buffer = self.free.pop().expect("there is a buffer for each place in the queue");
        self.buffers[buffer][..payload.len()].copy_from_slice(payload);
        Ticket { handler, arrival, wcet: ask.wcet, awaited, buffer, payload_size: payload.len() }
    }

    pub fn copy(&self, &Ticket { buffer, payload_size, .. }: &Ticket, to: &mut [u8; MAX_PAYLOAD]) {
        to[..payload_size].copy_from_slice(&self.buffers[buffer][..payload_size]);
    }

    pub fn free(&mut self, ticket: &Ticket) {
        self.free.push(ticket.buffer);
    }
}

/// How a step ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned(i32),
    /// Its process died during the step.
    Crashed,
    /// There was no process to ask.
    Absent,
}

impl Ending {
    /// What that is for an alarm, and its code.
    pub(super) fn outcome(self) -> (Outcome, Option<i32>) {
        match self {
            Self::Returned(0) => (Outcome::Completed, Some(0)),
            Self::Returned(code) => (Outcome::Failed, Some(code)),
            Self::Crashed | Self::Absent => (Outcome::Crashed, None),
        }
    }
}

/// A step that has ended.
#[derive(Clone, Copy, Debug)]
pub struct StepResult {
    pub ending: Ending,
    pub start: Instant,
    pub end: Instant,
    /// Of the step alone, without the thread's wake-up or spin.
    pub cpu_time: Nanos,
    /// How long interrupts took just after the step, which may be in that all the same.
    pub around: Nanos,
    /// How long before `end` the step itself ended, for its output to be copied.
    pub copying: Nanos,
    /// How long after `start` the body's own code began.
    pub lead_in: Nanos,
    /// The part of the CPU time which went to a command's process.
    pub process_time: Nanos,
}

impl StepResult {
    /// Of a step that had the core throughout.
    pub fn plain(ending: Ending, start: Instant, end: Instant) -> Self {
        let (around, copying, lead_in, process_time) = Default::default();
        Self { ending, start, end, cpu_time: end - start, around, copying, lead_in, process_time }
    }

    pub(super) fn called(&self) -> Instant {
        self.start + self.lead_in
    }
}
