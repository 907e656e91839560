//! A replay, a run in virtual time and `check` exit 0 only if all was checked, and agreed.

use std::fs;

use serde_json::{Value, json};

use super::commands::python_site;
use crate::harness::{Site, mixer, probe, program};

fn assert_check_and_daemon_exit(site: &Site, duration: &str, status: i32) {
    let checked =
        program("rtsched-ctl").arg("check").arg(site.path("tasks.yaml")).output().unwrap();
    assert_eq!(checked.status.code(), Some(status));
    site.spawn(duration).exits(status);
}

#[test]
fn one_bad_byte_in_a_recording_that_was_cut_off_is_damage_and_what_precedes_it_still_replays() {
    let site = mixer::site(&json!({"tasks": [mixer::task("a", "1ms", &[], json!({}))]}));
    site.offline("--virtual-time --duration 12s --record run.mcap").with(0, "recorded");
    let mut bytes = fs::read(site.path("run.mcap")).unwrap();
    bytes.truncate(2_500_000);
    bytes[900_000] ^= 1;
    fs::write(site.path("run.mcap"), bytes).unwrap();
    let refusal = site.offline("--replay run.mcap --only a").with(2, "is damaged").words;
    let advice = &refusal.trim_end()[refusal.find("--duration").unwrap()..];
    site.offline(&format!("--replay run.mcap --only a {advice}")).with(0, "jobs agree");
}

#[test]
fn a_replay_compares_what_a_step_raises_with_which_payload_and_how_it_shifts() {
    let file = |params: Value, alarms: [&str; 2]| {
        let alarms = alarms.map(|name| json!({"name": name, "wcet": "1ms"}));
        let mut task = probe::faulty("monitor", "10ms", "1ms", &[], params);
        task["params"]["burn"] = 0.into();
        json!({"tasks": [task], "alarms": alarms}).to_string()
    };
    let site = Site::new(file(json!({"raise": "hot", "shift": 5}), ["hot", "cold"]));
    site.offline("--virtual-time --duration 50ms --record run.mcap").with(0, "5 alarms");
    for (params, status, words) in [
        (json!({"raise": "hot", "shift": 5}), 0, "all 5 jobs agree"),
        (
            json!({"shift": 5}),
            1,
            "job 0, at 0: it raises no alarm, and was recorded as raising \"hot\"",
        ),
        (
            json!({"raise": "cold", "shift": 5}),
            1,
            "it raises \"cold\", and was recorded as raising \"hot\"",
        ),
        (json!({"raise": "hot", "shift": 5, "raise-code": 3}), 1, "with another payload"),
        (json!({"raise": "hot"}), 1, "by 0 ns, and was recorded as shifting it by 5 ns"),
    ] {
        fs::write(site.path("tasks.yaml"), file(params, ["cold", "hot"])).unwrap();
        site.offline("--replay run.mcap --only monitor").with(status, words);
    }
}

#[test]
fn a_python_step_that_goes_through_a_set_and_raises_repeats_exactly() {
    let methods = "
  def __init__(self, start):
    self.output, self.note = start.output('200s'), start.alarm('note')
  def step(self, step):
    words = ' '.join({f'joint{number}' for number in range(20)}).encode()
    self.output.write(words)
    step.raise_alarm(self.note, words[:int(open('length').read())])";
    let site = python_site(methods, json!({}));
    site.rewrite("{\"tasks\"", "{\"alarms\":[{\"name\":\"note\",\"wcet\":\"1ms\"}],\"tasks\"");
    fs::write(site.path("length"), "100").unwrap();
    site.offline("--virtual-time --duration 20ms --record run.mcap").with(0, "2 alarms");
    site.offline("--replay run.mcap --only node").with(0, "all 2 jobs agree");
    fs::write(site.path("length"), "99").unwrap();
    site.offline("--replay run.mcap --only node").with(1, "another payload");
}

