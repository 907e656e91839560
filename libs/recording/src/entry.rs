//! What goes into a recording. It is also what the daemon sends to `rtsched-ctl record`.

use rtsched_core::signal::{Effects, Field, MAX_WATCHED, Scalar, Setpoint, Type};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Event;
use serde::{Deserialize, Serialize};

/// All that is known before the first entry.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Entries name theirs by its index here.
    pub sources: Vec<Source>,
    /// In the file it is an attachment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task_file: Option<TaskFile>,
}

impl Manifest {
    /// Their names, in the order of their handles.
    pub fn alarms(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().filter(|it| it.kind == Kind::Alarm).map(|it| it.name.as_str())
    }
}

/// The task file that was run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskFile {
    /// Its file name.
    pub name: String,
    /// As it was on the disk.
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}

/// What entries come from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// As in the task file, or empty for the events.
    pub name: String,
    /// What it is.
    #[serde(flatten)]
    pub kind: Kind,
    /// The core of a task or an alarm, if there were several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
    /// Those of its value, if the task file names them.
    pub fields: Option<Type>,
    /// The bytes in its value.
    pub size: usize,
    /// How many entries it had made before the recording began.
    pub first: u64,
}

/// What a source is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Kind {
    /// Its entries are steps.
    Task {
        /// Its period.
        period_ns: Nanos,
        /// The names of what it reads, in the order of [`Step::reads`].
        inputs: Vec<String>,
        /// Whether a command that was restarted began with the output that it had last delivered.
        #[serde(default)]
        resumes: bool,
    },
    /// Its entries are writes.
    Setpoint,
    /// Its entries are the runs of its handler.
    Alarm,
    /// The one source of all events.
    Events,
}

/// Wherever entries wait for a slow reader, each class has room of its own. So none pushes out another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Alarms and events, of which a client can send a flood.
    Notices,
    /// What is no larger than a setpoint can be, such as a control loop's steps.
    Small,
    /// What clients can watch.
    Medium,
    /// Frames.
    Large,
}

impl Class {
    /// How many there are.
    pub const COUNT: usize = 4;
}

impl Source {
    /// That of its entries.
    pub fn class(&self) -> Class {
        let size = match &self.kind {
            Kind::Alarm | Kind::Events => return Class::Notices,
            Kind::Setpoint => self.size,
            Kind::Task { inputs, .. } => self.size.max(inputs.len() * size_of::<Read>()),
        };
        match size {
            ..=Setpoint::MAX_SIZE => Class::Small,
            _ if size <= MAX_WATCHED => Class::Medium,
            _ => Class::Large,
        }
    }

    /// Its fields, or else its bytes as one array.
    pub fn layout(&self) -> Type {
        let data = Some(Field::new("data", Scalar::U8, Some(self.size))).filter(|_| self.size > 0);
        self.fields.clone().unwrap_or_else(|| Vec::from_iter(data).try_into().unwrap_or_default())
    }
}

/// What a recorder is given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Item {
    /// Comes first. A message's time is its instant plus these nanoseconds since 1970.
    Start(u64),
    /// Something to record.
    Entry(Entry),
    /// How many entries each source has made by now. It shows a gap that no later entry does.
    Counts(Instant, Vec<u64>),
}

/// One step, write, alarm or event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Into [`Manifest::sources`].
    pub source: usize,
    /// How many its source made before it. Wherever one is lost, the next shows that.
    pub serial: u64,
    /// When it happened. For a step, its release.
    pub at: Instant,
    /// What happened.
    pub content: Content,
}

/// What an entry records.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Content {
    /// With its output, if it returned 0.
    Step(Step, #[serde(with = "hex")] Vec<u8>),
    /// Its serial is the write's number.
    Write {
        /// The user and the process, unless the daemon itself wrote it.
        by: Option<(u32, i32)>,
        /// The whole setpoint after it.
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
    /// A handler is about to run.
    Alarm {
        /// As in its verdict.
        id: u64,
        /// What the handler is given.
        #[serde(with = "hex")]
        payload: Vec<u8>,
    },
    /// As `events` shows it.
    Event(Event),
}

/// One job of a task.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// Its number.
    pub job: u64,
    /// The epoch that the step was told.
    pub epoch_ns: Nanos,
    /// How many processes a `command` has had, with this one.
    pub life: u32,
    /// What it returned, unless its process died.
    pub code: Option<i32>,
    /// One for each input, in order.
    pub reads: Vec<Read>,
    /// The first recordings lack them.
    pub effects: Option<Effects>,
}

/// What a step was given as one input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    /// The producer's job, or -1.
    pub job: i64,
    /// Whether it was marked stale.
    pub stale: bool,
}

impl Item {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        let more = match self {
            Self::Start(_) => 0,
            Self::Counts(_, counts) => size_of_val(&counts[..]),
            Self::Entry(entry) => match &entry.content {
                Content::Step(step, output) => size_of_val(&step.reads[..]) + output.len(),
                Content::Write { value: bytes, .. } | Content::Alarm { payload: bytes, .. } => {
                    bytes.len()
                }
                Content::Event(_) => 64,
            },
        };
        size_of::<Self>() + more
    }
}
