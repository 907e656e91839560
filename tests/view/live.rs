//! The views on the real daemon.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;

use crate::view::{ctl, stdout, svg_texts};

/// A process that ends with the test.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn an_alarm_shows_in_events_traces_and_metrics() {
    let folder = tempfile::tempdir().unwrap();
    let view = |words: &str| {
        let mut command = ctl(&format!("{words} --socket sock"));
        command.current_dir(&folder);
        command
    };
    fs::write(folder.path().join("t.yaml"), "tasks: [{name: imu, period: 100ms, wcet: 1ms}]")
        .unwrap();
    let mut daemon = Command::new(env!("CARGO_BIN_EXE_rtschedd"));
    daemon
        .args("t.yaml --best-effort --duration 60s --socket sock".split(' '))
        .current_dir(&folder);
    let _daemon = Running(daemon.stderr(Stdio::null()).spawn().unwrap());
    assert!((0..400).any(|_| {
        thread::sleep(Duration::from_millis(50));
        view("status").output().unwrap().status.success()
    }));

    // Nothing says when a watcher is attached, so alarms come for as long as the trace lasts.
    let mut events = Running(view("events").stdout(Stdio::piped()).spawn().unwrap());
    for file in ["t.json", "t.svg"] {
        let mut trace =
            view(&format!("trace --output {file}")).stdout(Stdio::null()).spawn().unwrap();
        while trace.try_wait().unwrap().is_none() {
            view("submit --wcet 1ms --deadline 1s --wait").output().unwrap();
            thread::sleep(Duration::from_millis(50));
        }
    }

    let mut lines = BufReader::new(events.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("of 1 ms from uid")));
    assert!(lines.any(|line| line.contains("after it arrived")));

    let read = |file| fs::read_to_string(folder.path().join(file)).unwrap();
    let trace: Value = read("t.json").parse().unwrap();
    for name in ["imu", "alarm", "accepted"] {
        assert!(
            trace["traceEvents"].as_array().unwrap().iter().any(|record| record["name"] == name)
        );
    }
    assert!(svg_texts(&read("t.svg")).contains(&"alarm accepted".into()));

    let metrics = stdout(&mut view("metrics"), 0);
    let accepted = metrics.lines().find_map(|l| l.strip_prefix("rtsched_alarms_accepted_total "));
    assert!(accepted.unwrap().parse::<u64>().unwrap() >= 2);
}
