//! What happened: single events, and the timeline that a trace or a simulation draws.

use rtsched_core::plan::PlannedTask;
use rtsched_core::scheduler::Reason;
use rtsched_core::{Instant, Nanos};
use serde::{Deserialize, Serialize};

use crate::Outcome;

/// One line of the `events` stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// When it happened.
    pub at_ns: Instant,
    /// What happened.
    #[serde(flatten)]
    pub kind: EventKind,
    /// Its core, if there are several and it concerns one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

impl Event {
    /// How many it stands for.
    pub fn count(&self) -> u64 {
        if let EventKind::Dropped { count } = self.kind { count } else { 1 }
    }
}

/// What can happen. An alarm's `name` is `None` for a synthetic load.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields mean what they mean in a verdict or status")]
pub enum EventKind {
    /// An alarm was submitted by user `uid`, or raised by the task or alarm `raised_by`. With
    /// neither, its device triggered it.
    Verdict {
        id: Option<u64>,
        name: Option<String>,
        wcet_ns: Nanos,
        accepted: bool,
        reason: Option<Reason>,
        finish_by_ns: Option<Instant>,
        uid: Option<u32>,
        raised_by: Option<String>,
    },
    /// An alarm dropped below every task: at the critical time of `set`, an index into the
    /// status's sets, or with no set because the kernel's budget ran out.
    Demotion { id: u64, set: Option<usize> },
    /// An alarm came back to the top.
    Promotion { id: u64 },
    /// An alarm ended.
    Completion { id: u64, name: Option<String>, outcome: Outcome, response_ns: Nanos, late: bool },
    /// A job passed its wcet. If it was `cut`, it lost its real-time priority and its consumers
    /// went on without it.
    Overrun { task: String, job: u64, execution_ns: Nanos, cut: bool },
    /// A job had not ended by its deadline.
    Miss { task: String, job: u64, cause: MissCause },
    /// No job ran for `count` releases, from `job` on.
    Skip { task: String, job: u64, count: u64 },
    /// The kernel or the host woke the daemon this much too late.
    Stall { length_ns: Nanos },
    /// The process of a task or alarm died.
    Crash { name: String, cause: String },
    /// It runs again.
    Restart { name: String },
    /// The descriptor that triggers a reserved alarm hung up, or reported an error.
    DeviceDown { name: String, cause: String },
    /// It is in order again.
    DeviceUp { name: String },
    /// This many records or events were lost here, because they were not read in time.
    Dropped { count: u64 },
    /// The time of day has been set. At this event it was so many nanoseconds since 1970.
    ClockSet { time_of_day_ns: u64 },
    /// The daemon has stopped, and every event before this has been sent or counted.
    Stop,
    /// An event from a later release.
    #[serde(other)]
    Other,
}

/// Why a deadline was missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MissCause {
    /// The job itself ran or blocked too long.
    Overrun,
    /// A task that it waits for did.
    LateProducer,
    /// The kernel or the host kept the core from it.
    LateWakeup,
}

/// A stretch of the schedule: the answer to `trace` and `last-miss`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeline {
    /// Where it starts.
    pub start_ns: Instant,
    /// Where it ends.
    pub end_ns: Instant,
    /// The tasks, core by core from the highest priority down. Releases are the multiples of their periods.
    pub tasks: Vec<Lane>,
    /// Who ran, in order of their starts. Those of different cores overlap.
    pub slices: Vec<Slice>,
    /// What happened, in order.
    pub events: Vec<Event>,
    /// How many records are missing from it.
    pub dropped: u64,
}

/// A task in a [`Timeline`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lane {
    /// Its name.
    pub name: String,
    /// Its period.
    pub period_ns: Nanos,
    /// Its set, as an index into the status's sets.
    pub set: usize,
    /// How soon after its release a job must end, if that is before the next.
    pub deadline_ns: Option<Nanos>,
    /// Its core, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

impl Lane {
    /// That of a task on the core `cpu`, whose sets are numbered from `first_set`.
    pub fn new(planned: &PlannedTask, first_set: usize, cpu: Option<usize>) -> Self {
        let (task, set) = (&planned.task, first_set + planned.set);
        Self {
            name: task.name.clone(),
            period_ns: task.period,
            set,
            deadline_ns: task.deadline,
            cpu,
        }
    }
}

/// An unbroken run of one job or alarm.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Slice {
    /// The name of the task or alarm; `alarm` for a synthetic load.
    pub name: String,
    /// The alarm's id, if it is one.
    pub alarm: Option<u64>,
    /// When it got the core.
    pub start_ns: Instant,
    /// When it left the core.
    pub end_ns: Instant,
    /// Its core, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}
