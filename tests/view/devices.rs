//! Deadlines, punctual tasks, reserved alarms and the clock, in each view.

use std::process::Command;

use serde_json::{Value, json};

use crate::view::mock::{self, MS, Mock};
use crate::view::{HOSTILE, TAMED, ctl, filter, lacks, stdout, svg_texts};

const ROVER: &str = "examples/rover/rover.yaml";

fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Its one reserved alarm has this name.
pub fn status(name: &str) -> Value {
    let mut status = mock::status(&["bus".into()], 1);
    status["tasks"][0]["deadline_ns"] = (20 * MS).into();
    status["tasks"][0]["punctual"] = true.into();
    status["clock"] = json!({"drift_ppm": 199.96, "shift_ns": -3_000_000});
    status["reserved"] = json!([{
        "name": name, "wcet_ns": 50_000, "min_interval_ns": 10 * MS, "deadline_ns": MS, "accepted": 9,
        "rejected": 2, "max_response_ns": 80_000, "device_up": false, "device_faults": 1,
    }]);
    status
}

#[test]
fn status_and_metrics_show_them_and_a_hostile_name_stays_text() {
    let mock = Mock::saying([status(HOSTILE)]);
    let text = squeezed(&stdout(&mut mock.ctl("status"), 0));
    let phrases = ["bus 20 ms 10 ms", "punctual", "+200.0 ppm", "3 ms earlier", TAMED];
    for words in phrases.into_iter().chain(["50 us 10 ms 1 ms 80 us 9 2 0 0 down"]) {
        assert!(text.contains(words) && !text.contains('\x1b'), "{words} is not in {text}");
    }
    if !lacks("promtool", "promtool --version") {
        let page = stdout(&mut mock.ctl("metrics"), 0);
        assert_eq!(filter(Command::new("promtool").args(["check", "metrics"]), &page), "");
    }
    mock.say([status("stop")]);
    let page = stdout(&mut mock.ctl("metrics"), 0);
    for sample in [
        r#"rtsched_task_deadline_seconds{task="bus"} 0.02"#,
        r#"rtsched_reserved_rejected_total{alarm="stop"} 2"#,
        r#"rtsched_reserved_device_up{alarm="stop"} 0"#,
        "rtsched_clock_shift_seconds -0.003",
    ] {
        assert!(page.lines().any(|line| line == sample), "{sample} is not in\n{page}");
    }
}

#[test]
fn a_device_in_trouble_is_an_event() {
    let events = [
        json!({"event": "device-down", "at_ns": MS, "name": HOSTILE, "cause": "it hung up"}),
        json!({"event": "device-up", "at_ns": 2 * MS, "name": "stop"}),
        json!({"event": "stop", "at_ns": 3 * MS}),
    ];
    let text = stdout(&mut Mock::saying(events).ctl("events"), 3);
    let [down, up, _stop] = Vec::from_iter(text.lines().map(squeezed)).try_into().unwrap();
    assert!(down.contains(TAMED) && down.ends_with("is down: it hung up"), "{down}");
    assert_eq!(up, "0.002000 s up the device of stop is back");
}

#[test]
fn check_gives_a_deadline_and_proves_a_reserved_alarm() {
    let report: Value =
        stdout(&mut ctl(&format!("check {ROVER} --ideal --json")), 0).parse().unwrap();
    let (bus, stop) = (&report["tasks"][0], &report["alarms"][0]);
    assert_eq!((&bus["deadline_ns"], &bus["punctual"]), (&json!(2 * MS), &json!(true)));
    assert_eq!((&bus["response_ns"], &stop["response_ns"]), (&json!(500_000), &json!(250_000)));
    assert_eq!((&stop["reserved"], &stop["min_interval_ns"]), (&json!(true), &json!(10 * MS)));
    let graph = stdout(&mut ctl(&format!("check {ROVER} --dot")), 0);
    assert!(graph.contains(r"punctual\n250 us every 4 ms, within 2 ms"), "{graph}");
}

#[test]
fn a_simulation_draws_the_deadline_and_refuses_an_arrival_that_is_too_soon() {
    let file = tempfile::NamedTempFile::with_suffix(".svg").unwrap();
    let words = format!("simulate {ROVER} --alarm at=1ms,name=stop --alarm at=2ms,name=stop");
    let text = stdout(&mut ctl(&words), 0);
    assert!(text.contains("] deadline") && text.contains("sooner than its min-interval"), "{text}");
    stdout(ctl(&words).arg("--svg").arg(file.path()), 0);
    let texts = svg_texts(&std::fs::read_to_string(file).unwrap());
    assert!(texts.iter().any(|text| text == "earlier deadline"), "{texts:?}");
}
