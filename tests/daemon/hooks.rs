//! Machines that start and stop slowly.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::daemon::commands::{python_site, shell};
use crate::harness::Site;
use crate::harness::probe::{faulty, vendor};

fn with(mut task: Value, key: &str, value: Value) -> Value {
    task[key] = value;
    task
}

#[track_caller]
fn assert_in_order(site: &Site, lines: &[&str]) {
    let log = site.log();
    let place = |line: &&str| log.find(line).unwrap_or_else(|| panic!("no {line:?} in:\n{log}"));
    assert!(lines.iter().map(place).is_sorted(), "{log}");
}

#[test]
fn each_body_has_its_own_time_to_start_and_systemd_is_told_to_wait() {
    let drive = |n| vendor(&format!("drive{n}"), json!({"start": ["sleep 2000"]}), json!({}));
    let mut tasks = Vec::from_iter((1..=5).map(drive));
    tasks.push(with(shell("bus", "sleep 9; exec $0"), "start-timeout", "70s".into()));
    let site = Site::new(json!({"tasks": tasks}));
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    let daemon = site.spawn_with(site.command("20ms").env("NOTIFY_SOCKET", site.path("notify")));
    let hear = || {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let asked =
        |said: String| said.trim().strip_prefix("EXTEND_TIMEOUT_USEC=")?.parse::<u64>().ok();
    let waits = Vec::from_iter((0..6).map(|_| asked(hear()).unwrap() / 1_000_000));
    assert!(waits[..5].iter().all(|&wait| wait > 8) && waits[5] > 70, "{waits:?}");
    while !hear().starts_with("STOPPING") {}
    assert!((0..6).all(|_| asked(hear()).unwrap() > 5_000_000));
    daemon.finish();
    assert_eq!(site.log().matches(": stopped after").count(), 5);
}

#[test]
fn consumers_stop_before_their_producers_whatever_their_kind() {
    let library = |name, more| vendor(name, json!({"stop": ["say begins", "sleep 200"]}), more);
    let parks = "$0; echo begins; sleep 0.6; echo ends";
    let tasks = [
        library("sensor", json!({"delayed-inputs": ["arm"]})),
        with(shell("bus", parks), "inputs", json!(["sensor"])),
        json!({"name": "burner", "period": "20ms", "wcet": "1us", "inputs": ["bus"]}),
        library("control", json!({"inputs": ["burner"], "delayed-inputs": ["planner"]})),
        with(shell("arm", parks), "inputs", json!(["control"])),
        library("planner", json!({"period": "1s"})),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    site.spawn("20ms").finish();
    assert_in_order(&site, &["arm: ends", "control: begins"]);
    assert_in_order(&site, &["control: stopped", "bus: stop hook", "bus: ends"]);
    assert_in_order(&site, &["bus: ends", "sensor: begins"]);
    assert_in_order(&site, &["control: stopped", "planner: begins"]);
}

#[test]
fn the_producer_of_a_consumer_that_is_stuck_waits_for_it() {
    let tasks = [
        vendor("bus", json!({}), json!({})),
        vendor("arm", json!({"step": ["say stuck", "hang"]}), json!({"inputs": ["bus"]})),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    let daemon = site.start();
    site.await_logged("arm: stuck");
    daemon.stop();
    assert_in_order(&site, &["arm: stopped", "bus: stopped"]);
}

#[test]
fn a_python_arm_parks_undisturbed_and_a_hook_that_raises_is_cut_short() {
    let site = |stop| {
        let others = " def __init__(self, start): pass\n def step(self, step): pass";
        python_site(&format!("{others}\n def stop(self):\n  import ctypes; {stop}"), json!({}))
    };
    let parks = site("print('parked:', ctypes.CDLL(None).sleep(2), 's left')");
    parks.spawn("20ms").finish();
    parks.assert_logged("node: parked: 0 s left");
    let fails = site("raise OSError('no brake')");
    fails.spawn("20ms").exits(1);
    fails.assert_logged("OSError: no brake");
}

#[test]
fn a_start_hook_that_returns_too_late_is_still_stopped_if_the_others_take_that_long() {
    let bus = vendor("bus", json!({"stop": ["sleep 3000"]}), json!({}));
    let drive = |deed| vendor("drive", json!({"start": [deed]}), json!({"start-timeout": "100ms"}));
    let cases = [
        ("sleep 1000", "drive: stopped"),
        ("hang", "of \"drive\" cannot run, since its start hook"),
    ];
    for (deed, words) in cases {
        let site = Site::new(json!({"tasks": [bus, drive(deed)]}));
        site.spawn("20ms").exits(2);
        site.assert_logged(words);
    }
}

#[test]
fn a_hook_that_is_cut_short_shows_in_the_log_and_the_status_and_its_producer_still_stops() {
    let more = || json!({"inputs": ["bus"], "stop-timeout": "500ms"});
    let command = |script| {
        with(with(shell("arm", script), "inputs", json!(["bus"])), "stop-timeout", "500ms".into())
    };
    for (arm, words) in [
        (
            vendor("arm", json!({"stop": ["signals", "alarm 0", "hang"]}), more()),
            "took over its stop-timeout of 500 ms",
        ),
        (command("trap '' TERM; $0; sleep 100"), "took over its stop-timeout of 500 ms"),
        (
            with(command("$0; kill -SEGV $$"), "stop-timeout", "30s".into()),
            "did not end: its process was killed by SIGSEGV",
        ),
    ] {
        let site = Site::new(json!({"tasks": [vendor("bus", json!({}), json!({})), arm]}));
        site.spawn("20ms").exits(1);
        site.assert_logged(&format!("the stop hook of \"arm\" {words}"));
        site.assert_logged("tasks.yaml:1: the stop of \"arm\" was cut short");
        site.assert_logged("bus: stopped");
    }
}

#[test]
fn a_command_that_crashes_in_its_last_step_is_not_restarted() {
    let methods = "    def __init__(self, start): pass
    def step(self, step):
        import os
        time.sleep(0.7)
        os.kill(os.getpid(), 11)";
    let site = python_site(methods, json!({}));
    let arm =
        json!({"name": "arm", "period": "5s", "wcet": "800ms", "command": ["python3", "node.py"]});
    // The stop waits for this one, long after the other has crashed.
    let stuck = faulty("stuck", "20ms", "1ms", &[], json!({"fault": "block"}));
    std::fs::write(site.path("tasks.yaml"), json!({"tasks": [stuck, arm]}).to_string()).unwrap();
    site.spawn("300ms").exits(0);
    site.assert_logged("\"arm\" was killed by SIGSEGV before its turn to stop");
    assert!(!site.log().contains("restarting"), "{}", site.log());
}

#[test]
fn a_start_hook_that_is_under_way_at_a_signal_gets_its_stop_hook() {
    let slow = json!({"start": ["signals", "say enabling", "sleep 1000"]});
    let tasks = [
        vendor("drive", slow, json!({})),
        vendor("later", json!({}), json!({})),
        shell("bus", "sleep 2; exec $0"),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    let daemon = site.spawn("200s");
    site.await_logged("drive: enabling");
    daemon.signal(Signal::SIGINT);
    daemon.exits(0);
    ["stopping: SIGINT", "drive: stopped", "bus: stop hook"]
        .into_iter()
        .for_each(|words| site.assert_logged(words));
    assert!(!site.log().contains("later"));
}

#[test]
fn no_start_hook_can_swallow_a_signal_however_late_the_main_thread_is() {
    let deaf = json!({"start": ["signals", "say enabling", "sleep 1000"]});
    let site = Site::new(json!({"tasks": [vendor("drive", deaf, json!({}))]}));
    let shim = crate::harness::probe::body("liblate_main.so");
    let daemon = site.spawn_with(site.command("200s").env("LD_PRELOAD", shim));
    site.await_logged("drive: enabling");
    daemon.signal(Signal::SIGINT);
    daemon.exits(0);
}

#[test]
fn a_stuck_command_is_still_hurried_when_its_turn_comes_after_a_stuck_library() {
    let script = "read hello <&3; echo {} >&3; trap 'exit 0' TERM; sleep 100 & wait";
    let mut producer = crate::daemon::commands::shell("producer", script);
    producer["stop-timeout"] = "100s".into();
    let consumer = crate::harness::probe::faulty(
        "consumer",
        "20ms",
        "1ms",
        &["producer"],
        json!({"fault": "block"}),
    );
    let site = Site::new(json!({"tasks": [producer, consumer]}));
    let daemon = site.start();
    daemon.wait_until("both to be cut off", |status| {
        status.tasks.iter().all(|task| task.overruns > 0)
    });
    daemon.stop();
    site.assert_logged("\"producer\" is stuck in its step");
}

#[test]
fn producers_start_before_their_consumers_whatever_their_kind_and_other_commands_meanwhile() {
    let library = |name, more| vendor(name, json!({"start": ["say is up"]}), more);
    let command = |name, first, key, producer| {
        with(shell(name, &format!("{first}; touch {name}; exec $0")), key, json!([producer]))
    };
    let tasks = [
        library(
            "tool",
            json!({"period": "10ms", "delayed-inputs": ["gripper"], "params": {"start": ["open gripper"]}}),
        ),
        command("gripper", "test -e bus || exit", "inputs", "bus"),
        command(
            "bus",
            "until test -e camera; do sleep 0.01; done; sleep 0.2",
            "delayed-inputs",
            "power",
        ),
        command("camera", "true", "inputs", "power"),
        library("power", json!({})),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    site.spawn("1ms").finish();
    assert_in_order(&site, &["power: is up", "tool: opened 1"]);
}
