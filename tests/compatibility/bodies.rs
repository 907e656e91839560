//! Tasks and alarm handlers, against the released headers and today's SDKs.

use std::fs;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use serde_json::{Value, json};

use crate::compatibility::site::{Site, eventually, has_python};

fn await_answer(site: &Site, request: Value, is_right: impl Fn(&Value) -> bool) {
    eventually(|| {
        let answer = site.ask(request.clone());
        if is_right(&answer) { Ok(()) } else { Err(format!("{request} gives {answer}")) }
    })
}

/// Returns the events that follow a raise by `task`.
fn await_raise(site: &Site, task: &str) -> impl Iterator<Item = Value> + use<> {
    let lines = site.listen("socket", &json!({"op": "events"}));
    let mut events = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap());
    assert!(events.any(|event| event["raised_by"] == task), "{task} raises nothing");
    events
}

/// A busy machine can get the handler cut off, which is no break.
fn assert_returns_42(site: &Site, alarm: &str) {
    let submit = json!({"op": "submit", "name": alarm, "data": "ok", "wait": true});
    let code = eventually(|| site.ask(submit.clone())["code"].as_i64().ok_or("no code".into()));
    assert_eq!(code, 42);
}

/// What the driver does in every language.
fn assert_drives(site: &Site) {
    site.ask(json!({"op": "set", "name": "target", "value": {"speed": 0.5}}));
    await_answer(site, json!({"op": "get", "name": "drive"}), |it| it["value"]["torque"] == 1.5);
    await_answer(site, json!({"op": "status"}), |it| it["clock"]["shift_ns"].as_i64() > Some(0));
    let _ = await_raise(site, "drive");
    assert_returns_42(site, "button");
}

fn assert_library_drives_and_is_triggered(site: &Site) {
    mkfifo(&site.path("button"), Mode::S_IRWXU).unwrap();
    let _daemon = site.start("driver.yaml");
    assert_drives(site);
    let mut events = await_raise(site, "drive");
    fs::write(site.path("button"), "x").unwrap();
    let is_by_device = |event: &Value| event["uid"].is_null() && event["raised_by"].is_null();
    assert!(
        events.any(|it| it["event"] == "verdict" && it["name"] == "button" && is_by_device(&it))
    );
}

#[test]
fn a_body_built_with_the_first_header_reads_writes_and_raises() {
    let site = Site::new("0.1.0");
    site.expect("cc -shared -fPIC -o libbody.so body.c", 0);
    let _daemon = site.start("body.yaml");
    let _ = await_raise(&site, "count");
    assert_returns_42(&site, "brake");
}

#[test]
fn a_body_built_with_the_second_header_follows_a_setpoint_shifts_and_is_triggered() {
    let site = Site::new("deacabb");
    site.expect("cc -shared -fPIC -o libdriver.so driver.c", 0);
    assert_library_drives_and_is_triggered(&site);
}

#[test]
fn its_source_still_builds_with_the_header_of_today() {
    let site = Site::new("deacabb");
    fs::write(site.path("rtsched.h"), include_str!("../../sdk/include/rtsched.h")).unwrap();
    site.expect("cc -fsyntax-only driver.c", 0);
}

#[test]
fn a_rust_library_follows_a_setpoint_shifts_and_is_triggered() {
    let site = Site::new("deacabb");
    let built = std::env::current_exe().unwrap().with_file_name("libreleased_driver.so");
    fs::copy(built, site.path("libdriver.so")).unwrap();
    assert_library_drives_and_is_triggered(&site);
}

#[test]
fn a_python_command_follows_a_setpoint_and_shifts() {
    if has_python() {
        let site = Site::new("deacabb");
        let _daemon = site.start("driver-py.yaml");
        assert_drives(&site);
    }
}

#[test]
fn a_python_command_with_layouts_is_recorded_and_its_replay_shows_a_change() {
    if has_python() {
        let site = Site::new("deacabb");
        let run = "rtschedd layouts.yaml --step-timeout 1min";
        site.expect(&format!("{run} --virtual-time --duration 200ms --record run.mcap"), 0);
        let replay = format!("{run} --replay run.mcap --only count");
        site.expect(&replay, 0);
        fs::write(site.path("layouts.py"), site.read("layouts.py").replace("0.5", "0.25")).unwrap();
        site.expect(&replay, 1);
    }
}
