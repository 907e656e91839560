//! Replays and virtual time.

use std::fs;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::harness::mixer::{self, target};
use crate::harness::{Process, Site, eventually, extent, probe, program, task};

/// A random graph of mixers, of which some have no type, fail, or sleep until they are cut off.
fn faulty_graph(seed: u64) -> Value {
    let random = &mut StdRng::seed_from_u64(seed);
    let mixed = |probed: Value| {
        let text = |key: &str| probed[key].as_str().unwrap();
        let params = [
            json!({"fail-every": 5}),
            json!({"sleep-every": 9, "sleep": 130_000_000}),
            json!({"wide": 40}),
            json!({}),
        ];
        let mut entry = mixer::task(
            text("name"),
            text("period"),
            &[],
            params[random.random_range(0..4)].clone(),
        );
        let mut inputs = probed["inputs"].as_array().unwrap().clone();
        inputs.splice(
            inputs.len() / 2..inputs.len() / 2,
            random.random_bool(0.5).then(|| "target".into()),
        );
        (entry["inputs"], entry["delayed-inputs"]) =
            (inputs.into(), probed["delayed-inputs"].clone());
        entry["on-overrun"] = ["skip", "catch-up"][random.random_range(0..2)].into();
        entry.as_object_mut().unwrap().retain(|key, _| key != "output" || random.random_bool(0.7));
        entry
    };
    let tasks = Vec::from_iter(
        probe::random_graph(&mut StdRng::seed_from_u64(seed), 500).into_iter().map(mixed),
    );
    let mut target = target();
    target["expires"] = "20ms".into();
    json!({"setpoints": [target], "tasks": tasks, "threads": if seed.is_multiple_of(2) { "per-task" } else { "per-set" }})
}

const ALL: &str = "t0,t1,t2,t3,t4,t5,t6,t7,t8,t9";

#[test]
fn random_graphs_with_faults_replay_bit_for_bit() {
    for seed in 0..4 {
        let site = mixer::site(&faulty_graph(seed));
        let daemon = site.spawn_with(site.command("200s").args(["--record", "run.mcap"]));
        let (mut client, mut random) = (site.connect(), StdRng::seed_from_u64(seed));
        while client.status().tasks.iter().any(|task| task.jobs < 12) {
            assert!(client.set(json!({"a": random.random::<f64>()}))["job"].is_u64());
            std::thread::sleep(std::time::Duration::from_millis(random.random_range(0..40)));
        }
        let live = daemon.stop();
        assert!(live.tasks.iter().any(|task| task.skipped > 0), "seed {seed} has no fault");
        site.offline(&format!("--replay run.mcap --only {ALL} --report report")).with(0, "t9: all");
        for (live, again) in live.tasks.iter().zip(&site.report().tasks) {
            // A step that was under way at the stop is recorded, and not counted.
            assert!((live.jobs..=live.jobs + 1).contains(&again.jobs), "{live:?} {again:?}");
        }
    }
}

fn chain(last: Value) -> Site {
    let first = mixer::task(
        "first",
        "10ms",
        &["target"],
        json!({"started": "first-started", "gain": "1.0"}),
    );
    mixer::site(&json!({"setpoints": [target()], "tasks": [first, last]}))
}

