//! Users' code: starting it, the data between, its crashes, and stopping it.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use crate::harness::probe::{self, body};
use crate::harness::{MS, Site, eventually, task};

fn quick(name: &str, inputs: &[&str], mut params: Value) -> Value {
    params["burn"] = 0.into();
    probe::faulty(name, "200ms", "1ms", inputs, params)
}

fn command(arguments: Value) -> Value {
    json!({"name": "bad", "period": "200ms", "wcet": "1ms", "command": arguments})
}

fn library(path: Value) -> Value {
    json!({"name": "bad", "period": "200ms", "wcet": "1ms", "library": path})
}

pub fn is_gone(pid: i32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

#[test]
fn on_random_graphs_a_job_reads_the_job_that_its_release_names_or_is_told_otherwise() {
    for seed in 0..4 {
        let site = Site::new(
            json!({"tasks": probe::random_graph(&mut StdRng::seed_from_u64(seed), 4_000)}),
        );
        let daemon = site.start();
        daemon.wait_until("some jobs", |status| status.tasks.iter().all(|task| task.jobs >= 4));
        daemon.stop();
        assert!(site.assert_data_flow().0 > 40);
    }
}

#[test]
fn a_consumer_waits_for_a_producer_that_blocks() {
    let producer = quick("producer", &[], json!({"fault": "sleep", "fault-time": 20 * MS}));
    let consumer = probe::faulty("consumer", "400ms", "1ms", &["producer"], json!({}));
    let site = Site::new(json!({"tasks": [consumer, producer]}));
    let daemon = site.start();
    daemon.wait_until("some jobs", |status| task(status, "consumer").jobs >= 3);
    daemon.stop();
    assert!(site.assert_data_flow().0 > 0);
}

#[test]
fn a_step_that_fails_delivers_nothing() {
    let tasks = [
        quick("producer", &[], json!({"fault": "fail"})),
        quick("consumer", &["producer"], json!({})),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    let daemon = site.start();
    daemon.wait_until("a job", |status| task(status, "consumer").jobs > 0);
    assert!(task(&daemon.stop(), "producer").failures > 0);
    assert!(matches!(site.assert_data_flow(), (0, 1..)));
}

#[test]
fn a_body_that_cannot_start_is_named_and_the_others_are_stopped_once() {
    let hurried = |mut task: Value| {
        task["start-timeout"] = "2s".into();
        task
    };
    let cases = [
        (library(json!("./missing.so")), "cannot load its library"),
        (library(json!(body("libfuture.so"))), "has the wrong ABI"),
        (quick("bad", &[], json!({"start": "fail"})), "failed to start: no such sensor"),
        (hurried(quick("bad", &[], json!({"start": "hang"}))), "was not ready within 2 s"),
        (
            quick("bad", &["good"], json!({"expect": "good", "expect-size": 8})),
            "expects 8 bytes from \"good\"",
        ),
        (
            quick("bad", &[], json!({"expect": "good"})),
            "reads \"good\", which is not one of its inputs",
        ),
        (quick("bad", &[], json!({"raise": "nothing"})), "raises \"nothing\""),
        (quick("bad", &[], json!({"size": 1 << 25})), "declares an output of 33554432 bytes"),
        (command(json!(["./missing"])), "failed to start: cannot run ./missing"),
        (command(json!(["false"])), "exited with status 1 before it was ready"),
        (hurried(command(json!(["sleep", "100"]))), "was not ready within 2 s"),
        (
            command(json!(["sh", "-c", "echo hi >&3; sleep 100"])),
            "did not answer with one line of JSON",
        ),
    ];
    let sites = cases.map(|(bad, words)| {
        (Site::new(json!({"tasks": [quick("good", &[], json!({})), bad]})), words)
    });
    let daemons: Vec<_> = sites.iter().map(|(site, _)| site.spawn("1s")).collect();
    for (daemon, (site, words)) in daemons.into_iter().zip(&sites) {
        daemon.exits(2);
        site.assert_logged(&format!("tasks.yaml:1: \"bad\" {words}"));
        assert_eq!(site.account("good").stops, [0]);
    }
}

#[test]
fn every_stop_hook_runs_once_whatever_stops_the_daemon() {
    for signal in [Some(Signal::SIGTERM), Some(Signal::SIGINT), None] {
        let mut last =
            quick("last", &[], json!({"stop": "hang", "fault": "burn", "fault-time": 5 * MS}));
        last["on-overrun"] = if signal.is_some() { "skip" } else { "stop" }.into();
        last["stop-timeout"] = "1s".into();
        let tasks = [quick("first", &[], json!({})), command(json!([body("probe_command")])), last];
        let site =
            Site::new(json!({"tasks": tasks, "alarms": [probe::alarm("brake", "1ms", json!({}))]}));
        let daemon = site.spawn("200s");
        if let Some(signal) = signal {
            daemon.status();
            daemon.signal(signal);
        }
        daemon.exits(1);
        assert_eq!(["first", "last", "brake"].map(|name| site.account(name).stops.len()), [1; 3]);
        assert_eq!(site.log().matches("bad: stop hook").count(), 1);
        site.assert_logged("the stop hook of \"last\" took over");
    }
}

#[test]
fn a_library_that_is_stuck_in_its_step_is_frozen_and_then_stopped() {
    let site = Site::new(json!({"tasks": [quick("stuck", &[], json!({"fault": "block"}))]}));
    let daemon = site.start();
    daemon.wait_until("a miss", |status| task(status, "stuck").miss_causes.overrun == 1);
    assert!(site.connect().last_miss().slices.iter().any(|slice| slice.name == "stuck"));
    daemon.stop();
    assert_eq!(site.account("stuck").stops, [1]);
}

#[test]
fn a_command_that_dies_is_reported_and_restarted_and_what_it_prints_is_logged_as_text() {
    let site = Site::new(json!({"tasks": [command(json!([body("probe_command")]))]}));
    let daemon = site.start();
    let first = daemon.status().tasks[0].pid.unwrap();
    kill(Pid::from_raw(first), Signal::SIGKILL).unwrap();
    let restarted = daemon
        .wait_until("a restart", |status| status.tasks[0].pid.is_some_and(|pid| pid != first));
    daemon.wait_until("a job", |status| status.tasks[0].jobs > restarted.tasks[0].jobs + 1);
    assert_eq!(daemon.stop().tasks[0].crashes, 1);
    site.assert_logged("\"bad\" was killed by SIGKILL; restarting it in 100 ms");
    assert!(site.log().contains("bad: hello ") && !site.log().contains('\x1b'));
}

#[test]
fn an_alarms_command_can_die_again_and_again_between_alarms() {
    let handler = json!({"name": "brake", "wcet": "100ms", "command": [body("probe_command")]});
    let site = Site::new(json!({"tasks": [quick("tick", &[], json!({}))], "alarms": [handler]}));
    let daemon = site.start();
    for restarts in 1..=4 {
        eventually("a greeting", || {
            (site.log().matches("hello").count() == restarts).then_some(())
        });
        let log = site.log();
        let pid = log.rsplit_once("2J from ").unwrap().1.lines().next().unwrap().parse().unwrap();
        kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap();
        let restarted = || site.log().matches("is running again").count() == restarts;
        eventually("a restart", || restarted().then_some(()));
    }
    let verdict =
        site.connect().submit(json!({"name": "brake", "deadline_ns": 9_000 * MS, "wait": true}));
    assert_eq!(verdict.code, Some(0));
    daemon.stop();
}

#[test]
fn a_command_that_breaks_the_protocol_is_replaced() {
    let script = "read hello <&3; echo {} >&3; head -c 1 <&3 >/dev/null; \
                  echo nonsense, and more of it >&3; exec sleep 100";
    let site = Site::new(json!({"tasks": [command(json!(["sh", "-c", script]))]}));
    let daemon = site.start();
    daemon.wait_until("two deaths", |status| status.tasks[0].crashes >= 2);
    daemon.stop();
    site.assert_logged("broke the protocol; restarting it in 200 ms");
}

#[test]
fn a_command_is_never_left_behind() {
    let script = "trap '' TERM; read hello <&3; echo {} >&3; exec sleep 100";
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let site = Site::new(json!({"tasks": [command(json!(["sh", "-c", script]))]}));
        let daemon = site.start();
        let pid = daemon.status().tasks[0].pid.unwrap();
        assert!(!is_gone(pid));
        daemon.signal(signal);
        eventually("the command to go", || is_gone(pid).then_some(()));
    }
}

#[test]
fn what_a_command_started_dies_with_a_daemon_that_is_killed() {
    let script = "sleep 100 & echo $! >child; read hello <&3; echo {} >&3; wait";
    let site = Site::new(json!({"tasks": [command(json!(["sh", "-c", script]))]}));
    let daemon = site.start();
    let child = std::fs::read_to_string(site.path("child")).unwrap().trim().parse().unwrap();
    assert!(!is_gone(child));
    daemon.signal(Signal::SIGKILL);
    eventually("its child to go", || is_gone(child).then_some(()));
}
