//! Drawings, from `simulate --svg` and from `trace`.

use std::fs;

use serde_json::{Value, json};

use crate::view::mock::{MS, Mock, timeline};
use crate::view::{HOSTILE, TAMED, ctl, stdout, svg_texts};

const FIGURE_5: &str = "simulate --example paper --ideal";
const FIGURE_7: &str = "simulate --example paper --ideal --alarm at=110ms,wcet=30ms";

fn simulated(words: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    stdout(ctl(words).arg("--svg").arg(file.path()), 0);
    fs::read_to_string(file).unwrap()
}

#[track_caller]
fn assert_shows(svg: &str, phrases: &[&str]) {
    let texts = svg_texts(svg);
    for phrase in phrases {
        assert!(texts.iter().any(|text| text.contains(phrase)), "{phrase} is not in {texts:?}");
    }
}

#[track_caller]
fn assert_bounded(svg: &str) {
    let document = roxmltree::Document::parse(svg).unwrap();
    let height: f64 = document.root_element().attribute("height").unwrap().parse().unwrap();
    assert!(height < 1_800.0 && svg.len() < 1 << 20, "{height} px, {} bytes", svg.len());
    assert!(!svg.contains("NaN") && !svg.contains("inf\""));
}

#[test]
fn the_figures_in_the_docs_are_current() {
    for (file, words) in [("docs/img/fig5.svg", FIGURE_5), ("docs/img/fig7.svg", FIGURE_7)] {
        let committed = fs::read_to_string(format!("{}/{file}", env!("CARGO_MANIFEST_DIR")));
        assert!(committed.unwrap() == simulated(words), "run: rtsched-ctl {words} --svg {file}");
    }
}

#[test]
fn figure_7_has_its_bars_where_the_axis_says() {
    let svg = simulated(FIGURE_7);
    assert_shows(&svg, &["30 ms alarm", "critical time 135 ms", "promised by 155 ms"]);
    let document = roxmltree::Document::parse(&svg).unwrap();
    let read = |node: roxmltree::Node, name| node.attribute(name).unwrap().parse::<f64>().unwrap();
    let labels = || document.descendants().filter(|n| n.attribute("class") == Some("muted middle"));
    let tick = |label| read(labels().find(|node| node.text() == Some(label)).unwrap(), "x");
    let millis = |pixels: f64| (pixels / (tick("200 ms") - tick("0 ms")) * 200.0).round();
    let bars = document.descendants().filter(|node| node.attribute("class") == Some("alarm"));
    let run = |bar| (millis(read(bar, "x") - tick("0 ms")), millis(read(bar, "width")));
    assert_eq!(bars.map(run).collect::<Vec<_>>(), [(110.0, 25.0), (150.0, 5.0)]);
}

#[test]
fn a_simulated_miss_is_not_blamed_on_an_overrun() {
    let folder = tempfile::tempdir().unwrap();
    let tasks = "tasks: [{name: a, period: 2ms, wcet: 1ms}, {name: b, period: 4ms, wcet: 3ms}]";
    fs::write(folder.path().join("t.yaml"), tasks).unwrap();
    stdout(ctl("simulate t.yaml --svg t.svg").current_dir(&folder), 1);
    let svg = fs::read_to_string(folder.path().join("t.svg")).unwrap();
    assert_shows(&svg, &["b missed"]);
    assert!(!svg.contains("overrun"));
}

#[test]
fn a_long_run_gets_a_close_up_of_its_alarm() {
    let svg = simulated("simulate --example arducopter --alarm at=5s,wcet=5ms,deadline=40ms");
    assert_shows(&svg, &["Close-up of the 40 ms", "5 ms alarm", "perf_update", "5.010 s"]);
    assert_bounded(&svg);
}

#[test]
fn every_kind_of_event_is_drawn_and_a_hostile_name_stays_text() {
    let svg = Mock::saying([timeline(HOSTILE)]).trace("t.SVG");
    let kinds = ["alarm rejected", "late alarm", "overrun", "crash", "releases skipped"];
    assert_shows(&svg, &kinds);
    assert_shows(&svg, &["stall of 3 ms", "missed: late wake-up", TAMED]);
    assert!(!svg.contains("<b>") && !svg.contains('\x1b'));
}

#[test]
fn among_a_thousand_tasks_that_keep_missing_the_latest_has_its_own_row() {
    let (mut slices, mut events) = (Vec::new(), Vec::new());
    for step in 0..30_000 {
        let (name, at) = (format!("t{}", step * 7 % 1_000), step * MS / 10);
        slices.push(json!({"name": name, "start_ns": at, "end_ns": at + 50_000}));
        let job = at / (100 * MS);
        events.push(
            json!({"at_ns": at, "event": "miss", "task": name, "job": job, "cause": "overrun"}),
        );
    }
    for tasks_a_set in [1, 125, 1_000] {
        let lane =
            |n| json!({"name": format!("t{n}"), "period_ns": 100 * MS, "set": n / tasks_a_set});
        let tasks: Value = (0..1_000).map(lane).collect();
        let all = json!({"end_ns": 3_000 * MS, "tasks": tasks, "slices": slices, "events": events});
        let svg = Mock::saying([all]).trace("t.svg");
        assert_shows(&svg, &["30000 missed deadlines", "priorities 1–"]);
        assert!(svg_texts(&svg).contains(&"t993".into()));
        assert_bounded(&svg);
    }
}

#[test]
fn absurd_timelines_are_still_drawn() {
    let changes = [
        ("/end_ns", 0),
        ("/end_ns", u64::MAX),
        ("/start_ns", u64::MAX),
        ("/tasks/0/period_ns", 0),
        ("/tasks/0/period_ns", 1),
        ("/tasks/0/period_ns", u64::MAX),
        ("/tasks/0/set", u64::MAX),
        ("/slices/1/start_ns", u64::MAX),
        ("/events/1/set", u64::MAX),
        ("/events/7/job", u64::MAX),
        ("/events/8/count", u64::MAX),
    ];
    let changed = changes.map(|(place, value)| {
        let mut absurd = timeline("imu");
        *absurd.pointer_mut(place).unwrap() = json!(value);
        absurd
    });
    for absurd in changed.into_iter().chain([json!({})]) {
        let mock = Mock::saying([absurd]);
        assert_bounded(&mock.trace("t.svg"));
        assert!(mock.trace("t.json").parse::<Value>().is_ok());
    }
}
