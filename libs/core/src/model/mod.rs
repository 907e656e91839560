//! What a task file describes, once it is known to be well formed.

mod body;
mod machine;

pub use body::{Body, Needs, Params};
pub(crate) use machine::{COVERED_SETS, Measured, REQUESTS_SHARE};
pub use machine::{Figures, Machine, MachineFile, Origin};
use serde::{Deserialize, Serialize};

use crate::signal::{MAX_WATCHED, Setpoint, Type};
pub use crate::time::MAX_DURATION;
use crate::time::Nanos;

/// What a task file describes.
///
/// Names are unique, periods and wcets are positive and at most [`MAX_DURATION`], `inputs` form no
/// cycle, and along each of them one period divides the other.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TaskSet {
    /// The core to run on, if the file names one.
    pub cpu: Option<usize>,
    /// The cores, if it names several. `cpu` is then empty.
    pub cpus: Vec<usize>,
    /// What the machine costs.
    pub machine: Machine,
    /// How tasks map onto threads.
    pub threads: Threads,
    /// Where `machine` came from.
    pub origin: Origin,
    /// The threads that stand by for sets whose own has been cut off.
    pub spare_threads: SpareThreads,
    /// The limit on idle states.
    pub idle_latency: IdleLatency,
    /// The tasks, in the order of the file.
    pub tasks: Vec<Task>,
    /// The named alarms, in the order of the file.
    pub alarms: Vec<Alarm>,
    /// The setpoints, in the order of the file.
    pub setpoints: Vec<Setpoint>,
}

impl TaskSet {
    /// These tasks on the default machine.
    pub fn new(tasks: Vec<Task>) -> Self {
        Self { tasks, ..Self::default() }
    }

    /// Has everything run on this `cpu`, whatever the file says.
    pub fn confine_to(&mut self, cpu: usize) {
        (self.cpu, self.cpus) = (Some(cpu), Vec::new());
    }
}

/// The most threads that stand by for sets whose own has been cut off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpareThreads(pub usize);

impl Default for SpareThreads {
    fn default() -> Self {
        Self(8)
    }
}

/// The longest that a CPU may take to leave an idle state, if there is a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdleLatency(pub Option<Nanos>);

impl Default for IdleLatency {
    /// Allows the states that only halt the CPU. At 0, an idle x86 CPU polls.
    fn default() -> Self {
        Self(Some(Nanos::micros(10)))
    }
}

/// How tasks map onto threads.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Threads {
    /// One thread a task.
    #[default]
    PerTask,
    /// One thread runs a set's tasks in order.
    PerSet,
}

/// How a task's data travels. The types in the file show some of that, and its start hook the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The bytes that are copied for its readers.
    pub copied: usize,
    /// The bytes of its inputs and output that pass through a command's socket.
    pub through_socket: usize,
    /// The bytes that are copied for clients and recordings, if its steps are noted for those.
    pub tapped: Option<usize>,
}

/// A periodic task.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Task {
    /// Its name.
    pub name: String,
    /// The time between releases.
    pub period: Nanos,
    /// The most CPU time that one job needs.
    pub wcet: Nanos,
    /// How soon after its release a job must end, if that is not the period. At most the period.
    pub deadline: Option<Nanos>,
    /// Whether admitted alarms stay below it.
    pub punctual: bool,
    /// The producers that it waits for, as indices into [`TaskSet::tasks`].
    pub inputs: Vec<usize>,
    /// The producers whose last complete period it reads, as indices into [`TaskSet::tasks`].
    pub delayed_inputs: Vec<usize>,
    /// In the share of one core, how many more of those it has on other cores.
    pub remote_inputs: usize,
    /// As far as the types in the file show it.
    pub traffic: Traffic,
    /// The core that the file gives it.
    pub cpu: Option<usize>,
    /// The setpoints that it reads.
    pub setpoints: Vec<SetpointInput>,
    /// The type of its output, if the file gives one.
    pub output: Option<Type>,
    /// What follows a job that passes its wcet.
    pub on_overrun: OnOverrun,
    /// What it runs.
    pub body: Body,
    /// Handed to the body's start hook.
    pub params: Params,
    /// What else its body is given.
    pub needs: Needs,
    /// Its line in the file, from 1; 0 if it came from no file.
    pub line: usize,
}

impl Task {
    /// A task with no inputs that burns its wcet.
    pub fn new(name: impl Into<String>, period: Nanos, wcet: Nanos) -> Self {
        Self { name: name.into(), period, wcet, ..Self::default() }
    }

    /// Its deadline, or else its period.
    #[inline]
    pub fn due(&self) -> Nanos {
        self.deadline.unwrap_or(self.period)
    }

    /// All that it reads, in the order in which its steps are given that.
    pub fn sources(&self) -> impl Iterator<Item = Source> + use<> {
        let inputs = self.inputs.iter().copied().map(Source::Task);
        let mut all =
            Vec::from_iter(inputs.chain(self.delayed_inputs.iter().copied().map(Source::Delayed)));
        for setpoint in &self.setpoints {
            all.insert(setpoint.place.min(all.len()), Source::Setpoint(setpoint.index));
        }
        all.into_iter()
    }

    /// The type of its output, if clients can read that.
    pub fn watched(&self) -> Option<&Type> {
        self.output.as_ref().filter(|output| output.size() <= MAX_WATCHED)
    }
}

/// A setpoint that a task reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetpointInput {
    /// Into [`TaskSet::setpoints`].
    pub index: usize,
    /// Among the task's [`sources`](Task::sources).
    pub place: usize,
    /// In bytes.
    pub size: usize,
    /// How many different periods the setpoint's readers have. It keeps some writes for each.
    pub periods: usize,
}

/// What an input reads, as an index among the tasks or the setpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The output of a task that it waits for.
    Task(usize),
    /// The output of a task in its last complete period.
    Delayed(usize),
    /// A setpoint.
    Setpoint(usize),
}

/// An alarm that clients and tasks can raise by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Alarm {
    /// Its name.
    pub name: String,
    /// The most CPU time that it needs.
    pub wcet: Nanos,
    /// How soon after arrival it must finish.
    pub deadline: Option<Nanos>,
    /// The least time between its arrivals, if time is reserved for it. At least its deadline.
    pub min_interval: Option<Nanos>,
    /// The core that the file gives it.
    pub cpu: Option<usize>,
    /// What it runs.
    pub body: Body,
    /// Handed to the body's start hook.
    pub params: Params,
    /// What else its body is given.
    pub needs: Needs,
    /// Its line in the file, from 1; 0 if it came from no file.
    pub line: usize,
}

/// What follows a job that passes its wcet.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum OnOverrun {
    /// Releases that pass while the job still runs are lost.
    #[default]
    Skip,
    /// A bounded number of those releases run afterwards, in spare time.
    CatchUp,
    /// The daemon stops.
    Stop,
}
