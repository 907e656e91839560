//! Nothing reads as fresh that nobody meant. `tests/sdk/freshness_test.py` tries the same at random.

use std::fs;

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, waitpid};
use serde_json::json;

use crate::daemon::commands::python_site;
use crate::harness::mixer::{self, target};
use crate::harness::probe::vendor;
use crate::harness::{Daemon, MS, Site, monotonic, probe};

fn steered(start: &str) -> Site {
    let mut stop = probe::alarm("stop", "1ms", json!({"burn": 0}));
    stop["min-interval"] = "100ms".into();
    let alarms = [probe::alarm("home", "1ms", json!({"burn": 0})), stop];
    let tasks = [vendor("drive", json!({"start": [start]}), json!({}))];
    mixer::site(&json!({"setpoints": [target()], "tasks": tasks, "alarms": alarms}))
}

fn freeze(daemon: &Daemon) {
    daemon.signal(Signal::SIGSTOP);
    waitpid(daemon.process.pid(), Some(WaitPidFlag::WUNTRACED)).unwrap();
}

/// The daemon takes connections in their order, so these come after all that were left waiting.
#[track_caller]
fn assert_nothing_took_effect(daemon: Daemon) {
    daemon.wait_until("the write to be refused", |status| status.setpoints[0].refused == 1);
    let status = daemon.stop();
    assert_eq!((status.setpoints[0].writes, status.alarms.accepted), (0, 0));
}

const COMMANDS: [&str; 3] = ["submit home --deadline 9s", "submit stop", "set target a=1"];

fn give_up_on_each(site: &Site) {
    std::thread::scope(|scope| {
        for command in COMMANDS {
            scope.spawn(move || site.run_ctl(command).with(3, "did not answer"));
        }
    });
}

#[test]
fn what_has_timed_out_on_a_frozen_daemon_never_takes_effect() {
    let site = steered("say up");
    let daemon = site.start();
    freeze(&daemon);
    give_up_on_each(&site);
    daemon.signal(Signal::SIGCONT);
    assert_nothing_took_effect(daemon);
}

#[test]
fn nor_does_it_on_a_daemon_that_is_still_starting() {
    let site = steered("await gate");
    site.rewrite("\"period\"", "\"start-timeout\":\"100s\",\"period\"");
    let daemon = site.spawn("200s");
    site.await_logged("drive: awaits gate");
    give_up_on_each(&site);
    fs::write(site.path("gate"), "").unwrap();
    assert_nothing_took_effect(daemon);
}

#[test]
fn a_sender_that_gave_a_time_and_has_hung_up_has_given_up() {
    let site = steered("say up");
    let (daemon, until) = (site.start(), monotonic() + 100_000 * MS);
    freeze(&daemon);
    for mut request in [
        json!({"op": "submit", "name": "home", "deadline_ns": 9_000 * MS}),
        json!({"op": "submit", "name": "stop"}),
        json!({"op": "set", "name": "target", "value": {"a": 1}}),
    ] {
        request["until_ns"] = until.into();
        let mut client = site.connect();
        client.send(format!("{request}\n"));
        // A child of another test may have a copy of the descriptor for a moment.
        client.0.get_ref().shutdown(std::net::Shutdown::Both).unwrap();
    }
    daemon.signal(Signal::SIGCONT);
    assert_nothing_took_effect(daemon);
}

#[test]
fn an_alarm_that_is_too_late_is_told_so_and_its_connection_stays() {
    let site = steered("say up");
    let (daemon, mut client) = (site.start(), site.connect());
    for name in ["home", "stop"] {
        let reply = client.ask(json!({"op": "submit", "name": name, "until_ns": monotonic()}));
        assert_eq!(reply["error"]["code"], "too-late");
    }
    assert!(client.submit(json!({"name": "stop", "until_ns": u64::MAX})).accepted);
    assert_eq!(daemon.stop().alarms.accepted, 1);
}

#[test]
fn clients_see_as_stale_what_nobody_has_written_or_delivered() {
    let setpoint = |name, initial| json!({"name": name, "fields": {"a": "f64"}, "expires": "1000s", "initial": initial});
    let setpoints = [setpoint("target", json!({})), setpoint("preset", json!({"a": 0}))];
    let tasks = [mixer::task("stuck", "1000s", &[], json!({"fail-every": 1}))];
    let site = mixer::site(&json!({"setpoints": setpoints, "tasks": tasks}));
    let (daemon, mut client) = (site.start(), site.connect());
    assert_eq!(
        ["target", "preset", "stuck"].map(|name| client.get(name)["stale"] == true),
        [true, false, true]
    );
    assert!(client.status().setpoints[0].stale);
    client.set(json!({"a": 1}));
    assert!(client.get("target")["stale"] == false && !client.status().setpoints[0].stale);
    daemon.stop();
}

#[test]
fn the_log_names_the_tasks_of_a_loop_that_never_starts() {
    let fails = |name, inputs| mixer::task(name, "10ms", inputs, json!({"fail-every": 1}));
    let mut tasks = [fails("bus", &[]), fails("servo", &["bus"]), fails("bystander", &["servo"])];
    tasks[0]["delayed-inputs"] = json!(["servo"]);
    let (site, words) =
        (mixer::site(&json!({"tasks": tasks})), "the loop through \"servo\", \"bus\", so");
    site.offline("--virtual-time --duration 1s").with(1, words);
    let daemon = site.start();
    site.await_logged(words);
    daemon.stop();
    assert_eq!(site.log().matches("the loop through").count(), 1);
}

/// Job 3 scribbles on its output and dies. Each other job counts on from what it finds there.
fn counter(size: usize) -> Site {
    let methods = format!(
        "
    def __init__(self, start):
        self.output = start.output('{size}s')
    def step(self, step):
        print('found', self.output.buffer[0], self.output.buffer[-1])
        self.output.buffer[0] += 1
        if step.job == 3:
            __import__('os')._exit(9)
        self.output.buffer[-1] += 1"
    );
    python_site(&methods, json!({"period": "100ms"}))
}

#[test]
fn a_restarted_command_finds_what_it_last_delivered_and_so_does_its_replay() {
    for size in [2, 100_000] {
        let site = counter(size);
        let ended = site
            .offline("--virtual-time --duration 600ms --record run.mcap")
            .with(1, "died in job 3");
        let found = Vec::from_iter(
            ended.words.lines().filter_map(|line| line.strip_prefix("node: found ")),
        );
        assert_eq!(found, ["0 0", "1 1", "2 2", "3 3", "3 3", "4 4"], "{}", ended.words);
        site.offline("--replay run.mcap --only node").with(0, "all 6 jobs agree");
    }
}
