//! What else is on the machine: a busy process, cyclictest, watchers, and clients with alarms.
//!
//! Of these only cyclictest goes on an isolated core.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::pty::{Winsize, openpty};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};
use nix::unistd::{ForkResult, Pid, fork};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtsched_protocol::Verdict;
use serde_json::{Value, json};

use crate::harness::{Client, MS, Process, Site, core, eventually, monotonic, probe};

/// A busy ordinary process, and a 1 kHz cyclictest above the daemon.
pub fn neighbours() -> [Process; 2] {
    [busy_process(), cyclictest()]
}

pub fn cyclictest() -> Process {
    let mut cyclictest = Command::new("cyclictest");
    cyclictest
        .args("-q -m -p 95 -i 1000 -a".split(' '))
        .arg(core().to_string())
        .stdout(Stdio::null());
    Process::spawn(&mut cyclictest)
}

/// The lines of the kernel's trace for each `event` that passes the `filter`, over this `span`.
pub fn kernel_trace(event: &str, filter: &str, span: Duration) -> String {
    const TRACING: &str = "/sys/kernel/tracing";
    let _ = Command::new("mount").args(["-t", "tracefs", "none", TRACING]).output();
    let set = |file: &str, value| std::fs::write(format!("{TRACING}/{file}"), value).unwrap();
    set(&format!("events/{event}/filter"), filter);
    set(&format!("events/{event}/enable"), "1");
    std::thread::sleep(span);
    set(&format!("events/{event}/enable"), "0");
    let trace = std::fs::read_to_string(format!("{TRACING}/trace")).unwrap();
    set("trace", "");
    trace
}

pub fn busy_process() -> Process {
    Process::spawn(&mut Command::new(probe::body("busy_command")))
}

/// `top`, `events` and `trace`, each writing to a file.
pub struct Watchers<'a> {
    site: &'a Site,
    _processes: [Process; 4],
}

impl<'a> Watchers<'a> {
    pub fn start(site: &'a Site, trace: &str) -> Self {
        let size = Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
        let terminal = openpty(&size, None).unwrap();
        let file = |name| File::create(site.path(name)).unwrap();
        let screen = || terminal.slave.try_clone().unwrap();
        let _processes = [
            Process::spawn(site.ctl("top").stdin(screen()).stdout(screen())),
            Process::spawn(Command::new("cat").stdin(terminal.master).stdout(file("screen"))),
            Process::spawn(site.ctl("events --json").stdout(file("events"))),
            Process::spawn(&mut site.ctl(&format!("trace --duration {trace} --output trace.svg"))),
        ];
        Self { site, _processes }
    }

    pub fn assert_seen(self, task: &str, event: &str) {
        for (file, words) in [("screen", task), ("events", event), ("trace.svg", task)] {
            let read = || std::fs::read_to_string(self.site.path(file)).ok();
            eventually(file, || read().filter(|text| text.contains(words)));
        }
    }
}

/// A client in a process of its own, which the daemon tells from the test's.
pub struct Forked(Pid);

impl Forked {
    /// The test must have no other thread at work.
    pub fn run(client: impl FnOnce()) -> Self {
        // SAFETY: no other thread is running, so none holds a lock.
        if let ForkResult::Parent { child } = unsafe { fork() }.unwrap() {
            return Self(child);
        }
        let _ = catch_unwind(AssertUnwindSafe(client));
        std::process::abort();
    }

    /// It must have kept going until now.
    pub fn end(self) {
        assert_eq!(waitpid(self.0, Some(WaitPidFlag::WNOHANG)), Ok(WaitStatus::StillAlive));
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL).and_then(|()| waitpid(self.0, None));
    }
}

/// A request for alarms that fill the core.
pub const FILLING: &str = r#"{"op": "submit", "wcet_ns": 3000000, "deadline_ns": 60000000}"#;
/// For a client that goes on until its process is killed.
pub static NEVER: AtomicBool = AtomicBool::new(false);

/// Sends `request` in bursts as fast as the daemon answers, and returns how many it answered.
pub fn hammer(site: &Site, request: &str, done: &AtomicBool) -> usize {
    let (mut client, burst) = (site.connect(), format!("{request}\n").repeat(50));
    let mut answered = 0;
    while !done.load(Relaxed) && client.send(&burst) {
        answered += (0..50).map_while(|_| client.line()).count();
    }
    answered
}

/// A client above the tasks and alarms, whose alarms can arrive in the middle of a job. It is level
/// with a server on its core: one that preempts it inside the kernel's socket lock doubles a request's cost.
pub struct LightClient {
    pub client: Client,
    epoch: u64,
}

impl LightClient {
    /// Takes over the calling thread's priority until it is dropped.
    pub fn connect(site: &Site) -> Self {
        let mut client = site.connect();
        let epoch = client.status().epoch_ns;
        set_policy(libc::SCHED_FIFO, 89);
        Self { client, epoch }
    }

    pub fn now(&self) -> u64 {
        monotonic() - self.epoch
    }

    pub fn sleep_until(&self, instant: u64) {
        let wake = Duration::from_nanos(self.epoch + instant).into();
        clock_nanosleep(ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME, &wake)
            .unwrap();
    }

    /// Submits one of `alarms` about every 20 ms up to `until`, most with a random deadline.
    /// Returns the index of each and its verdict.
    pub fn flood(&mut self, alarms: &[Value], until: u64) -> Vec<(usize, Verdict)> {
        // To stay within the headroom it parses no reply until it is an ordinary thread again.
        let fields = |alarm: &Value| alarm.to_string().replace(['{', '}'], "");
        let alarms: Vec<_> = alarms.iter().map(fields).collect();
        let (mut random, mut replies) = (StdRng::seed_from_u64(1), Vec::with_capacity(1_000));
        loop {
            let next = self.now() + random.random_range(2 * MS..38 * MS);
            if next >= until {
                break;
            }
            self.sleep_until(next);
            let (index, latest) =
                (random.random_range(0..alarms.len()), (until - next).min(400 * MS));
            let deadline = random.random_bool(0.8).then(|| random.random_range(1..=latest));
            let deadline = deadline.map_or("null".into(), |deadline| deadline.to_string());
            self.client.send(format!(
                "{{\"op\":\"submit\",{},\"deadline_ns\":{deadline}}}\n",
                alarms[index]
            ));
            replies.push((index, self.client.line().unwrap()));
        }
        set_policy(libc::SCHED_OTHER, 0);
        replies.iter().map(|(index, line)| (*index, serde_json::from_str(line).unwrap())).collect()
    }
}

impl Drop for LightClient {
    fn drop(&mut self) {
        set_policy(libc::SCHED_OTHER, 0);
    }
}

/// Floods the daemon with synthetic loads up to `until`, and returns how many were accepted.
pub fn flood(site: &Site, until: u64) -> usize {
    let loads = [1, 5, 20, 80].map(|wcet| json!({"wcet_ns": wcet * MS}));
    let verdicts = LightClient::connect(site).flood(&loads, until);
    verdicts.iter().filter(|(_, verdict)| verdict.accepted).count()
}

pub fn set_policy(policy: i32, sched_priority: i32) {
    let parameter = libc::sched_param { sched_priority };
    // SAFETY: the parameter outlives the call.
    let result = unsafe { libc::sched_setscheduler(0, policy, &parameter) };
    assert_eq!(result, 0);
}
