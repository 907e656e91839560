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
    /// An alarm of another core was rejected on this one. It goes by its place in the task file.
    Unsent {
        alarm: usize,
        by: BodyId,
        reason: Reason,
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
        code: Option<i32>,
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
    /// A reserved alarm's device has this trouble, or no longer has any.
    Device {
        handler: HandlerId,
        trouble: Option<Trouble>,
    },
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
    /// A step on another core, whose body has this [place](super::ids::Address::place).
    Remote(usize),
    /// The descriptor that its library named.
    Device,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    HangUp,
    Error,
    Closed,
}

impl Trouble {
    pub fn describe(self) -> &'static str {
        match self {
            Self::HangUp => "it hung up",
            Self::Error => "it reported an error",
            Self::Closed => "its descriptor was closed",
        }
    }
}

/// The end of an alarm that a client waits for.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub id: u64,
    pub outcome: Outcome,
    pub code: Option<i32>,
    pub response: Nanos,
}
