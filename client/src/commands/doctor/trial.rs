//! One run of the real daemon, under load, on a chain of tasks that time each other.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io, thread};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtsched_core::model::Threads;
use rtsched_core::{Diagnostic, Nanos, TaskSet};
use rtsched_protocol::Submit;
use rtsched_protocol::stopwatch::{self, Laps};
use serde_json::{Value, json};

use crate::Client;

/// Between two alarms, which is within a client's share.
const PAUSE: Duration = Duration::from_millis(40);
/// What each CPU's load writes over, again and again, to empty its caches.
const LOAD_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Link {
    Library,
    LargeOutput,
    Command,
}

pub(super) struct Trial<'a> {
    /// It has the settings that the machine must grant.
    pub like: &'a TaskSet,
    pub cpu: usize,
    pub chain: &'a [Link],
    pub threads: Threads,
    pub length: Nanos,
    pub has_alarms: bool,
    pub is_interrupted: &'a AtomicBool,
}

pub(super) struct Outcome {
    /// For each task of the chain.
    pub laps: Vec<Laps>,
    /// The core's CPU time for each alarm that was decided on, if the kernel tells.
    pub request: Option<Nanos>,
}

impl Trial<'_> {
    pub fn run(&self) -> Result<Outcome, Diagnostic> {
        let directory = tempfile::tempdir().map_err(cannot("make a temporary directory"))?;
        let (home, is_over) = (directory.path(), AtomicBool::new(false));
        let mut daemon = self.start(home).map_err(|error| {
            cannot("start rtschedd")(error).help("install it beside rtsched-ctl, or on the PATH")
        })?;
        let request = thread::scope(|scope| {
            for cpu in rtsched_host::usable_cpus() {
                let is_over = &is_over;
                scope.spawn(move || load(cpu, is_over));
            }
            let request = self.attend(&mut daemon, home);
            is_over.store(true, Relaxed);
            request
        });
        if !daemon.wait().is_ok_and(|status| status.success()) || self.is_interrupted.load(Relaxed)
        {
            let log = fs::read_to_string(home.join("log")).unwrap_or_default();
            let last_words = log.lines().skip_while(|line| !line.starts_with("error")).take(3);
            let problem = Diagnostic::new("the measurement was cut short, and nothing was saved");
            return Err(last_words.fold(problem, |problem, line| problem.note(line.trim())));
        }
        let laps = (0..self.chain.len()).map(|place| read_laps(&home.join(format!("t{place}"))));
        Ok(Outcome { laps: laps.collect::<Result<_, _>>()?, request })
    }

    fn start(&self, home: &Path) -> io::Result<Child> {
        let beside = std::env::current_exe()?.with_file_name("rtschedd");
        let program = if beside.is_file() { beside } else { PathBuf::from("rtschedd") };
        fs::write(home.join("tasks.yaml"), self.file(&program).to_string())?;
        Command::new(program)
            .args([
                "tasks.yaml",
                "--socket",
                "socket",
                "--duration",
                &format!("{}ns", self.length.0),
            ])
            .current_dir(home)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stderr(fs::File::create(home.join("log"))?)
            .spawn()
    }

    /// It leaves so much slack that the supervisor is never in the way, and has no need of true costs.
    fn file(&self, program: &Path) -> Value {
        let task = |(place, link): (usize, &Link)| {
            let name = format!("t{place}");
            let mut task =
                json!({"name": name, "period": "5ms", "wcet": "20us", "params": {"laps": name}});
            match link {
                Link::Library => task["library"] = stopwatch::SMALL.into(),
                Link::LargeOutput => task["library"] = stopwatch::LARGE.into(),
                Link::Command => task["command"] = json!([program, stopwatch::FLAG]),
            }
            if self.threads == Threads::PerTask {
                // That makes it a set of its own. Within a set, the way to the next thread is shorter.
                task["deadline"] = format!("{}us", 4_000 + place).into();
            }
            if *link != Link::Command {
                task["stack"] = "64KiB".into();
            }
            if let Some(before) = place.checked_sub(1) {
                task["inputs"] = json!([format!("t{before}")]);
                task["params"]["after"] = format!("t{before}").into();
                task["params"]["is-large"] = (self.chain[before] == Link::LargeOutput).into();
            }
            task
        };
        json!({
            "cpu": self.cpu,
            "threads": self.threads,
            "spare-threads": 0,
            "kernel-budget": self.like.machine.kernel_budget.to_string(),
            "idle-latency": self.like.idle_latency.0.map_or("off".into(), |limit| format!("{limit:#}")),
            "tasks": self.chain.iter().enumerate().map(task).collect::<Vec<_>>(),
        })
    }

    /// Waits for the daemon to end, and submits alarms meanwhile if it is to.
    fn attend(&self, daemon: &mut Child, home: &Path) -> Option<Nanos> {
        let alarm = Submit {
            wcet_ns: Some(Nanos::micros(10)),
            deadline_ns: Some(Nanos::secs(1)),
            ..Submit::default()
        };
        let (mut client, mut times) = (None, Vec::new());
        while matches!(daemon.try_wait(), Ok(None)) {
            thread::sleep(PAUSE);
            if self.is_interrupted.load(Relaxed) {
                let _ = kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM);
            } else if self.has_alarms {
                client = client.or_else(|| Client::connect(home.join("socket")).ok());
                let has_verdict =
                    client.as_mut().is_some_and(|client| client.submit(alarm).is_ok());
                times.extend(has_verdict.then(|| deciders_time(daemon.id())).flatten());
            }
        }
        Some((*times.last()? - times[0]) / (times.len() as u64 - 1).max(1))
    }
}

/// The CPU time so far of the thread that decides on alarms.
fn deciders_time(daemon: u32) -> Option<Nanos> {
    let mut threads =
        fs::read_dir(format!("/proc/{daemon}/task")).ok()?.flatten().map(|it| it.path());
    let decider =
        threads.find(|path| fs::read(path.join("comm")).is_ok_and(|name| name == b"decider\n"))?;
    fs::read_to_string(decider.join("schedstat")).ok()?.split(' ').next()?.parse().ok().map(Nanos)
}

/// Keeps `cpu` busy with memory and with the kernel, as an ordinary thread.
fn load(cpu: usize, is_over: &AtomicBool) {
    let mut only = CpuSet::new();
    // If it cannot be pinned, it is a load all the same.
    let _ = only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only));
    let mut memory = vec![0_u8; LOAD_BYTES];
    while !is_over.load(Relaxed) {
        for part in memory.chunks_mut(256 << 10) {
            part.iter_mut().step_by(64).for_each(|byte| *byte = byte.wrapping_add(1));
            let _ = std::hint::black_box((part, fs::read("/proc/self/stat")));
        }
    }
}

fn read_laps(path: &Path) -> Result<Laps, Diagnostic> {
    let laps = fs::read(path).ok().and_then(|bytes| serde_json::from_slice::<Laps>(&bytes).ok());
    laps.filter(|laps| laps.count > 0).ok_or_else(|| {
        Diagnostic::new("a task of the measurement never ran, and nothing was saved")
            .help("mend what `rtsched-ctl doctor` finds, or give a longer --duration")
    })
}

fn cannot(what: &str) -> impl Fn(io::Error) -> Diagnostic {
    move |error| Diagnostic::new(format!("cannot {what}: {error}"))
}