#[test]
fn a_change_is_caught_at_its_first_job_and_field_and_no_other_body_is_started() {
    let site = chain(mixer::task(
        "second",
        "30ms",
        &["first", "target"],
        json!({"wide": 3, "gain": "1.00", "fail-every": 500}),
    ));
    site.offline("--virtual-time --duration 5s --set 1234ms~target~a=1 --record run.mcap")
        .with(0, "");
    fs::remove_file(site.path("first-started")).unwrap();
    site.offline("--replay run.mcap --only second").with(0, "second: all 167 jobs agree");
    site.rewrite("\"1.00\"", "1.0000000000000004");
    site.offline("--replay run.mcap --only second")
        .with(1, "\"second\" differs at job 42, at 1.26 s: wide[2] is ");
    assert!(!site.path("first-started").exists());
    site.rewrite("\"1.0\"", "2");
    site.offline("--replay run.mcap --only second,first").with(1, "\"first\" differs at job 124,");
    site.rewrite(":500", ":7");
    site.offline("--replay run.mcap --only second")
        .with(1, "job 6, at 180 ms: it returns 3, and was recorded as returning 0");
    site.rewrite("wide: [f64; 3]", "wide: [i64; 3]");
    site.offline("--replay run.mcap --only second")
        .with(1, "job 0, at 0: its output no longer has wide");
    site.rewrite("[i64; 3]", "[f64; 3]");
    site.rewrite("30ms", "20ms");
    site.offline("--replay run.mcap --only second").with(2, "had a period of 30 ms");
    site.offline("--replay run.mcap --only frist").with(2, "did you mean \"first\"");
    site.offline("--replay run.mcap").with(2, "--only");
    site.offline("--replay tasks.yaml --only first").with(2, "it is not MCAP");
    let mut bytes = fs::read(site.path("run.mcap")).unwrap();
    bytes[20_000] ^= 1;
    fs::write(site.path("run.mcap"), bytes).unwrap();
    site.offline("--replay run.mcap --only first").with(2, "damaged");
}

#[test]
fn an_input_that_has_moved_to_or_from_delayed_inputs_is_refused() {
    let keys = ["inputs", "delayed-inputs"];
    let entry = |key| format!("\"{key}\":[\"first\"]");
    let site = chain(mixer::task("second", "30ms", &["first"], json!({})));
    for (before, now) in [(keys[0], keys[1]), (keys[1], keys[0])] {
        site.offline("--virtual-time --duration 1s --record run.mcap --overwrite").with(0, "");
        site.offline("--replay run.mcap --only second").with(0, "jobs agree");
        site.rewrite(&entry(before), &entry(now));
        site.offline("--replay run.mcap --only second")
            .with(2, &format!("had \"first\" under {before}, and now has it under {now}"));
        site.offline("--replay run.mcap --only first").with(0, "jobs agree");
    }
}

#[test]
fn a_command_is_restarted_in_a_replay_where_it_crashed_or_was_killed() {
    let site = chain(mixer::command("python", "20ms", &["first"], json!({"crash-job": 4})));
    let daemon = site.spawn_with(site.command("200s").args(["--record", "run.mcap"]));
    let successor = |killed| {
        let jobs = task(&daemon.status(), "python").jobs;
        let status = daemon.wait_until("more jobs", |it| {
            let python = task(it, "python");
            python.jobs > jobs + 8 && python.pid.is_some() && python.pid != killed
        });
        task(&status, "python").pid
    };
    let mut pid = successor(None);
    for _ in 0..2 {
        kill(Pid::from_raw(pid.unwrap()), Signal::SIGKILL).unwrap();
        pid = successor(pid);
    }
    daemon.stop();
    site.offline("--replay run.mcap --only python").with(0, "restarting it");
}

#[test]
fn in_virtual_time_every_run_is_the_same_and_a_crash_is_a_failure() {
    let site = chain(mixer::command("python", "20ms", &["first"], json!({"crash-job": 50})));
    let run = |file| {
        let arguments = format!("--virtual-time --duration 3s --report report --record {file}");
        site.offline(&arguments).with(1, "the process of \"python\" died in job 50");
        fs::read(site.path(file)).unwrap()
    };
    assert!(run("one.mcap") == run("two.mcap"));
    let python = &site.report().tasks[1];
    assert_eq!((python.jobs, python.skipped, python.crashes), (146, 4, 1));
    site.offline("--replay one.mcap --only python").with(0, "died in job 50, and does again");
    for (write, words) in [
        ("1s~target~a=2e6", "outside its limits"),
        ("2s~target~a=1", "has ended by then"),
        ("1s~target", "and its fields"),
    ] {
        site.offline(&format!("--virtual-time --duration 2s --set {write}")).with(2, words);
    }
}

