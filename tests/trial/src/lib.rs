//! Trials of the promise. The [generator] makes one from a seed, a [`Rig`] runs it, and the [judge] goes
//! by what the bodies wrote down. The lab and the simulated cores share all but the running.

#![expect(missing_docs, reason = "only tests use it, and names say the rest")]

pub mod account;
pub mod generator;
pub mod judge;

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use account::Account;
use rtsched_core::scheduler::Ask;
use rtsched_core::{Nanos, Task, TaskSet, file};
use rtsched_protocol::{Event, Status, Verdict};
use serde_json::{Value, json};

pub const US: u64 = 1_000;
pub const MS: u64 = 1_000_000;

/// How long cyclictest keeps the core at a time, above the tasks.
pub const CYCLICTEST: Nanos = Nanos(30 * US);

/// `RTSCHED_SEEDS` is one seed, or a range such as `100..400`.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("RTSCHED_SEEDS") else { return usual };
    let number = |text: &str| text.parse::<u64>().expect("RTSCHED_SEEDS is N or FROM..TO");
    match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    }
}

/// Where a body's code runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Library,
    Isolated,
    Command,
}

impl Kind {
    /// That of an `entry` of a task file that has code.
    pub fn of(entry: &Value) -> Self {
        match (entry.get("command"), entry.get("isolate")) {
            (Some(_), _) => Self::Command,
            (None, Some(_)) => Self::Isolated,
            (None, None) => Self::Library,
        }
    }
}

/// The machine that trials run on.
#[derive(Clone, Debug, Default)]
pub struct Rig {
    /// The real-time cores, if a file is to name them.
    pub cpus: Vec<usize>,
    /// Whether clients have a CPU of their own.
    pub has_other_cpu: bool,
    /// The latency that a set must bear on it.
    pub latency: Nanos,
    /// How long another CPU's turn lasts, where they take turns. The kernel books that to whatever runs
    /// on the core.
    pub turn: u64,
    /// A simulation has time for larger sets, floods and stalls, and its devices keep time exactly.
    pub is_simulated: bool,
    /// The probe as a library, and as a program.
    pub library: PathBuf,
    pub command: PathBuf,
}

impl Rig {
    /// What a step must leave of its wcet, so that an interrupt at its very end does not carry it past.
    /// One can bring on three turns.
    pub fn interrupt_room(&self) -> u64 {
        30 * US + 3 * self.turn
    }

    /// Gives a task or alarm the probe as its body, with `params` and a log named after it.
    pub fn probed(&self, mut entry: Value, mut params: Value, kind: Kind) -> Value {
        params["log"] = format!("{}.account", entry["name"].as_str().unwrap()).into();
        params["room"] = self.interrupt_room().into();
        entry["params"] = params;
        // The lab would take long to lock the default for each of thousands.
        entry["stack"] = "512KiB".into();
        match kind {
            Kind::Library => entry["library"] = json!(self.library),
            Kind::Isolated => {
                (entry["library"], entry["isolate"]) = (json!(self.library), true.into())
            }
            Kind::Command => entry["command"] = json!([self.command]),
        }
        entry
    }
}

/// The size of the output that the probe declares for `task`.
pub fn output_size(task: &Task) -> usize {
    match task.body {
        rtsched_core::model::Body::Burn => 0,
        _ => task.params.get("size").map_or(64, |size| size.parse().unwrap()),
    }
}

/// A task file in which all code is the probe, and what goes on around it.
#[derive(Debug, Default)]
pub struct Trial {
    pub file: Value,
    pub length: u64,
    pub clients: Vec<Script>,
    pub devices: Vec<Babbler>,
    pub busy_process: bool,
    pub cyclictest: bool,
    /// When the whole machine stands still.
    pub stalls: Vec<Range<u64>>,
}

impl Trial {
    pub fn task_set(&self) -> TaskSet {
        file::parse(self.file.to_string().as_bytes()).unwrap()
    }
}

impl std::fmt::Display for Trial {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { file, length, clients, devices, busy_process, cyclictest, stalls } = self;
        writeln!(f, "the task file:\n{}", file.to_string().replace("},{", "},\n {"))?;
        writeln!(f, "for {length} ns; busy process: {busy_process}; cyclictest: {cyclictest}")?;
        clients.iter().try_for_each(|client| writeln!(f, "a client: {client:?}"))?;
        devices.iter().try_for_each(|device| writeln!(f, "a device: {device:?}"))?;
        stalls.iter().try_for_each(|stall| writeln!(f, "a stall: {stall:?}"))
    }
}

/// A client that pauses, makes one of its requests and reads the reply, again and again.
#[derive(Clone, Debug)]
pub struct Script {
    pub requests: Vec<Request>,
    pub pause: RangeInclusive<u64>,
    /// Whether it has a real-time priority above the tasks.
    pub real_time: bool,
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Status,
    Alarm(String),
    Load(Ask),
}

impl Script {
    /// With no `alarms` it asks for the status.
    pub fn ordinary(alarms: &[&str], pause: RangeInclusive<u64>) -> Self {
        let mut requests = Vec::from_iter(alarms.iter().map(|&name| Request::Alarm(name.into())));
        requests.extend(alarms.is_empty().then_some(Request::Status));
        Self { requests, pause, real_time: false, seed: 1 }
    }
}

/// A device that fires after each pause, whatever its alarm's interval.
#[derive(Clone, Debug)]
pub struct Babbler {
    pub line: String,
    pub pause: RangeInclusive<u64>,
}

/// A verdict, and by the client's own clock when it asked and when it heard.
#[derive(Debug)]
pub struct Answer {
    pub request: Request,
    pub verdict: Verdict,
    pub asked: u64,
    pub heard: u64,
}

/// What a run leaves.
#[derive(Default)]
pub struct Evidence {
    /// Why the daemon did not end well, if it did not.
    pub failure: Option<String>,
    pub report: Option<Status>,
    /// By the name of each task and alarm.
    pub accounts: HashMap<String, Account>,
    pub verdicts: Vec<Answer>,
    /// The first and the last events may be missing.
    pub events: Vec<Event>,
    /// The most that real-time threads had of any second on a core, where that is known.
    pub busiest_second: Nanos,
}
