//! Every view of a daemon with several cores.

use std::process::Command;

use rtsched_client::Client;
use rtsched_protocol::Submit;
use serde_json::{Value, json};

use crate::view::mock::{self, MS, Mock};
use crate::view::top::Terminal;
use crate::view::trace::in_perfetto;
use crate::view::{ctl, filter, lacks, stdout, svg_texts};

/// CPU 3 has "imu", CPU 1 has "plan" and a queued alarm, and CPU 7 only a reserved alarm.
fn status() -> Value {
    let mut status = mock::status(&["imu".into(), "plan".into()], 1);
    for (task, cpu) in status["tasks"].as_array_mut().unwrap().iter_mut().zip([3, 1]) {
        (task["cpu"], task["priority"]) = (json!(cpu), json!(1));
    }
    status["sets"].as_array_mut().unwrap().push(json!({"period_ns": 70 * MS, "wcet_ns": 9 * MS}));
    status["queue"][0]["name"] = json!("log");
    status["reserved"] = json!([{"name": "stop", "wcet_ns": MS, "accepted": 5, "cpu": 7}]);
    status["cores"] = json!([
        {"cpu": 3, "sets": [0], "hyperperiod_ns": 50 * MS, "residual_ns": 30 * MS},
        {"cpu": 1, "sets": [1], "hyperperiod_ns": 70 * MS, "residual_ns": 8 * MS, "queue": [4],
            "stalls": 2, "longest_stall_ns": MS, "alarms": {"accepted": 1}},
        {"cpu": 7, "kernel_budget_ns": 900 * MS, "alarms": {"accepted": 5}},
    ]);
    status
}

/// Every kind of event happens on CPU 1, while CPU 3 runs "imu" and CPU 7 an alarm.
fn timeline() -> Value {
    let mut timeline = mock::timeline("plan");
    for list in ["tasks", "slices", "events"] {
        let all = timeline[list].as_array_mut().unwrap().iter_mut();
        all.filter(|it| it["event"] != "dropped").for_each(|it| it["cpu"] = json!(1));
    }
    (timeline["tasks"][0]["set"], timeline["events"][1]["set"]) = (json!(1), json!(1));
    let imu = json!({"name": "imu", "period_ns": 20 * MS, "set": 0, "cpu": 3});
    timeline["tasks"].as_array_mut().unwrap().insert(0, imu);
    timeline["slices"].as_array_mut().unwrap().extend([
        json!({"name": "imu", "start_ns": 11 * MS, "end_ns": 14 * MS, "cpu": 3}),
        json!({"name": "stop", "alarm": 2, "start_ns": 12 * MS, "end_ns": 13 * MS, "cpu": 7}),
    ]);
    timeline
}

#[track_caller]
fn assert_has(text: &str, lines: &[&str]) {
    let squeezed = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    for start in lines {
        assert!(
            text.lines().any(|it| squeezed(it).starts_with(start)),
            "{start} is not in\n{text}"
        );
    }
}

#[test]
fn status_gives_the_core_of_everything() {
    let mock = Mock::saying([status()]);
    let lines = [
        "rtschedd (pid 0) on CPUs 3, 1, 7, at t = 110 ms",
        "CPU 1: residual time R = 8 ms in a hyperperiod of 70 ms",
        "CPU 7: no tasks",
        "CPU 7: the kernel's real-time budget leaves 900 ms",
        "1 2 70 ms",
        "1 1 plan 10 ms",
        "7 stop 1 ms",
        "alarms on CPU 7: 5 accepted",
        "1 4 log 1 ms",
        "the kernel or host stalled CPU 1 2 times",
    ];
    assert_has(&stdout(&mut mock.ctl("status"), 0), &lines);
    let json: Value = stdout(&mut mock.ctl("status --json"), 0).parse().unwrap();
    assert!(json["cores"][1]["queue"] == json!([4]) && json["tasks"][1]["cpu"] == 1, "{json}");
}

#[test]
fn metrics_of_a_core_have_its_label_and_no_sum_beside_them() {
    let page = stdout(&mut Mock::saying([status()]).ctl("metrics"), 0);
    let samples = [
        r#"rtsched_cpu{cpu="7"} 7"#,
        r#"rtsched_residual_seconds{cpu="1"} 0.008"#,
        r#"rtsched_alarms_backlog_seconds{cpu="1"} 0.001"#,
        r#"rtsched_alarms_backlog_seconds{cpu="3"} 0"#,
        r#"rtsched_set_period_seconds{set="2",cpu="1"} 0.07"#,
        r#"rtsched_reserved_accepted_total{alarm="stop",cpu="7"} 5"#,
        r#"rtsched_task_deadline_misses_total{task="plan",cpu="1",cause="late-producer"} 3"#,
        "rtsched_uptime_seconds 0.11",
    ];
    assert_has(&page, &samples);
    assert!(
        !page.contains("\nrtsched_stalls_total ") && !page.contains("residual_seconds{cpu=\"7\"}")
    );
    if !lacks("promtool", "promtool --version") {
        assert_eq!(filter(Command::new("promtool").args(["check", "metrics"]), &page), "");
    }
}

