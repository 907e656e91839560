//! The commands that need a daemon, against a mock one.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use rtsched_client::{Client, ClientError};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::cli::{MS, Run, ctl, run};

struct Mock {
    folder: TempDir,
    listener: UnixListener,
}

impl Mock {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        Self { listener: UnixListener::bind(folder.path().join("sock")).unwrap(), folder }
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("sock")
    }

    fn ctl(&self, arguments: &str) -> Command {
        let mut command = ctl(arguments);
        command.arg("--socket").arg(self.path());
        command
    }

    fn accept(&self) -> (Value, UnixStream) {
        let (stream, _) = self.listener.accept().unwrap();
        let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
        (serde_json::from_str(&line).unwrap(), stream)
    }

    /// Runs `command` while `script` plays the daemon. A client that never calls leaves it behind.
    fn play<T: Send + 'static>(
        self,
        mut command: Command,
        script: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> (Run, T) {
        let daemon = thread::spawn(move || script(&self));
        let run = run(&mut command);
        assert!(!run.stderr.contains("cannot reach") && !run.stderr.contains("Usage"), "{run:?}");
        (run, daemon.join().unwrap())
    }
}

/// Runs a command against a daemon that answers with `reply`. Also gives the request.
fn exchange(arguments: &str, reply: Value) -> (Run, Value) {
    answered_with(arguments, format!("{reply}\n"))
}

fn answered_with(arguments: &str, text: String) -> (Run, Value) {
    let mock = Mock::new();
    let command = mock.ctl(arguments);
    mock.play(command, move |mock| {
        let (mut request, mut stream) = mock.accept();
        // Whatever can move the machine says when its sender will have given up.
        let until = request.as_object_mut().unwrap().remove("until_ns");
        assert_eq!(until.is_some(), request["op"] == "submit" || request["op"] == "set");
        stream.write_all(text.as_bytes()).unwrap();
        request
    })
}

#[test]
fn submit_sends_its_options_and_reports_the_promise() {
    let reply = json!({"accepted": true, "id": 7, "at_ns": 100 * MS, "finish_by_ns": 105 * MS});
    let (run, request) = exchange("submit --wcet 5ms --deadline 20ms", reply);
    let sent = json!({"op": "submit", "wcet_ns": 5 * MS, "deadline_ns": 20 * MS, "wait": false});
    assert_eq!(request, sent);
    run.exits(0).prints("accepted: alarm 7 finishes within 5 ms");
}

#[test]
fn a_rejection_exits_1_and_says_what_would_do() {
    let reply = json!({"reason": "deadline", "max_wcet_ns": 1_999_999, "min_deadline_ns": 8 * MS});
    let (run, _) = exchange("submit brake", reply.clone());
    run.exits(1)
        .prints("by its deadline")
        .prints("at most 1.999 ms, or a deadline of at least 8 ms");
    let verdict = exchange("submit brake --json", reply).0.exits(1).json();
    assert_eq!((&verdict["accepted"], verdict.get("id")), (&json!(false), Some(&Value::Null)));
}

#[test]
fn a_handler_that_fails_makes_submit_wait_exit_1() {
    let reply = json!({"accepted": true, "outcome": "failed", "code": 5, "response_ns": MS});
    let (run, request) = exchange("submit brake --data phase=2 --wait", reply);
    assert_eq!(request, json!({"op": "submit", "name": "brake", "data": "phase=2", "wait": true}));
    run.exits(1).prints("failed after 1 ms: its handler returned 5");
}

#[test]
fn bad_submissions_are_refused_before_connecting() {
    let long = format!("submit brake --data {}", "x".repeat(1025));
    for arguments in ["submit", "submit brake --wcet 1ms", "submit --wcet 0ms", &long] {
        run(&mut Mock::new().ctl(arguments)).exits(2);
    }
}

#[test]
fn the_daemons_errors_decide_the_exit_status() {
    for (code, status) in [("unknown-alarm", 2), ("too-many-connections", 3), ("stopping", 3)] {
        let reply = json!({"error": {"code": code, "message": "because"}});
        let run =
            exchange("submit brake --json", reply).0.exits(status).complains("error: because");
        assert_eq!(run.json()["error"]["code"], code);
    }
}

#[test]
fn status_shows_the_live_table_and_the_cause_of_each_miss() {
    let status = json!({
        "residual_ns": 30 * MS, "hyperperiod_ns": 200 * MS, "best_effort": true,
        "sets": [{"period_ns": 50 * MS, "jobs_left": 2, "wcet_ns": 25 * MS, "progress_ns": 10 * MS,
                  "critical_offset_ns": 25 * MS, "critical_ns": 135 * MS}],
        "tasks": [{"name": "\u{1b}[2J", "priority": 1, "wcet_ns": 10 * MS, "max_execution_ns": 9 * MS,
                   "jobs": 40, "deadline_misses": 2, "miss_causes": {"late_wakeup": 2}}],
    });
    let (run, request) = exchange("status", status);
    assert_eq!(request, json!({"op": "status"}));
    let run = run
        .exits(0)
        .prints("R = 30 ms")
        .prints("1 50 ms 2 25 ms 10 ms 25 ms 135 ms")
        .prints("10 ms 9 ms - 0 40 2")
        .prints("2 misses by a late wake-up")
        .prints("nothing is guaranteed");
    assert!(!run.stdout.contains('\u{1b}'));
}

#[test]
fn the_socket_option_wins_over_the_variable() {
    let folder = TempDir::new().unwrap();
    let mut command = ctl("status");
    command.env("RTSCHED_SOCKET", folder.path().join("variable"));
    run(&mut command).exits(3).complains("/variable: ").complains("help: start rtschedd");
    run(command.arg("--socket").arg(folder.path().join("option"))).exits(3).complains("/option: ");
}

#[test]
fn a_broken_answer_exits_3() {
    answered_with("status", "hello\n".into()).0.exits(3).complains("cannot understand");
    answered_with("status", "{\"now_ns\"".into()).0.exits(3).complains("closed the connection");
}

#[test]
fn a_frozen_daemon_exits_3_even_while_waiting() {
    let mock = Mock::new();
    thread::scope(|scope| {
        for arguments in ["status", "submit brake --wait"] {
            let mut command = mock.ctl(arguments);
            scope.spawn(move || run(&mut command).exits(3).complains("did not answer"));
        }
    });
}

#[test]
fn submit_waits_as_long_as_the_daemon_lives() {
    let mock = Mock::new();
    let command = mock.ctl("submit brake --wait");
    let (run, ()) = mock.play(command, |mock| {
        let (_, mut waiting) = mock.accept();
        writeln!(mock.accept().1, "{{}}").unwrap();
        writeln!(waiting, "{}", json!({"accepted": true, "outcome": "completed"})).unwrap();
    });
    run.exits(0).prints("completed");
}

#[test]
fn the_librarys_event_stream_ends_with_why() {
    let mock = Mock::new();
    let mut events = Client::connect(mock.path()).unwrap().events().unwrap();
    writeln!(mock.accept().1, "{}", json!({"at_ns": 5, "event": "promotion", "id": 1})).unwrap();
    assert_eq!(events.next().unwrap().unwrap().at_ns.0, 5);
    assert!(matches!(events.next(), Some(Err(ClientError::Closed))));
    assert!(events.next().is_none());
}
