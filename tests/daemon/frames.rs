//! Outputs as large as a camera's frame, between libraries and commands.

use rtsched_protocol::stopwatch;
use serde_json::{Value, json};

use crate::harness::{Site, probe, task};

const LIMIT: usize = 16 << 20;

fn library(name: &str, inputs: &[&str], size: usize) -> Value {
    probe::faulty(name, "100ms", "2ms", inputs, json!({"burn": 0, "size": size}))
}

/// A site in which `frames.py` is a Python class with these `methods`.
fn with_python(tasks: &[Value], methods: &str) -> Site {
    let site = Site::new(json!({"tasks": tasks}));
    std::fs::copy("sdk/python/rtsched.py", site.path("rtsched.py")).unwrap();
    let script = format!(
        "import os, rtsched, struct\nclass Node(rtsched.Task):\n{methods}\nrtsched.run(Node)\n"
    );
    std::fs::write(site.path("frames.py"), script).unwrap();
    site
}

fn python(name: &str, inputs: &[&str]) -> Value {
    json!({"name": name, "period": "100ms", "wcet": "10ms", "inputs": inputs, "command": ["python3", "frames.py"]})
}

#[test]
fn every_reader_gets_the_whole_of_the_largest_output_whether_that_is_kept_or_not() {
    for keeps in [true, false] {
        let mut camera = library("camera", &[], LIMIT);
        camera["keep-output"] = keeps.into();
        let tasks = [camera, library("left", &["camera"], 8), library("right", &["camera"], 8)];
        let site = Site::new(json!({"tasks": tasks}));
        let daemon = site.start();
        daemon.wait_until("frames", |status| task(status, "right").jobs > 3);
        daemon.stop();
        assert!(site.assert_data_flow().0 > 0);
    }
}

#[test]
fn a_larger_output_is_refused_with_the_limit() {
    let site = Site::new(json!({"tasks": [library("camera", &[], LIMIT + 1)]}));
    site.spawn("1s").exits(2);
    site.assert_logged("an output is at most 16777216 bytes");
}

#[test]
fn a_copy_that_does_not_fit_is_refused_with_the_way_out_which_does() {
    let run = |keeps: bool, status| {
        let (mut camera, mut viewer) =
            (library("camera", &[], LIMIT), library("viewer", &["camera"], 0));
        (camera["period"], viewer["period"], camera["keep-output"]) =
            ("10ms".into(), "10ms".into(), keeps.into());
        let site = Site::new(json!({"tasks": [camera, viewer]}));
        site.spawn("30ms").exits(status);
        site.log()
    };
    assert!(run(true, 1).contains("`keep-output: false` saves"));
    run(false, 0);
}

#[test]
fn python_reads_a_frame_in_place_cannot_write_it_and_is_not_sent_one_that_it_ignores() {
    let methods = format!(
        "  def __init__(self, start):
    self.frame = start.input('camera', '{LIMIT}s')
  def step(self, step):
    last = struct.unpack_from('q', self.frame.data, {LIMIT} - 8)[0]
    assert self.frame.data.readonly and len(self.frame.data) == {LIMIT}
    assert last == (0 if self.frame.job is None else self.frame.job + 1)
    print('whole frame' if last else 'no frame')"
    );
    let tasks = [
        library("camera", &[], LIMIT),
        library("radar", &[], LIMIT),
        python("viewer", &["radar", "camera"]),
    ];
    let site = with_python(&tasks, &methods);
    let daemon = site.start();
    site.await_logged("whole frame");
    daemon.wait_until("frames", |status| task(status, "viewer").jobs > 3);
    let viewer = task(&daemon.stop(), "viewer").clone();
    assert_eq!(viewer.failures + viewer.crashes, 0, "{}", site.log());
}

