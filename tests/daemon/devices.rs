//! Reserved alarms, the descriptors that trigger them, and a time base that follows a device.

use rtsched_protocol::{Outcome, Reason, Status};
use serde_json::{Value, json};

use crate::harness::{MS, Site, eventually, monotonic, probe, task};

fn with_stop(keys: Value, mut params: Value) -> Site {
    params["burn"] = 0.into();
    let mut stop = probe::alarm("stop", "2ms", params);
    stop.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    let tick = json!({"name": "tick", "period": "1s", "wcet": "50us"});
    Site::new(json!({"tasks": [tick], "alarms": [stop]}))
}

fn with_device() -> Site {
    with_stop(json!({"min-interval": "50ms"}), json!({"device": "line"}))
}

#[track_caller]
fn await_status(site: &Site, holds: impl Fn(&Status) -> bool) -> Status {
    let mut client = site.connect();
    eventually("a status", || Some(client.status()).filter(&holds))
}

#[test]
fn a_reserved_alarm_passes_a_full_queue_and_the_next_is_too_soon() {
    let site = with_stop(json!({"min-interval": "100s", "deadline": "9s"}), json!({}));
    let (daemon, mut client) = (site.start(), site.connect());
    let bulk = json!({"wcet_ns": 900 * MS, "deadline_ns": 80_000_000 * MS});
    while client.submit(bulk.clone()).reason != Some(Reason::QueueFull) {}
    let first = client.submit(json!({"name": "stop", "data": "42", "wait": true}));
    assert_eq!((first.outcome, first.code), (Some(Outcome::Failed), Some(42)));
    let second = client.submit(json!({"name": "stop"}));
    assert_eq!(second.reason, Some(Reason::TooSoon));
    assert!(second.min_deadline_ns.unwrap().0 > 9_000 * MS);
    assert!(client.status().queue.len() > 200);
    daemon.stop();
    let stop = &site.report().reserved[0];
    assert_eq!((stop.accepted, stop.rejected, stop.device_up), (1, 1, None));
}

#[test]
fn a_device_that_babbles_is_read_whole_and_no_faster_than_its_reservation() {
    let site = with_device();
    let (mut line, daemon) = (site.device("line"), site.start());
    let began = monotonic();
    (0..10).for_each(|_| line.fire());
    eventually("ten steps", || (site.account("stop").sent.len() == 10).then_some(()));
    assert!(monotonic() - began > 9 * 49 * MS);
    daemon.stop();
    assert_eq!(site.account("stop").steps.len(), 10);
}

#[test]
fn a_device_that_hangs_up_runs_the_step_once_is_reported_and_may_come_back() {
    let site = with_device();
    let (line, daemon) = (site.device("line"), site.start());
    drop(line);
    await_status(&site, |status| status.alarms.completed == 1);
    site.await_logged("hung up");
    let jobs = task(&daemon.status(), "tick").jobs;
    let down = await_status(&site, |status| status.tasks[0].jobs > jobs + 1);
    assert_eq!((down.reserved[0].device_up, down.reserved[0].accepted), (Some(false), 1));
    assert!(site.connect().submit(json!({"name": "stop", "wait": true})).accepted);

    let mut line = site.device("line");
    line.fire();
    let up = await_status(&site, |status| status.alarms.completed == 3);
    assert_eq!((up.reserved[0].device_up, up.reserved[0].device_faults), (Some(true), 1));
    daemon.stop();
}

#[test]
fn all_that_a_device_sent_before_it_hung_up_is_read() {
    let site = with_device();
    let (mut line, daemon) = (site.device("line"), site.start());
    (0..5).for_each(|_| line.fire());
    drop(line);
    eventually("five readings", || (site.account("stop").sent.len() == 5).then_some(()));
    site.await_logged("hung up");
    daemon.stop();
}

#[test]
fn a_quiet_descriptor_that_is_replaced_or_closed_is_noticed() {
    for (data, is_up) in [("swap", true), ("close", false)] {
        let site = with_stop(
            json!({"min-interval": "900ms", "wcet": "200ms", "library": probe::body("libswap.so")}),
            json!({}),
        );
        let daemon = site.start();
        // The step ends long before its thread does anything.
        assert_eq!(
            site.connect().submit(json!({"name": "stop", "data": data, "wait": true})).code,
            Some(0)
        );
        let status = await_status(&site, |status| status.alarms.completed == 2);
        assert_eq!(status.reserved[0].device_up, Some(is_up));
        daemon.stop();
    }
}

