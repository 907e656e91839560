//! The file's keys. These types also give the JSON Schema, so editors show their doc comments.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::accents::composed;
use super::limits::{
    MAX_ALARMS, MAX_CPUS, MAX_NAME_BYTES, MAX_SETPOINTS, MAX_SPARE_THREADS, MAX_TASKS,
};
use crate::model::{OnOverrun, Threads};

/// Top-level keys that start so are there only to hold anchors.
pub(super) const IGNORED_PREFIX: &str = "x-";
pub(super) const SMALLEST_FILE: &str =
    "the smallest task file is \"tasks: [{name: loop, period: 10ms, wcet: 1ms}]\"";

/// Periodic tasks, named alarms and setpoints.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(title = "rtsched task file", extend("patternProperties" = {"^x-": true}))]
#[expect(dead_code, reason = "the machine's keys are read from the tree, as a machine file's are")]
pub(super) struct File {
    /// The core to run on. Default: the last that the process may use.
    #[schemars(with = "Option<u16>")]
    pub cpu: Option<IgnoredAny>,
    /// Several cores to run on, in place of cpu.
    #[schemars(with = "Option<Vec<u16>>", length(min = 1, max = MAX_CPUS))]
    pub cpus: Option<IgnoredAny>,
    /// A file from `rtsched-ctl doctor --save`, relative to this one. Keys here override it.
    pub machine: Option<String>,
    /// Kept back before each critical time, for timer latency.
    pub margin: Option<Duration>,
    /// Added to the wcet of each job that has a thread woken for it, and twice to each alarm's.
    pub job_overhead: Option<Duration>,
    /// With `threads: per-set`, takes the place of job-overhead for each task after a set's first.
    pub call_overhead: Option<Duration>,
    /// Added to each step of a command, for the way to its process and back.
    pub command_overhead: Option<Duration>,
    /// What it takes to copy 1 MiB of output.
    pub copy_overhead: Option<Duration>,
    /// The share of the core left to load above every task, such as interrupt threads.
    pub headroom: Option<Percent>,
    /// The share of each second that the kernel lets real-time threads use.
    pub kernel_budget: Option<Percent>,
    /// How tasks map onto threads.
    #[serde(default)]
    pub threads: Threads,
    /// With `threads: per-set`, the threads that stand by for sets with a task that is cut off.
    #[schemars(with = "Option<u8>", range(max = MAX_SPARE_THREADS))]
    pub spare_threads: Option<String>,
    /// Wake this long before each release, and spin up to it.
    pub wake_ahead: Option<Duration>,
    /// Lets a step shift the time base, this fast at most. Up to 1%.
    pub clock_slew: Option<Percent>,
    /// No CPU enters an idle state that takes longer than this to leave. `off` sets no limit.
    #[schemars(with = "Option<Text>")]
    pub idle_latency: Option<String>,
    /// The values that clients write and tasks list as inputs.
    #[serde(default)]
    #[schemars(length(max = MAX_SETPOINTS))]
    pub setpoints: Vec<Setpoint>,
    /// The periodic tasks. Their order breaks ties of priority.
    #[schemars(length(min = 1, max = MAX_TASKS))]
    pub tasks: Vec<Task>,
    /// The alarms that clients and tasks can raise by name.
    #[serde(default)]
    #[schemars(length(max = MAX_ALARMS))]
    pub alarms: Vec<Alarm>,
}

/// A periodic task. With no library or command, it burns its wcet.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(extend("oneOf" = [{"required": ["period"]}, {"required": ["rate"]}]))]
#[expect(dead_code, reason = "some keys are only checked here, and are read from the tree")]
pub(super) struct Task {
    pub name: Name,
    /// The time between releases. Give this or a rate.
    pub period: Option<Duration>,
    /// Releases a second. Give this or a period.
    pub rate: Option<Rate>,
    /// The most CPU time that one job needs.
    pub wcet: Duration,
    /// How soon after its release a job must end. Default: the period, which is also the most.
    pub deadline: Option<Duration>,
    /// Whether admitted alarms stay below it, so that they never delay it. Default: false.
    #[schemars(with = "Option<bool>")]
    pub punctual: Option<String>,
    /// One of cpus. Default: it is placed, with the tasks that inputs join it to.
    #[schemars(with = "Option<u16>")]
    pub cpu: Option<String>,
    /// The setpoints that it reads, and the tasks that it waits for and reads. Of two such tasks'
    /// periods, one must divide the other.
    #[serde(default)]
    pub inputs: Vec<Name>,
    /// The tasks whose last complete period it reads, without waiting. These may close a loop.
    #[serde(default)]
    pub delayed_inputs: Vec<Name>,
    /// The fields of its output, such as {torque: [f64; 6], ok: bool}. Clients can then read it.
    #[schemars(with = "Option<Fields>")]
    pub output: Option<IgnoredAny>,
    /// What follows a job that passes its wcet.
    #[serde(default)]
    pub on_overrun: OnOverrun,
    /// Whether a step finds its last output in place. `false` saves a copy. Default: true.
    #[schemars(with = "Option<bool>")]
    pub keep_output: Option<String>,
    /// A shared object with its code, relative to this file.
    pub library: Option<String>,
    /// Whether the library runs in a process of its own, where a crash ends no other. Default: false.
    #[schemars(with = "Option<bool>")]
    pub isolate: Option<String>,
    /// A program and its arguments, run as a resident process.
    #[schemars(length(min = 1))]
    pub command: Option<Vec<Text>>,
    /// Handed to the body's start hook: single values as the text written here, lists and maps.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, serde_json::Value>")]
    pub params: BTreeMap<String, IgnoredAny>,
    /// The stack that its body's hooks have. Default: 8MiB.
    pub stack: Option<Size>,
    /// How long its start hook may take. Default: 8s.
    pub start_timeout: Option<Duration>,
    /// How long its stop hook may take. Default: 5s.
    pub stop_timeout: Option<Duration>,
}