#[test]
fn in_virtual_time_each_job_of_a_random_graph_reads_what_its_release_names() {
    for seed in 0..5 {
        let mut tasks = probe::random_graph(&mut StdRng::seed_from_u64(seed), 1_000);
        tasks.iter_mut().for_each(|task| task["params"]["burn"] = 0.into());
        let site = Site::new(json!({"tasks": tasks}));
        site.offline("--virtual-time --duration 1200ms").with(0, "of which 0 failed");
        assert!(matches!(site.assert_data_flow(), (400.., 0)), "seed {seed}");
    }
}

#[test]
fn in_virtual_time_an_alarm_runs_and_a_step_that_hangs_is_given_up_with_its_recording_whole() {
    let stuck = mixer::task(
        "stuck",
        "10ms",
        &[],
        json!({"hang-job": 30, "fail-every": 10, "raise": "note"}),
    );
    let site =
        mixer::site(&json!({"tasks": [stuck], "alarms": [probe::alarm("note", "1ms", json!({}))]}));
    site.offline("--virtual-time --duration 1h --step-timeout 1s --record run.mcap")
        .with(1, "job 30 of \"stuck\" has not ended");
    assert_eq!(
        Vec::from_iter(site.account("note").steps.iter().map(|step| step.release / 1_000_000)),
        [90, 190, 290]
    );
    site.offline("--replay run.mcap --only stuck").with(0, "all 30 jobs agree");
    site.rewrite(":30", ":1e17");
    let mut endless = program("rtschedd");
    endless.args(["tasks.yaml", "--virtual-time", "--duration", "24h", "--record", "long.mcap"]);
    let mut endless = Process::spawn(endless.current_dir(site.path("")).stderr(Stdio::null()));
    eventually("a chunk", || {
        fs::metadata(site.path("long.mcap")).ok().filter(|it| it.len() > 100_000)
    });
    kill(endless.pid(), Signal::SIGINT).unwrap();
    assert_eq!(endless.exit_status(), Some(1));
}

/// The most memory that the daemon has with these arguments, in KiB.
fn peak_memory(site: &Site, arguments: &str) -> u64 {
    let mut daemon = program("rtschedd");
    daemon.arg("tasks.yaml").args(arguments.split(' ')).stdout(Stdio::null()).stderr(Stdio::null());
    let (mut daemon, mut peak) = (Process::spawn(daemon.current_dir(site.path(""))), 0);
    while daemon.0.try_wait().unwrap().is_none() {
        let status =
            fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak = line.map_or(peak, |line| line.trim_matches([' ', '\t', 'k', 'B']).parse().unwrap());
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert_eq!(daemon.exit_status(), Some(0));
    peak
}

#[test]
fn neither_a_recording_nor_a_replay_needs_more_memory_for_ten_times_the_length() {
    let site = chain(mixer::task("second", "10ms", &["first"], json!({"wide": 200})));
    let seconds = extent(15, 60);
    let [short, long] = [seconds, 10 * seconds].map(|seconds| {
        let recording = peak_memory(
            &site,
            &format!("--virtual-time --duration {seconds}s --record run.mcap --overwrite"),
        );
        [recording, peak_memory(&site, "--replay run.mcap --only first,second")]
    });
    assert!(fs::metadata(site.path("run.mcap")).unwrap().len() > seconds * 1_750_000);
    // The queue to the disk may fill in one run and not in the other.
    assert!(long[0] < short[0] + 4_000 && long[1] < short[1] + 1_000, "{short:?} {long:?}");
}

/// The file stands for those that users keep. If this fails, mend the product.
#[test]
fn a_recording_of_format_1_replays() {
    let site = chain(mixer::task("second", "30ms", &["first", "target"], json!({"fail-every": 2})));
    fs::copy("tests/compatibility/recording-1.mcap", site.path("run.mcap")).unwrap();
    site.offline("--replay run.mcap --only first,second").with(0, "second: all 4 jobs agree");
}
