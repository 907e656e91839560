//! Alarms over the socket, and what watchers see of them.

use rtsched_protocol::{Outcome, Reason, Timeline};
use serde_json::{Value, json};

use crate::daemon::LIGHT;
use crate::harness::{MS, Site, US, probe};

fn with_handler() -> Site {
    let tick = json!({"name": "tick", "period": "1s", "wcet": "50us"});
    Site::new(
        json!({"tasks": [tick], "alarms": [probe::alarm("brake", "100ms", json!({"burn": 0}))]}),
    )
}

#[test]
fn a_handler_gets_the_payload_and_its_code_reaches_the_client() {
    let site = with_handler();
    let daemon = site.start();
    let submit = |data| {
        site.connect()
            .submit(json!({"name": "brake", "data": data, "deadline_ns": 9_000 * MS, "wait": true}))
    };
    let ends = ["0", "42"].map(submit).map(|verdict| (verdict.outcome, verdict.code));
    assert_eq!(ends, [(Some(Outcome::Completed), Some(0)), (Some(Outcome::Failed), Some(42))]);
    daemon.stop();
    site.assert_logged(&format!("\"brake\" from uid {}", nix::unistd::geteuid()));
}

#[test]
fn alarms_run_in_the_order_of_acceptance_even_when_their_client_has_gone() {
    let site = with_handler();
    let daemon = site.start();
    let submit = |_| {
        site.connect().submit(json!({"name": "brake", "deadline_ns": 90_000 * MS})).id.unwrap()
            as i64
    };
    let ids: Vec<_> = (0..5).map(submit).collect();
    daemon.wait_until("the alarms to end", |status| status.alarms.completed == 5);
    daemon.stop();
    assert_eq!(site.account("brake").jobs(), ids);
}

#[test]
fn a_rejection_says_why_and_what_would_have_been_accepted() {
    let site = Site::new(LIGHT);
    let (_daemon, mut client) = (site.start(), site.connect());
    let too_long = client.submit(json!({"wcet_ns": 30 * MS}));
    assert_eq!((too_long.accepted, too_long.reason), (false, Some(Reason::ResidualTime)));
    let too_soon = client.submit(json!({"wcet_ns": 30 * MS, "deadline_ns": 10 * MS}));
    assert_eq!(too_soon.reason, Some(Reason::Deadline));
    assert!(too_soon.min_deadline_ns.unwrap().0 > 30 * MS);
}

#[test]
fn the_queue_has_a_limit() {
    let site = Site::new(LIGHT);
    let (_daemon, mut client) = (site.start(), site.connect());
    let mut submit =
        |wcet| client.submit(json!({"wcet_ns": wcet, "deadline_ns": 80_000_000 * MS})).reason;
    assert_eq!(submit(100_000 * MS), None);
    assert!((1..rtsched_core::scheduler::MAX_QUEUED).all(|_| submit(US).is_none()));
    assert_eq!(submit(US), Some(Reason::QueueFull));
}

#[test]
fn a_request_that_only_the_slow_reader_understands_keeps_its_place_in_line() {
    let site = Site::new(LIGHT);
    let (_daemon, mut client) = (site.start(), site.connect());
    client.send(
        "{\"op\":\t\"status\"}\n{\"op\":\t\"submit\",\"wcet_ns\":900000000}\n{\"op\":\"last\"}\n",
    );
    let [status, verdict, error] = [(); 3].map(|()| client.reply().unwrap());
    assert!(status["tasks"].is_array() && verdict["accepted"] == false);
    assert_eq!(error["error"]["code"], "unknown-op");
}

#[test]
fn events_and_traces_show_an_alarm() {
    let site = Site::new(LIGHT);
    let (daemon, mut events, mut trace) = (site.start(), site.connect(), site.connect());
    events.send("{\"op\": \"events\"}\n");
    trace.send(format!("{}\n", json!({"op": "trace", "duration_ns": 2_000 * MS})));
    // Requests reach the responder in order, so both are in place once this is answered.
    daemon.status();
    assert!(site.connect().submit(json!({"wcet_ns": MS, "deadline_ns": 9_000 * MS})).accepted);
    let about_it = std::iter::from_fn(|| events.reply()).filter(|event| event["id"] == 1);
    let kinds = about_it.map(|event| event["event"].clone());
    let ends: Vec<Value> =
        kinds.filter(|kind| kind != "demotion" && kind != "promotion").take(2).collect();
    assert_eq!(ends, ["verdict", "completion"]);
    let timeline: Timeline = serde_json::from_value(trace.reply().unwrap()).unwrap();
    assert!(timeline.slices.iter().any(|slice| slice.alarm == Some(1)));
    assert!(timeline.slices.is_sorted_by(|a, b| a.end_ns <= b.start_ns));
}

#[test]
fn the_client_program_reports_verdicts_in_its_exit_status() {
    let site = Site::new(LIGHT);
    let _daemon = site.start();
    let status = |arguments| site.ctl(arguments).output().unwrap().status.code();
    let commands = [
        "submit --wcet 1ms --deadline 9s --wait",
        "submit --wcet 1s",
        "submit nobody",
        "status",
        "metrics",
    ];
    assert_eq!(commands.map(status), [0, 1, 2, 0, 0].map(Some));
}
