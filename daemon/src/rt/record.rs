//! What the real-time threads tell the rest of the daemon, through a wait-free ring.

use rtsched_core::scheduler::{Promise, Reason};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MissCause, Outcome};

/// An alarm's handler: an index into the task file's alarms, or one past them for a synthetic load.
pub type HandlerId = usize;

/// Something that happened, and when.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub at: Instant,
    pub fact: Fact,
}

#[derive(Clone, Copy, Debug)]
pub enum Fact {
    Switch(Option<Runner>),
    Latency { rank: usize, latency: Nanos },
    Verdict { handler: HandlerId, wcet: Nanos, verdict: Result<Promise, Reason>, source: Source },
    Demotion { id: u64, set: Option<usize> },
    Promotion { id: u64 },
    Completion { id: u64, handler: HandlerId, outcome: Outcome, response: Nanos, late: bool },
    Overrun { rank: usize, job: u64, execution: Nanos, cut: bool },
    Miss { rank: usize, job: u64, cause: MissCause },
    Skip { rank: usize, job: u64, count: u64 },
    Stall(Nanos),
}

/// Who has the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runner {
    Task(usize),
    Alarm { id: u64, handler: HandlerId },
}

/// Where an alarm came from.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// A client with this user id.
    User(u32),
    /// The step of this body: a task by rank, or a named alarm counted on from the tasks.
    Body(usize),
}
