//! A directory with a copy of one release's files, in which today's programs run.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::compatibility::sample::Sample;

pub const RELEASES: [&str; 2] = ["0.1.0", "deacabb"];
const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Bounds a hang, and asserts no timing.
const PATIENCE: Duration = Duration::from_secs(60);

/// Tries until it works.
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(result) => return result,
            Err(why) => assert!(start.elapsed() < PATIENCE, "{why}"),
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The words of a command line, in which single quotes keep spaces.
pub fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in line.split('\'').enumerate() {
        if index % 2 == 0 { words.extend(part.split_whitespace()) } else { words.push(part) }
    }
    words
}

pub fn has_python() -> bool {
    let is_there = Command::new("python3").arg("-V").output().is_ok();
    if !is_there {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI must have python3");
        eprintln!("skipped: python3 is not on PATH");
    }
    is_there
}

pub struct Site(TempDir);

impl Site {
    pub fn new(release: &str) -> Self {
        let site = Self(TempDir::new().unwrap());
        let released = Path::new(ROOT).join("tests/compatibility/released").join(release);
        for file in fs::read_dir(released).unwrap().map(Result::unwrap) {
            if file.path().is_file() {
                fs::copy(file.path(), site.path(file.file_name())).unwrap();
            }
        }
        site
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let words = words(line);
        let mut command = Command::new(match words[0] {
            "rtschedd" => env!("CARGO_BIN_EXE_rtschedd"),
            "rtsched-ctl" => env!("CARGO_BIN_EXE_rtsched-ctl"),
            other => other,
        });
        command.args(&words[1..]).current_dir(&self.0).stdin(Stdio::null());
        command.env("RTSCHED_SOCKET", "socket").env_remove("RTSCHED_WATCH_SOCKET");
        command.env("PYTHONPATH", Path::new(ROOT).join("sdk/python"));
        command.env("PYTHONDONTWRITEBYTECODE", "1");
        command
    }

    /// Runs it again if it gives up on the daemon, which a busy machine can keep silent.
    pub fn run(&self, line: &str) -> Output {
        eventually(|| {
            let output = self.command(line).output().unwrap();
            let is_silent =
                String::from_utf8_lossy(&output.stderr).contains("did not answer within");
            if is_silent { Err(format!("{line}: no answer")) } else { Ok(output) }
        })
    }

    /// Returns what it printed.
    #[track_caller]
    pub fn expect(&self, line: &str, status: i32) -> String {
        let Output { status: found, stdout, stderr } = self.run(line);
        assert_eq!(found.code(), Some(status), "{line}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// Returns once it answers.
    pub fn start(&self, arguments: &str) -> Daemon {
        let line = format!("rtschedd {arguments} --best-effort --duration 5min --socket socket");
        let daemon = Daemon(self.command(&line).spawn().unwrap());
        self.ask(json!({"op": "status"}));
        daemon
    }

    /// Sends `request` on a connection of its own, and gives the lines that come back for a while.
    pub fn listen(&self, socket: &str, request: &Value) -> impl Iterator<Item = String> + use<> {
        let path = self.path(socket);
        let mut socket = eventually(|| {
            UnixStream::connect(&path).map_err(|error| format!("no daemon: {error}"))
        });
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(format!("{request}\n").as_bytes()).unwrap();
        let (lines, start) = (BufReader::new(socket).lines(), Instant::now());
        lines.map(Result::unwrap).take_while(move |_| start.elapsed() < PATIENCE)
    }

    pub fn ask(&self, request: Value) -> Value {
        serde_json::from_str(&self.listen("socket", &request).next().unwrap()).unwrap()
    }

    /// Puts the questions in a file of [`Sample`]s, in order, and checks the answers.
    pub fn replay(&self, file: &str) {
        for line in self.read(file).lines() {
            let sample: Sample = serde_json::from_str(line).unwrap();
            let attempt = || {
                let checked = self.answer(&sample).and_then(|answer| sample.check(&answer));
                checked.map_err(|why| format!("{why}, in {line:.120}"))
            };
            if sample.eventually { eventually(attempt) } else { attempt().unwrap() }
        }
    }

    fn answer(&self, sample: &Sample) -> Result<String, String> {
        if let Some(request) = &sample.send {
            let socket = sample.to.as_deref().unwrap_or("socket");
            return Ok(self.listen(socket, request).next().unwrap());
        }
        let Output { status, stdout, stderr } = self.run(sample.run.as_ref().unwrap());
        if sample.status.is_some() && sample.status != status.code() {
            return Err(format!("{status}: {}", String::from_utf8_lossy(&stderr)));
        }
        Ok(match &sample.read {
            Some(file) => self.read(file),
            None => String::from_utf8(stdout).unwrap(),
        })
    }
}

/// A daemon that does not outlive its test.
pub struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
