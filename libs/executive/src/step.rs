//! What a thread is told of an alarm's step, and what it tells the executive of any step.

use rtsched_core::scheduler::{Ask, Promise};
use rtsched_core::{Instant, Nanos};

use super::ids::HandlerId;
use super::record::Source;

#[derive(Clone, Copy)]
pub struct Submission<'a> {
    pub handler: HandlerId,
    pub ask: Ask,
    /// At most `MAX_PAYLOAD` bytes.
    pub payload: &'a [u8],
    pub source: Source,
    /// Whether its client asks more often than its share, and whether that waits to hear of its end.
    pub is_over_share: bool,
    pub awaited: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub promise: Promise,
    pub handler: HandlerId,
    pub arrival: Instant,
    pub wcet: Nanos,
    pub(super) awaited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned(i32),
    /// Its process died during the step.
    Crashed,
    /// There was no process to ask.
    Absent,
}

#[derive(Clone, Copy, Debug)]
pub struct StepResult {
    pub ending: Ending,
    pub start: Instant,
    pub end: Instant,
    /// Of the step alone, without the thread's wake-up or spin.
    pub cpu_time: Nanos,
    /// How long interrupts took just before and after the step, which may be in that all the same.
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
}
