//! What the executive tells the rest of the daemon, through wait-free rings.

use rtsched_core::scheduler::{Promise, Reason};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MissCause, Outcome};

use super::ids::{BodyId, HandlerId, SetId, TaskId};

/// Something that happened, and when.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub at: Instant,
    pub fact: Fact,
}

#[derive(Clone, Copy, Debug)]
pub enum Fact {
    Switch(Option<Runner>),
    Latency {
        task: TaskId,
        latency: Nanos,
    },
    Verdict {
        handler: HandlerId,
        wcet: Nanos,
        verdict: Result<Promise, Reason>,
        source: Source,
    },
    Demotion {
        id: u64,
        set: Option<SetId>,
    },
    Promotion {
        id: u64,
    },
    Completion {
        id: u64,
        handler: HandlerId,
        outcome: Outcome,
        response: Nanos,
        late: bool,
    },
    Overrun {
        task: TaskId,
        job: u64,
        execution: Nanos,
        blocked: Nanos,
        cut: bool,
    },
    Miss {
        task: TaskId,
        job: u64,
        cause: MissCause,
    },
    Skip {
        task: TaskId,
        job: u64,
        count: u64,
    },
    Stall(Nanos),
    /// Its thread is cut off, and every spare is taken.
    NoSpare(SetId),
}

/// Who has the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runner {
    Task(TaskId),
    Alarm { id: u64, handler: HandlerId },
}

/// Where an alarm came from.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// A client with this user id.
    User(u32),
    /// The step of this body.
    Body(BodyId),
}

/// The end of an alarm that a client waits for.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub id: u64,
    pub outcome: Outcome,
    pub code: Option<i32>,
    pub response: Nanos,
}
