//! What the executive knows of a thread, and what a thread tells it of a step.

use rtsched_core::scheduler::{Job, Level};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Outcome;

use super::ids::ThreadId;

#[derive(Clone, Copy, Debug)]
pub(super) struct Thread {
    pub state: State,
    pub level: Level,
    /// The thread whose priority it has: itself, or for a spare the worker that it last stood in for.
    pub post: ThreadId,
    /// The CPU time that the scheduler has been told of.
    pub charged: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Idle,
    /// It may begin its set's current job by itself.
    Offered(Job),
    /// In the step of its set's current job.
    Job(Job),
    /// In the step of the alarm at the head of the queue, or in a reserved alarm's turn.
    Alarm,
    /// In a step that was cut off. It goes on as an ordinary thread, outside the schedule.
    CutJob(Cut),
    CutAlarm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cut {
    /// The job that the thread is in: the one that was cut off, or one that it is catching up on.
    pub job: Job,
    /// The number of the one that was cut off.
    pub first: u64,
    /// The number of the last that is owed.
    pub owed_through: u64,
    pub miss_counted: bool,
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
    #[inline]
    pub fn plain(ending: Ending, start: Instant, end: Instant) -> Self {
        let (around, copying, lead_in, process_time) = Default::default();
        Self { ending, start, end, cpu_time: end - start, around, copying, lead_in, process_time }
    }
}

impl Thread {
    #[inline]
    pub fn begin(&mut self, state: State) {
        (self.state, self.charged) = (state, Nanos::ZERO);
    }

    /// The part of `cpu_time` that the scheduler has not been told of, and now must be.
    #[inline]
    pub fn newly_used(&mut self, cpu_time: Nanos) -> Nanos {
        let news = cpu_time - self.charged;
        self.charged += news;
        news
    }
}