#[test]
fn a_trigger_that_cannot_work_is_refused_at_the_start() {
    let reserved = || json!({"min-interval": "50ms"});
    for (keys, device, words) in [
        (json!({}), "line", "is not a reserved alarm"),
        (reserved(), "missing", "is not open"),
        (reserved(), "tasks.yaml", "always readable"),
    ] {
        let site = with_stop(keys, json!({"device": device}));
        let _line = site.device("line");
        site.spawn("200s").exits(2);
        site.assert_logged(words);
    }
}

#[test]
fn shifts_move_the_time_base_no_faster_than_the_slew_and_change_no_reading() {
    for (shift, sign) in [(-1_000_000_000, 1.0), (1_000_000_000, -1.0)] {
        let tasks = [
            probe::faulty("bus", "20ms", "5ms", &[], json!({"burn": 0, "shift": shift})),
            probe::faulty("law", "40ms", "5ms", &["bus"], json!({"burn": 0})),
        ];
        let site = Site::new(json!({"clock-slew": "1%", "tasks": tasks}));
        let daemon = site.start();
        let status = await_status(&site, |status| {
            status.clock.is_some_and(|clock| clock.drift_ppm * sign > 5_000.0)
        });
        let (clock, elapsed) = (status.clock.unwrap(), monotonic() - status.epoch_ns);
        assert!(clock.drift_ppm.abs() < 10_100.0, "{clock:?}");
        assert!((1.0..=elapsed as f64 / 100.0).contains(&(-clock.shift_ns as f64 * sign)));
        daemon.stop();
        assert!(site.assert_data_flow().0 > 0);
    }
}

#[test]
fn without_a_slew_a_shift_does_nothing_and_the_log_says_so() {
    let bus = probe::faulty("bus", "20ms", "5ms", &[], json!({"burn": 0, "shift": 1_000}));
    let site = Site::new(json!({"tasks": [bus]}));
    let daemon = site.start();
    site.await_logged("\"bus\" asks to shift the time base");
    daemon.stop();
    assert_eq!(site.report().clock, None);
}

#[test]
fn the_log_names_two_tasks_that_both_shift_and_one_whose_shifts_are_never_carried_out() {
    let follower =
        |name| probe::faulty(name, "20ms", "2ms", &[], json!({"burn": 0, "shift": 1_000_000_000}));
    for (names, words) in [
        (&["left", "right"][..], "\"left\" and \"right\" both shift the time base"),
        (&["left"], "\"left\" shifts the time base faster than `clock-slew`"),
    ] {
        let site = Site::new(
            json!({"clock-slew": "0.1%", "tasks": Vec::from_iter(names.iter().copied().map(follower))}),
        );
        let daemon = site.start();
        site.await_logged(words);
        daemon.stop();
    }
}

#[test]
fn a_reserved_alarm_is_served_until_the_last_tasks_stop_hook_has_ended() {
    let parks =
        |name, more| probe::vendor(name, json!({"stop": [format!("await {name}-parked")]}), more);
    let mut stop = probe::alarm("stop", "2ms", json!({"burn": 0, "device": "line"}));
    stop["min-interval"] = "10ms".into();
    let tasks = [
        parks("bus", json!({"stop-timeout": "100s"})),
        parks("arm", json!({"inputs": ["bus"], "stop-timeout": "100s"})),
    ];
    let site = Site::new(
        json!({"tasks": tasks, "alarms": [stop], "setpoints": [crate::harness::mixer::target()]}),
    );
    let (mut line, daemon) = (site.device("line"), site.spawn("50ms"));
    for (presses, name) in [(1, "arm"), (2, "bus")] {
        site.await_logged(&format!("{name}: awaits"));
        line.fire();
        eventually("the button", || (site.account("stop").sent.len() == presses).then_some(()));
        site.run_ctl("submit stop --deadline 50s --wait").with(0, "completed");
        site.run_ctl("submit --wcet 1ms").with(3, "stopping");
        site.run_ctl("set target a=1").with(3, "stopping");
        assert!(site.account("stop").stops.is_empty());
        std::fs::write(site.path(&format!("{name}-parked")), "").unwrap();
    }
    assert_eq!((daemon.finish().reserved[0].accepted, site.account("stop").stops), (4, vec![0]));
}
