//! Runs the real daemon, for the tests on the host and for those in the lab.

#![allow(dead_code, reason = "each of the two test programs uses a part")]

pub mod hostile;
pub mod mixer;
pub mod probe;
pub mod tolerance;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::time::ClockId;
use nix::unistd::{Pid, SysconfVar, sysconf};
use rtsched_protocol::{Status, TaskStatus, Timeline, Verdict};
pub use rtsched_trial::{MS, US};
use serde_json::{Value, json};
use tempfile::TempDir;

/// No test waits longer than this for anything. It bounds a hang, and asserts no timing.
const PATIENCE: Duration = Duration::from_secs(60);

pub fn in_lab() -> bool {
    std::env::var_os("RTSCHED_LAB").is_some()
}

/// Whether tests are to run long, and in the lab on sets at the very edge of what `check` accepts.
pub fn is_soak() -> bool {
    std::env::var_os("RTSCHED_SOAK").is_some()
}

/// The `usual` length or count of a test, or in a soak the `long` one.
pub fn extent<T>(usual: T, long: T) -> T {
    if is_soak() { long } else { usual }
}

/// In the lab, the daemon's core: the last, which is isolated unless it is the only one.
pub fn core() -> usize {
    sysconf(SysconfVar::_NPROCESSORS_ONLN).unwrap().unwrap() as usize - 1
}

/// Two CPUs for a file's `cpus`: in the lab the isolated ones, and elsewhere the last. Without them the
/// test must be skipped, which in CI is a failure.
pub fn two_cores() -> Option<[usize; 2]> {
    let cpus = if in_lab() { Vec::from_iter(1..=core()) } else { rtsched_host::usable_cpus() };
    if cpus.len() < 2 {
        let needs = if in_lab() { "scripts/lab --cpus 3" } else { "two CPUs" };
        assert!(std::env::var("CI").unwrap_or_default().is_empty(), "this test needs {needs}");
        // The test harness would hide `eprintln!`.
        let _ = writeln!(std::io::stderr(), "skipped: this test needs {needs}");
    }
    cpus.last_chunk().copied()
}

/// Whether the test must be skipped because this command line fails. In CI that is a failure.
pub fn lacks(tool: &str, probe: &str) -> bool {
    let works = Command::new("sh").args(["-c", probe]).output().is_ok_and(|o| o.status.success());
    if !works {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI needs {tool}");
        // The test harness would hide `eprintln!`.
        let _ = writeln!(std::io::stderr(), "skipped: this test needs {tool}");
    }
    !works
}

pub fn monotonic() -> u64 {
    Duration::from(ClockId::CLOCK_MONOTONIC.now().unwrap()).as_nanos() as u64
}

/// Where cargo put the programs. No path is compiled in, so that the lab's runs are the same in
/// every checkout.
fn build_directory() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
}

pub fn program(name: &str) -> Command {
    let folder = std::env::var_os("RTSCHED_PROGRAMS").map(PathBuf::from);
    let path = || folder.unwrap_or_else(build_directory).join(name);
    let mut command = Command::new(if in_lab() { name.into() } else { path() });
    command.stdin(Stdio::null());
    command
}

