//! What goes into a recording. It is also what the daemon sends to `rtsched-ctl record`.

use rtsched_core::signal::{Field, Scalar, Type};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Event;
use serde::{Deserialize, Serialize};

/// All that is known before the first entry.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub sources: Vec<Source>,
    /// In the file it is an attachment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task_file: Option<TaskFile>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskFile {
    pub name: String,
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}

/// What entries come from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub name: String,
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Kind {
    Task { period_ns: Nanos, inputs: Vec<String> },
    Setpoint,
    Alarm,
    Events,
}

impl Source {
    /// Its fields, or else its bytes as one array.
    pub fn layout(&self) -> Type {
        let data = Some(Field::new("data", Scalar::U8, Some(self.size))).filter(|_| self.size > 0);
        self.fields.clone().unwrap_or_else(|| Vec::from_iter(data).try_into().unwrap_or_default())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Item {
    /// Comes first. A message's time is its instant plus these nanoseconds since 1970.
    Start(u64),
    Entry(Entry),
    /// How many entries each source has made by now. It shows a gap that no later entry does.
    Counts(Instant, Vec<u64>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Into [`Manifest::sources`].
    pub source: usize,
    /// How many its source made before it. Wherever one is lost, the next shows that.
    pub serial: u64,
    pub at: Instant,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Content {
    /// With its output, if it returned 0.
    Step(Step, #[serde(with = "hex")] Vec<u8>),
    /// Its serial is the write's number.
    Write {
        /// The user and the process, unless the daemon itself wrote it.
        by: Option<(u32, i32)>,
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
    /// A handler is about to run.
    Alarm {
        id: u64,
        #[serde(with = "hex")]
        payload: Vec<u8>,
    },
    Event(Event),
}

/// One job of a task.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub job: u64,
    pub epoch_ns: Nanos,
    /// How many processes a `command` has had, with this one.
    pub life: u32,
    /// What it returned, unless its process died.
    pub code: Option<i32>,
    pub reads: Vec<Read>,
}

/// What a step was given as one input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    pub job: i64,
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
