//! The SDKs and the examples through the real daemon. `--best-effort` needs no root, so these
//! tests assert logic and leave timing to the lab.

mod scripts;
mod types;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

/// What `scripts/build-bodies` makes, or `None` where there is no Python to run it with.
fn bodies() -> Option<&'static Path> {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
        let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("sdk-bodies");
        succeeds(Command::new("scripts/build-bodies").arg("--debug").arg(&directory));
        directory
    });
    if Command::new("python3").arg("-V").output().is_err() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI must have python3");
        eprintln!("skipped: python3 is not on PATH");
        return None;
    }
    Some(&BUILT)
}

/// Returns what it printed.
#[track_caller]
fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}:\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A daemon, with its socket, its log and any scripts in a directory of its own.
struct Daemon {
    process: Child,
    home: TempDir,
}

impl Daemon {
    fn start(file: &Path) -> Self {
        Self::start_in(TempDir::new().unwrap(), file)
    }

    /// Runs `tasks`, whose commands can name `script` as `body.py`.
    fn with_script(tasks: &str, script: &str) -> Self {
        let home = TempDir::new().unwrap();
        let file = home.path().join("tasks.yaml");
        fs::write(&file, tasks).unwrap();
        fs::write(home.path().join("body.py"), script).unwrap();
        fs::copy("sdk/python/rtsched.py", home.path().join("rtsched.py")).unwrap();
        Self::start_in(home, &file)
    }