/// One of the task files in `config`.
pub fn config(name: &str) -> String {
    rtsched_core::file::EXAMPLES.iter().find(|example| example.0 == name).unwrap().1.into()
}

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A process that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id() as i32)
    }

    pub fn exit_status(&mut self) -> Option<i32> {
        eventually("a process to exit", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A directory with a task file, in which a daemon can run.
pub struct Site(TempDir);

impl Site {
    /// `tasks` is YAML, or JSON, which is YAML too.
    pub fn new(tasks: impl ToString) -> Self {
        let site = Self(TempDir::new().unwrap());
        fs::write(site.path("tasks.yaml"), tasks.to_string()).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Compiles `source`, which it saves as `file`, to `libNAME.so` here. `more` goes to the compiler.
    #[track_caller]
    pub fn build(&self, file: &str, source: &str, more: &[&str]) {
        fs::write(self.path(file), source).unwrap();
        let (name, language) = file.split_once('.').unwrap();
        let mut compiler = Command::new(if language == "c" { "cc" } else { "c++" });
        compiler
            .args(["-O2", "-shared", "-fPIC", "-I"])
            .arg(std::path::absolute("sdk/include").unwrap());
        compiler.args([file, "-o", &format!("lib{name}.so")]).args(more).current_dir(self.path(""));
        let ended = compiler.output().unwrap();
        assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
    }

    /// The daemon with its usual arguments. On the host it runs on ordinary threads, which need no
    /// rights and let tests share the core.
    pub fn command(&self, duration: &str) -> Command {
        self.command_for(Path::new("tasks.yaml"), duration)
    }

    pub fn command_for(&self, file: &Path, duration: &str) -> Command {
        if in_lab() {
            tolerance::assert_covers_the_lab(&self.0.path().join(file));
        }
        let mut command = program("rtschedd");
        command.arg(file).args([
            "--socket",
            "socket",
            "--report",
            "report",
            "--duration",
            duration,
        ]);
        let names_cpus =
            || fs::read_to_string(self.0.path().join(file)).is_ok_and(|it| it.contains("cpus"));
        match in_lab() {
            true => command.args((!names_cpus()).then(|| format!("--cpu={}", core()))),
            false => command.arg("--best-effort"),
        };
        command.current_dir(self.0.path());
        command.stderr(fs::File::create(self.path("log")).unwrap());
        command
    }

    pub fn spawn(&self, duration: &str) -> Daemon<'_> {
        self.spawn_with(&mut self.command(duration))
    }

    pub fn spawn_with(&self, command: &mut Command) -> Daemon<'_> {
        Daemon { site: self, process: Process::spawn(command) }
    }

    /// Starts a daemon that a test will stop, and waits until it answers.
    pub fn start(&self) -> Daemon<'_> {
        let daemon = self.spawn("200s");
        daemon.status();
        daemon
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    #[track_caller]
    pub fn assert_logged(&self, words: &str) {
        assert!(self.log().contains(words), "no {words:?} in:\n{}", self.log());
    }

    pub fn await_logged(&self, words: &str) {
        eventually(words, || self.log().contains(words).then_some(()));
    }

    /// The report of a daemon that has stopped.
    pub fn report(&self) -> Status {
        serde_json::from_slice(&fs::read(self.path("report")).unwrap()).unwrap()
    }

    pub fn connect(&self) -> Client {
        let connect = || UnixStream::connect(self.path("socket")).ok();
        Client::new(eventually("the daemon's socket", connect))
    }

    /// `rtsched-ctl`, aimed at this site's daemon.
    pub fn ctl(&self, arguments: &str) -> Command {
        let mut command = program("rtsched-ctl");
        command.args(arguments.split(' ')).args(["--socket", "socket"]).current_dir(self.0.path());
        command
    }
}

pub struct Daemon<'a> {
    pub site: &'a Site,
    pub process: Process,
}

impl Daemon<'_> {
    pub fn status(&self) -> Status {
        self.site.connect().status()
    }

    pub fn wait_until(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        let mut client = self.site.connect();
        eventually(what, || Some(client.status()).filter(&holds))
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.process.pid(), signal).unwrap();
    }

    #[track_caller]
    pub fn exits(mut self, status: i32) {
        assert_eq!(self.process.exit_status(), Some(status), "{}", self.site.log());
    }

    /// Waits for a clean exit, and returns the report.
    #[track_caller]
    pub fn finish(self) -> Status {
        let site = self.site;
        self.exits(0);
        let status = site.report();
        assert_eq!(status.rt_allocations, 0, "a real-time thread used the allocator");
        status
    }

    #[track_caller]
    pub fn stop(self) -> Status {
        self.signal(Signal::SIGTERM);
        self.finish()
    }
}

#[track_caller]
pub fn task<'a>(status: &'a Status, name: &str) -> &'a TaskStatus {
    status.tasks.iter().find(|task| task.name == name).unwrap()
}

pub struct Client(pub BufReader<UnixStream>);

impl Client {
    pub fn new(socket: UnixStream) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    /// Says whether it all went.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    /// The next line; `None` if the daemon has hung up.
    pub fn line(&mut self) -> Option<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => panic!("no answer"),
            result => result.ok().filter(|_| line.ends_with('\n')).map(|_| line),
        }
    }

    pub fn reply(&mut self) -> Option<Value> {
        self.line().map(|line| serde_json::from_str(&line).unwrap())
    }

    pub fn ask(&mut self, request: Value) -> Value {
        self.send(format!("{request}\n"));
        self.reply().expect("the daemon hung up")
    }

    pub fn status(&mut self) -> Status {
        serde_json::from_value(self.ask_well(json!({"op": "status"}))).unwrap()
    }

    pub fn last_miss(&mut self) -> Timeline {
        serde_json::from_value(self.ask_well(json!({"op": "last-miss"}))).unwrap()
    }

    pub fn submit(&mut self, mut fields: Value) -> Verdict {
        fields["op"] = "submit".into();
        serde_json::from_value(self.ask_well(fields)).unwrap()
    }

    fn ask_well(&mut self, request: Value) -> Value {
        let reply = self.ask(request);
        assert!(reply.get("error").is_none(), "{reply}");
        reply
    }
}
