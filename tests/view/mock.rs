//! A stand-in for the daemon, and things for it to say.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::view::{ctl, stdout};

pub const MS: u64 = 1_000_000;

/// Answers a request with its lines, and hangs up unless the request was for the status.
pub struct Mock {
    pub folder: TempDir,
    lines: Arc<Mutex<Vec<Value>>>,
}

impl Mock {
    pub fn saying(lines: impl IntoIterator<Item = Value>) -> Self {
        let mock = Self { folder: TempDir::new().unwrap(), lines: Arc::default() };
        mock.say(lines);
        let (listener, lines) = (UnixListener::bind(mock.socket()).unwrap(), mock.lines.clone());
        thread::spawn(move || listener.incoming().flatten().for_each(|s| serve(&s, &lines)));
        mock
    }

    /// With nothing to say, it hangs up on everyone.
    pub fn say(&self, lines: impl IntoIterator<Item = Value>) {
        *self.lines.lock().unwrap() = lines.into_iter().collect();
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("sock")
    }

    pub fn ctl(&self, words: &str) -> Command {
        let mut command = ctl(words);
        command.env("RTSCHED_SOCKET", self.socket()).current_dir(&self.folder);
        command
    }

    /// Traces into a file of this name, and gives its contents.
    pub fn trace(&self, name: &str) -> String {
        stdout(&mut self.ctl(&format!("trace --output {name}")), 0);
        fs::read_to_string(self.folder.path().join(name)).unwrap()
    }
}

fn serve(mut stream: &UnixStream, lines: &Mutex<Vec<Value>>) {
    for request in BufReader::new(stream).lines().map_while(Result::ok) {
        let reply: String = lines.lock().unwrap().iter().map(|line| format!("{line}\n")).collect();
        let sent = !reply.is_empty() && stream.write_all(reply.as_bytes()).is_ok();
        if !sent || !request.contains("status") {
            return;
        }
    }
}

/// The last of these tasks has missed three deadlines.
pub fn status(names: &[String], epoch_ns: u64) -> Value {
    let task = |(name, priority): (&String, usize)| {
        let misses = if priority == names.len() { 3 } else { 0 };
        json!({
            "name": name, "priority": priority, "period_ns": 50 * MS, "deadline_ns": 50 * MS, "wcet_ns": 10 * MS, "jobs": 7,
            "deadline_misses": misses, "miss_causes": {"late_producer": misses},
            "last_execution_ns": 5 * MS, "max_execution_ns": 8 * MS,
            "latency_ns": {"p50": 14_000, "p99": 21_000, "max": null},
        })
    };
    json!({
        "now_ns": 110 * MS, "epoch_ns": epoch_ns, "hyperperiod_ns": 200 * MS, "residual_ns": 30 * MS,
        "sets": [{"period_ns": 50 * MS, "wcet_ns": 25 * MS, "critical_ns": 135 * MS}],
        "tasks": names.iter().zip(1..).map(task).collect::<Vec<_>>(),
        "queue": [{"id": 4, "name": names[0], "remaining_ns": MS, "finish_by_ns": 155 * MS, "on_top": true}],
    })
}

/// One event of each kind, all about `name`, 5 ms apart.
pub fn events(name: &str) -> Vec<Value> {
    let mut events = vec![
        json!({"event": "verdict", "id": 1, "name": name, "wcet_ns": 9 * MS, "accepted": true,
            "finish_by_ns": 19 * MS, "raised_by": name}),
        json!({"event": "demotion", "id": 1, "set": 0}),
        json!({"event": "promotion", "id": 1}),
        json!({"event": "completion", "id": 1, "name": name, "outcome": "completed",
            "response_ns": 15 * MS, "late": true}),
        json!({"event": "verdict", "wcet_ns": 90 * MS, "accepted": false, "reason": "deadline", "uid": 7}),
        json!({"event": "overrun", "task": name, "job": 0, "execution_ns": 11 * MS, "cut": true}),
        json!({"event": "stall", "length_ns": 3 * MS}),
        json!({"event": "miss", "task": name, "job": 0, "cause": "late-wakeup"}),
        json!({"event": "skip", "task": name, "job": 1, "count": 1}),
        json!({"event": "crash", "name": name, "cause": name}),
        json!({"event": "restart", "name": name}),
        json!({"event": "dropped", "count": 2}),
        json!({"event": "from-a-later-release"}),
    ];
    events.iter_mut().zip(1..).for_each(|(event, n)| event["at_ns"] = json!(n * 5 * MS));
    events
}

/// A task and an alarm, both called `name`, to which every [event](events) happens.
pub fn timeline(name: &str) -> Value {
    json!({
        "start_ns": 0, "end_ns": 100 * MS, "events": events(name),
        "tasks": [{"name": name, "period_ns": 40 * MS, "set": 0}],
        "slices": [
            {"name": name, "alarm": 1, "start_ns": 5 * MS, "end_ns": 10 * MS},
            {"name": name, "start_ns": 10 * MS, "end_ns": 15 * MS + 1},
        ],
    })
}
