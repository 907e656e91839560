//! What the executive tells the rest of the daemon, through wait-free rings.

use std::sync::Arc;

use rtsched_core::scheduler::{Admission, Promise, Reason};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{MissCause, Outcome, Verdict};

use super::counters::{AlarmCounters, Counters};
use super::ids::{BodyId, HandlerId, TaskId};
use super::step::Submission;

/// One ring of records. The executive has one, and so has each gate.
pub struct Recorder {
    pub counters: Arc<Counters>,
    pub ring: rtrb::Producer<Record>,
}

impl Recorder {
    #[inline(always)]
    pub(super) fn record(&mut self, at: Instant, fact: Fact) {
        // A flood of rejections must not crowd out the record of a miss.
        let is_refusal =
            matches!(fact, Fact::Verdict { verdict: Err(_), .. } | Fact::Unsent { .. });
        let is_crowded = is_refusal && self.ring.slots() < self.ring.buffer().capacity() / 2;
        if is_crowded || self.ring.push(Record { at, fact }).is_err() {
            self.counters.dropped_records.add(1);
        }
    }

    /// Counts and records a verdict, and returns what its client is told.
    pub(super) fn verdict(&mut self, of: &Submission, it: Admission, at: Instant) -> Verdict {
        let &Submission { handler, ask, source, .. } = of;
        let verdict = it.verdict.map_err(|rejection| rejection.reason);
        let AlarmCounters { accepted, rejected, .. } = &self.counters.alarms[handler];
        if verdict.is_ok() { accepted } else { rejected }.add(1);
        self.record(at, Fact::Verdict { handler, wcet: ask.wcet, verdict, source });
        Verdict::of(&it, at)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub at: Instant,
    pub fact: Fact,
}

/// `Unsent` is another core's alarm that was rejected on this one, by its place in the task file.
/// `NoSpare` is a task that is left with no thread. A `Device` has this trouble, or none any more.
#[derive(Clone, Copy, Debug)]
pub enum Fact {
    Switch(Option<Runner>),
    Latency { task: TaskId, latency: Nanos },
    Verdict { handler: HandlerId, wcet: Nanos, verdict: Result<Promise, Reason>, source: Source },
    Unsent { alarm: usize, by: BodyId, reason: Reason },
    Demotion { id: u64, set: Option<usize> },
    Promotion { id: u64 },
    Completion(Completion),
    Overrun { task: TaskId, job: u64, execution: Nanos, blocked: Nanos, cut: bool },
    Miss { task: TaskId, job: u64, cause: MissCause },
    Skip { task: TaskId, job: u64, count: u64 },
    Stall(Nanos),
    NoSpare(TaskId),
    Device { handler: HandlerId, trouble: Option<&'static str> },
}

/// A step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runner {
    Task(TaskId),
    Alarm { id: u64, handler: HandlerId },
}

impl Runner {
    pub fn body(self) -> BodyId {
        match self {
            Self::Task(task) => BodyId::Task(task),
            Self::Alarm { handler, .. } => BodyId::Alarm(handler),
        }
    }
}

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

#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub id: u64,
    pub handler: HandlerId,
    pub outcome: Outcome,
    pub code: Option<i32>,
    pub response: Nanos,
    pub late: bool,
}