#[test]
fn in_virtual_time_any_failure_fails_the_run_but_that_of_a_task_which_awaits_its_first_input() {
    let methods = "
  def __init__(self, start):
    self.goal = start.input('goal')
  def step(self, step):
    if self.goal.stale: raise rtsched.Failure(3)";
    let site = python_site(methods, json!({"inputs": ["goal"]}));
    site.rewrite("{\"tasks\"", "{\"setpoints\":[{\"name\":\"goal\",\"fields\":{\"x\":\"f64\"},\"expires\":\"1s\"}],\"tasks\"");
    let run = |more| site.offline(&format!("--virtual-time --duration {more}"));
    run("1s --set 50ms~goal~x=1").with(0, "of which 5 failed");
    run("2s --set 50ms~goal~x=1").with(1, "\"node\" failed in job 105, at 1.05 s, with code 3");
    run("1s").with(1, "every job of \"node\" failed");

    let raiser = probe::faulty("raiser", "10ms", "1ms", &[], json!({"burn": 0, "raise": "brake"}));
    let site = Site::new(
        json!({"tasks": [raiser], "alarms": [probe::alarm("brake", "1ms", json!({"burn": 0}))]}),
    );
    site.offline("--virtual-time --duration 10ms")
        .with(1, "\"brake\" failed in job 1, at 0, with code 7");
}

#[test]
fn check_charges_the_copy_of_an_output_whose_size_the_file_gives_as_the_daemon_does() {
    let camera = json!({"name": "camera", "period": "10ms", "wcet": "5ms", "output": {"pixels": "[u8; 6220800]"}});
    let (reader, idler) = (
        probe::task("detect", "10ms", "1ms", &["camera"]),
        json!({"name": "detect", "period": "10ms", "wcet": "1ms", "inputs": ["camera"]}),
    );
    for (reader, keeps_output, status) in
        [(&reader, true, 1), (&reader, false, 0), (&idler, true, 0)]
    {
        let mut camera = camera.clone();
        camera["keep-output"] = keeps_output.into();
        let site = Site::new(json!({"tasks": [camera, reader]}));
        assert_check_and_daemon_exit(&site, "1ms", status);
    }
}

#[test]
fn it_does_so_for_what_goes_to_and_from_a_python_task() {
    let methods = "
  def __init__(self, start):
    self.inputs, self.output = [start.input(name) for name in start.params['inputs']], start.output()
  def step(self, step):
    assert all(type(each.data) is bytes for each in self.inputs)";
    for (count, size, status) in [(1, 60_000, 0), (100, 2_000, 1)] {
        let (names, output) = (
            Vec::from_iter((0..count).map(|it| format!("s{it}"))),
            json!({"data": format!("[u8; {size}]")}),
        );
        let site = python_site(
            methods,
            json!({"wcet": "8ms", "delayed-inputs": names, "output": output, "params": {"inputs": names}}),
        );
        let source = |name| {
            json!({"name": name, "period": "10s", "wcet": "1us", "output": output}).to_string()
                + ","
        };
        site.rewrite(
            "\"tasks\":[",
            &format!("\"tasks\":[{}", String::from_iter(names.iter().map(source))),
        );
        assert_check_and_daemon_exit(&site, "30ms", status);
    }
}

#[test]
fn a_process_that_died_in_a_step_which_now_returns_still_resumes_from_what_it_had_delivered() {
    let methods = "
  def __init__(self, start):
    self.output = start.output(start.params['layout'])
  def step(self, step):
    import os
    self.output.buffer[0] += 1
    if step.job == 3 and os.path.exists('fatal'): os.abort()";
    for layout in ["8s", "8000s", "80000s"] {
        let site = python_site(methods, json!({"params": {"layout": layout}}));
        fs::write(site.path("fatal"), "").unwrap();
        site.offline("--virtual-time --duration 200ms --record run.mcap").with(1, "died in job 3");
        fs::remove_file(site.path("fatal")).unwrap();
        site.offline("--replay run.mcap --only node").with(0, "does not now");
    }
}