#[test]
fn a_frame_from_python_is_kept_between_steps_and_as_last_delivered_after_a_restart() {
    // It counts its steps in its output, where the probe does not look.
    let methods = "  def __init__(self, start):
    self.output, self.steps = start.output('131072q'), 0
  def step(self, step):
    words = self.output.buffer.cast('q')
    words[2] += 1
    self.steps += 1
    print('step', words[2], 'is number', self.steps, 'of its life')
    for at in range(len(words) - 1, -1, -((len(words) - 1) // 15)): words[at] = step.job + 1
    if self.steps == 4: os._exit(7)";
    let site = with_python(&[python("camera", &[]), library("viewer", &["camera"], 0)], methods);
    let daemon = site.start();
    daemon.wait_until("two lives", |status| status.tasks[0].crashes >= 2);
    daemon.stop();
    // What the fatal step wrote is not delivered.
    site.assert_logged("step 4 is number 4 of");
    site.assert_logged("step 4 is number 1 of");
    let readings: Vec<_> = site.account("viewer").steps.iter().map(|step| step.inputs[0]).collect();
    assert!(
        readings.iter().all(|it| it.value == it.job) && readings.iter().any(|it| it.job > 4),
        "{readings:?}"
    );
}

/// The daemon's own stopwatch is a command of the Rust SDK's.
#[test]
fn a_process_with_a_mailbox_maps_a_frame_that_it_cannot_write() {
    let camera = json!({"name": "camera", "period": "10ms", "wcet": "1ms", "library": stopwatch::LARGE, "params": {"laps": "unused"}});
    let viewer = json!({
        "name": "viewer", "period": "10ms", "wcet": "1ms", "inputs": ["camera"],
        "library": stopwatch::SMALL, "isolate": true,
        "params": {"after": "camera", "is-large": true, "laps": "laps"},
    });
    let site = Site::new(json!({"tasks": [camera, viewer]}));
    let daemon = site.start();
    let status = daemon.wait_until("frames", |status| status.tasks[1].jobs > 20);
    let maps =
        std::fs::read_to_string(format!("/proc/{}/maps", status.tasks[1].pid.unwrap())).unwrap();
    assert!(
        maps.lines().any(|line| line.contains(" r--s ") && line.contains("rtsched-output")),
        "{maps}"
    );
    daemon.stop();
    let laps: stopwatch::Laps =
        serde_json::from_slice(&std::fs::read(site.path("laps")).unwrap()).unwrap();
    // A frame of zeros would make a lap as long as the machine has been up.
    assert!(laps.count > 0 && laps.max_ns < rtsched_core::Nanos::secs(10), "{laps:?}");
}

#[test]
fn a_command_that_asks_for_shared_memory_and_does_not_map_it_stops_start_up() {
    let script = r#"read hello <&3; echo '{"output": 100000, "shared_above": 4096}' >&3; sleep 20"#;
    let task = json!({"name": "liar", "period": "20ms", "wcet": "1ms", "command": ["sh", "-c", script], "start-timeout": "2s", "stop-timeout": "100ms"});
    let site = Site::new(json!({"tasks": [task]}));
    site.spawn("1s").exits(2);
    site.assert_logged("\"liar\" did not map its shared memory");
}

#[test]
fn a_producer_whose_buffers_stuck_readers_hold_is_not_left_to_take_the_blame() {
    // Each sticks at a job of its own, and so with a frame of its own, even if some jobs are skipped.
    let reader = |job: u64| {
        probe::faulty(
            &format!("r{job}"),
            "400ms",
            "1ms",
            &["camera"],
            json!({"burn": 0, "fault": "block", "fault-job": job, "fault-every": 8}),
        )
    };
    let mut tasks = vec![library("camera", &[], LIMIT), library("healthy", &["camera"], 0)];
    tasks.extend((0..8).map(reader));
    let site = Site::new(json!({"tasks": tasks}));
    let daemon = site.start();
    site.await_logged("\"camera\" cannot deliver its output");
    assert!(task(&daemon.stop(), "camera").failures > 0);
    site.assert_data_flow();
}