/// An alarm that can be raised by name. With no library or command, it burns its wcet.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[expect(dead_code, reason = "some keys are only checked here, and are read from the tree")]
pub(super) struct Alarm {
    pub name: Name,
    /// The most CPU time that it needs.
    pub wcet: Duration,
    /// How soon after arrival it must finish. With min-interval, that is the default and the most.
    pub deadline: Option<Duration>,
    /// Reserves time for it: it is never rejected while its arrivals are this far apart.
    pub min_interval: Option<Duration>,
    /// One of cpus. Default: it is placed.
    #[schemars(with = "Option<u16>")]
    pub cpu: Option<String>,
    /// A shared object with its code, relative to this file.
    pub library: Option<String>,
    /// Whether the library runs in a process of its own, where a crash ends no other. Default: false.
    #[schemars(with = "Option<bool>")]
    pub isolate: Option<String>,
    /// A program and its arguments, run as a resident process.
    #[schemars(length(min = 1))]
    pub command: Option<Vec<Text>>,
    /// Handed to the body's start hook: single values as the text written here, lists and maps.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, serde_json::Value>")]
    pub params: BTreeMap<String, IgnoredAny>,
    /// The stack that its body's hooks have. Default: 8MiB.
    pub stack: Option<Size>,
    /// How long its start hook may take. Default: 8s.
    pub start_timeout: Option<Duration>,
    /// How long its stop hook may take. Default: 5s.
    pub stop_timeout: Option<Duration>,
}

/// A value that clients write and tasks read.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[expect(dead_code, reason = "all but the name is read from the tree, which has the maps' order")]
pub(super) struct Setpoint {
    pub name: Name,
    /// Such as {speed: f64, enabled: bool}.
    #[schemars(with = "Fields")]
    pub fields: IgnoredAny,
    /// The values of fields until the first write. Default: zeros.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, serde_json::Value>")]
    pub initial: BTreeMap<String, IgnoredAny>,
    /// The least and the greatest value that a field takes, such as {speed: [-2, 2]}.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, [Text; 2]>")]
    pub limits: BTreeMap<String, IgnoredAny>,
    /// This long after its last write, it reads as stale. Default: never.
    pub expires: Option<Duration>,
}

/// Each field's type: bool, i8 to i64, u8 to u64, f32 or f64, or an array such as [f64; 6].
#[derive(JsonSchema)]
#[schemars(extend("additionalProperties" = {"type": ["string", "array"]}))]
#[expect(dead_code, reason = "it only gives the schema")]
struct Fields(BTreeMap<String, String>);

/// Letters, digits and _ - . / : only. Unique among tasks, alarms and setpoints.
#[derive(Deserialize, JsonSchema)]
#[serde(from = "String")]
#[schemars(transparent, !from)]
pub(super) struct Name(#[schemars(length(min = 1, max = MAX_NAME_BYTES))] pub String);

impl From<String> for Name {
    fn from(written: String) -> Self {
        Self(composed(&written).into_owned())
    }
}

/// A number and a unit: ns, us, µs, ms, s, min or h.
#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
pub(super) struct Duration(#[schemars(pattern(r"^\s*\+?[0-9.].*[sSnNhHcC]\s*$"))] pub String);

/// A number and a unit: Hz or kHz.
#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
pub(super) struct Rate(#[schemars(pattern(r"^\s*\+?[0-9.].*[hH][zZ]\s*$"))] pub String);

/// A number and a unit: KiB, MiB or GiB.
#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
#[expect(dead_code, reason = "it is read from the tree")]
pub(super) struct Size(#[schemars(pattern(r"^\s*\+?[0-9.].*[bBkKmMgG]\s*$"))] pub String);

/// A number and a percent sign.
#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
#[expect(dead_code, reason = "the machine's keys are read from the tree")]
pub(super) struct Percent(#[schemars(pattern(r"^\s*\+?[0-9.].*%\s*$"))] pub String);

/// Any single value, kept as written.
#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(extend("type" = ["string", "number", "boolean", "null"]))]
#[expect(dead_code, reason = "it is read from the tree")]
pub(super) struct Text(pub String);