    fn start_in(home: TempDir, file: &Path) -> Self {
        let process = Command::new(env!("CARGO_BIN_EXE_rtschedd"))
            .arg(file)
            .args(["--best-effort", "--duration", "120s", "--socket"])
            .arg(home.path().join("socket"))
            .env("PENDULUM_TRAJECTORY", home.path().join("trajectory"))
            .stderr(File::create(home.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        Self { process, home }
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.home.path().join(file)).unwrap()
    }

    fn ctl(&self, arguments: &[&str]) -> Value {
        let mut ctl = Command::new(env!("CARGO_BIN_EXE_rtsched-ctl"));
        ctl.args(arguments).arg("--json").env("RTSCHED_SOCKET", self.home.path().join("socket"));
        serde_json::from_slice(&ctl.output().unwrap().stdout).unwrap_or_default()
    }

    /// Submits until it is accepted: the end of a hyperperiod may have no residual time.
    fn submit(&self, alarm: &str, data: &str) -> Value {
        let mut verdict = Value::Null;
        self.wait_until(|| {
            verdict = self.ctl(&["submit", alarm, "--data", data, "--wait"]);
            verdict["accepted"] == true
        });
        verdict
    }

    #[track_caller]
    fn wait_until(&self, mut done: impl FnMut() -> bool) {
        let began = Instant::now();
        while !done() {
            assert!(began.elapsed() < Duration::from_secs(40), "gave up:\n{}", self.read("log"));
            sleep(Duration::from_millis(100));
        }
    }

    /// Returns the log.
    fn stop(&mut self) -> String {
        kill(Pid::from_raw(self.process.id() as i32), Signal::SIGTERM).unwrap();
        self.exits(0)
    }

    #[track_caller]
    fn exits(&mut self, code: i32) -> String {
        assert_eq!(self.process.wait().unwrap().code(), Some(code), "{}", self.read("log"));
        self.read("log")
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn the_docs_show_the_first_task_as_it_is_built() {
    let page = fs::read_to_string("docs/writing-tasks.md").unwrap();
    for file in ["count.c", "src/lib.rs", "show.py", "first.yaml"] {
        let source = fs::read_to_string(Path::new("examples/first").join(file)).unwrap();
        assert!(page.contains(&format!("\n{source}```")), "the page's {file} is out of date");
    }
}

#[test]
fn the_first_task_passes_a_number_from_c_through_rust_to_python() {
    let Some(bodies) = bodies() else { return };
    let mut daemon = Daemon::start(&bodies.join("first/first.yaml"));
    // Any job will do: a stall of the host can skip some.
    let right = |job: u32| format!("{job} squared is {}.0", job * job);
    daemon.wait_until(|| (2..400).any(|job| daemon.read("log").contains(&right(job))));
    daemon.stop();
}

#[test]
fn the_pendulum_closes_its_loop_and_its_alarm_hears_tasks_and_clients() {
    let Some(bodies) = bodies() else { return };
    let mut daemon = Daemon::start(&bodies.join("pendulum/pendulum.yaml"));
    daemon.wait_until(|| daemon.ctl(&["status"])["tasks"][0]["jobs"].as_u64() > Some(200));
    daemon.wait_until(|| daemon.ctl(&["status"])["alarms"]["completed"].as_u64() > Some(0));
    daemon.submit("tilt", "kicked\x1b[2J");
    let log = daemon.stop();
    for line in [": the pole leans ", ": kicked?[2J", " m  pole ", "the largest lean seen"] {
        assert!(log.contains(line), "no {line:?} in:\n{log}");
    }
    let trajectory = daemon.read("trajectory");
    let forces: Vec<_> = trajectory.lines().map(|line| line.split(' ').nth(5).unwrap()).collect();
    assert!(forces.len() > 200);
    assert!(forces.iter().any(|force| *force != "0x0p+0"), "no force reached the plant");
}

#[test]
fn a_rust_library_and_a_rust_command_that_were_built_with_other_types_are_refused() {
    let Some(bodies) = bodies() else { return };
    let file = std::fs::read_to_string(bodies.join("pendulum/pendulum.yaml")).unwrap();
    let file = file.replace("./", &format!("{}/pendulum/", bodies.display()));
    for (from, to, culprit) in [
        ("angle: f64, spin: f64", "spin: f64, angle: f64", "\"estimator\" was built with another"),
        (
            "fields: {position: f64}",
            "fields: {position: i64}",
            "\"controller\" was built with another",
        ),
    ] {
        let site = crate::harness::Site::new(file.replace(from, to).replace("0.4", "1"));
        // The plant has the same header.
        site.rewrite(&format!("library: {}/pendulum/libplant.so", bodies.display()), "");
        site.offline("--virtual-time --duration 1s").with(2, culprit);
    }
}

#[test]
fn in_virtual_time_the_pendulum_stays_up_for_ten_minutes_and_goes_where_it_is_told() {
    let Some(bodies) = bodies() else { return };
    let mut daemon = Command::new(env!("CARGO_BIN_EXE_rtschedd"));
    daemon.arg(bodies.join("pendulum/pendulum.yaml")).args([
        "--virtual-time",
        "--duration",
        "10min",
    ]);
    let output = daemon.args(["--set", "5min target position=0.3"]).output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && log.contains("211200 jobs, of which 0 failed"), "{log}");
    assert!(log.contains("the largest lean seen was 6."), "{log}");
    let position = |line: &str| line.split_once("cart ")?.1.split(' ').next()?.parse::<f64>().ok();
    let at = |half: u32| position(log.split_once(&format!(" {:.1} s", f64::from(half) / 2.0))?.1);
    let last_two_shoves: f64 = (1_188..1_200).map(|half| at(half).expect(&log)).sum();
    assert!((last_two_shoves / 12.0 - 0.3).abs() < 0.01, "{log}");
}

const HANDLER: &str = r#"
import rtsched, time

class Handler(rtsched.Task):
    def __init__(self, start):
        self.greeting = start.params["greeting"]

    def step(self, step):
        print(self.greeting, step.payload.decode())
        if step.payload == b"hang":
            time.sleep(100)
        if code := int(step.payload):
            raise rtsched.Failure(code)

    def stop(self):
        print("the stop hook ran")

rtsched.run(Handler)
"#;

fn handler() -> Daemon {
    let tasks = "
tasks: [{name: idle, period: 2s, wcet: 1ms}]
alarms: [{name: handler, wcet: 500ms, command: [python3, body.py], params: {greeting: got}}]";
    Daemon::with_script(tasks, HANDLER)
}

#[test]
fn a_python_handler_gets_its_payload_and_its_code_reaches_the_client() {
    let Some(_) = bodies() else { return };
    let mut daemon = handler();
    assert_eq!(daemon.submit("handler", "0")["outcome"], "completed");
    let verdict = daemon.submit("handler", "7");
    assert_eq!((&verdict["outcome"], &verdict["code"]), (&"failed".into(), &7.into()));
    let log = daemon.stop();
    assert!(log.contains("got 7"), "{log}");
    assert_eq!(log.matches("the stop hook ran").count(), 1, "{log}");
}

#[test]
fn a_python_handler_that_raises_an_exception_is_restarted() {
    let Some(_) = bodies() else { return };
    let daemon = handler();
    assert_eq!(daemon.submit("handler", "no number")["code"], 101);
    daemon.wait_until(|| daemon.submit("handler", "0")["outcome"] == "completed");
    daemon.wait_until(|| daemon.read("log").contains("ValueError"));
}

#[test]
fn a_python_handler_stuck_in_its_step_still_runs_its_stop_hook_once() {
    let Some(_) = bodies() else { return };
    let mut daemon = handler();
    daemon.wait_until(|| daemon.ctl(&["submit", "handler", "--data", "hang"])["accepted"] == true);
    daemon.wait_until(|| daemon.read("log").contains("got hang"));
    let log = daemon.stop();
    assert_eq!(log.matches("the stop hook ran").count(), 1, "{log}");
}

#[test]
fn a_python_task_shifts_the_time_base_by_what_it_asks() {
    let Some(_) = bodies() else { return };
    let script = "
import rtsched

class Follower(rtsched.Task):
    def __init__(self, start):
        self.to_go = 2_000_000

    def step(self, step):
        if self.to_go:
            step.shift(self.to_go)
            self.to_go = 0

rtsched.run(Follower)";
    let tasks = "
clock-slew: 1%
tasks: [{name: follower, period: 500ms, wcet: 200ms, command: [python3, body.py]}]";
    let daemon = Daemon::with_script(tasks, script);
    daemon.wait_until(|| daemon.ctl(&["status"])["clock"]["shift_ns"] == 2_000_000);
}

#[test]
fn a_rust_input_of_the_wrong_size_stops_start_up_after_the_stop_hooks() {
    let Some(bodies) = bodies() else { return };
    let square = bodies.join("first/libsquare.so");
    let tasks = format!(
        "
tasks:
  - {{name: count, period: 1s, wcet: 10ms, command: [python3, body.py]}}
  - {{name: square, period: 1s, wcet: 10ms, library: {square:?}, inputs: [count]}}"
    );
    let script = "
import rtsched

class Narrow(rtsched.Task):
    def __init__(self, start):
        start.output('f')

    def stop(self):
        print('the stop hook ran')

rtsched.run(Narrow)";
    let log = Daemon::with_script(&tasks, script).exits(2);
    assert!(log.contains("square") && log.contains("count"), "{log}");
    assert_eq!(log.matches("the stop hook ran").count(), 1, "{log}");
}