#[test]
fn top_has_a_line_for_each_core_or_else_for_the_busiest() {
    let Some(terminal) = Terminal::showing(status(), "") else { return };
    terminal.shows("on CPUs 3, 1, 7");
    terminal.shows("CPU 1 tasks use 10.0%, residual time 8ms of 70ms CPU 7 no tasks");
    terminal.shows("25ms 1 log 1ms 45ms 1 2 70ms");
    terminal.shows("MISS CAUSE 3 1 imu");
    let mut many = status();
    many["cores"].as_array_mut().unwrap().splice(..0, (8..37).map(|cpu| json!({"cpu": cpu})));
    let terminal = Terminal::showing(many, "").unwrap();
    terminal.shows("on 32 CPUs, up 0:00:00 CPU 3 tasks use 10.0%");
    terminal.shows("and 29 more, where tasks use up to 0.0% faults");
}

#[test]
fn events_and_verdicts_say_which_core_in_words_in_json_and_to_a_program() {
    let events = timeline()["events"].as_array().unwrap().clone();
    let mock = Mock::saying(events.clone());
    let lines = ["0.040000 s miss CPU 1: plan job 0", "0.060000 s dropped 2 records"];
    assert_has(&stdout(&mut mock.ctl("events"), 1), &lines);
    let json = stdout(&mut mock.ctl("events --json"), 1);
    assert_eq!(json.lines().nth(7).unwrap().parse::<Value>().unwrap(), events[7]);
    let client = || Client::connect(mock.socket()).unwrap();
    assert_eq!(client().events().unwrap().next().unwrap().unwrap().cpu, Some(1));

    mock.say([json!({"accepted": true, "id": 2, "finish_by_ns": MS, "residual_ns": 1_u64 << 61, "cpu": 7})]);
    let text = stdout(&mut mock.ctl("submit --wcet 1ms"), 0);
    assert_eq!(text, "accepted on CPU 7: alarm 2 finishes within 1 ms\n");
    assert!(stdout(&mut mock.ctl("submit --wcet 1ms --json"), 0).contains(r#""cpu":7"#));
    assert_eq!(client().submit(Submit::default()).unwrap().cpu, Some(7));
}

#[test]
fn a_drawing_has_a_panel_for_each_core() {
    let texts = svg_texts(&Mock::saying([timeline()]).trace("t.svg"));
    let labels = texts
        .iter()
        .filter(|it| it.starts_with("CPU") || ["imu", "plan", "alarms"].contains(&it.as_str()));
    assert_eq!(
        Vec::from_iter(labels),
        ["CPU 3", "imu", "CPU 1", "alarms", "plan", "CPU 7", "alarms"]
    );
}

#[test]
fn perfetto_has_a_process_for_each_core_and_keeps_alarms_that_overlap() {
    let mut timeline = timeline();
    timeline["slices"][0]["end_ns"] = json!(12 * MS + 500);
    let trace = Mock::saying([timeline]).trace("t.json");
    let records: Value = trace.parse().unwrap();
    let records = records["traceEvents"].as_array().unwrap();
    let process = |name: &str| {
        let pid = &records.iter().find(|it| it["name"] == name).unwrap()["pid"];
        let heading = records.iter().find(|it| it["name"] == "process_name" && it["pid"] == *pid);
        heading.unwrap()["args"]["name"].as_str().unwrap().split(':').next().unwrap()
    };
    let expected = ["rtschedd on CPU 3", "rtschedd on CPU 1", "rtschedd on CPU 7", "rtschedd"];
    assert_eq!(["imu", "miss", "stop", "dropped"].map(process), expected);
    let Some(rows) = in_perfetto(&trace) else { return };
    let slices =
        ["alarms: plan at 5000000 for 7000500", "alarms: stop at 12000000", "imu: imu at 11000000"];
    assert_has(&rows, &slices);
    assert_eq!(rows.lines().count(), 17, "{rows}");
}

#[test]
fn graphviz_frames_each_core_and_draws_delayed_inputs_across() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tasks = "cpus: [3, 1, 7]\ntasks:\n- {name: a, period: 2ms, wcet: 1ms, cpu: 1}\n\
                 - {name: b, period: 4ms, wcet: 1ms, cpu: 3, delayed-inputs: [a]}";
    std::fs::write(&file, tasks).unwrap();
    let graph = stdout(ctl("check --dot").arg(file.path()), 0);
    assert_has(&graph, &["p2 -> p1 [style=dashed", r#"p2 [label="a\npriority 1, set 2"#]);
    if !lacks("dot", "dot -V") {
        let texts = svg_texts(&filter(Command::new("dot").arg("-Tsvg"), &graph));
        assert_has(&texts.join("\n"), &["CPU 3", "CPU 1", "CPU 7", "no tasks", "delayed"]);
    }
}
