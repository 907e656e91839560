//! What recording, watching and steering cost the tasks, and a recording that is replayed on another machine.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::mixer::{self, target, whole};
use crate::harness::{MS, Process, Site, monotonic, probe, task};
use crate::{assert_promise_kept, figures, is_isolated, load};

fn resident_kib(process: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    status
        .lines()
        .find_map(|line| {
            line.strip_prefix("VmRSS:")?.trim_matches([' ', '\t', 'k', 'B']).parse().ok()
        })
        .unwrap()
}

/// Writes the setpoint a hundred times a second, and returns each write's instant.
fn steer(site: &Site, count: u64) -> Vec<u64> {
    let (mut client, start) = (site.connect(), monotonic());
    let write = |turn: u64| {
        sleep(Duration::from_nanos((start + turn * 10 * MS).saturating_sub(monotonic())));
        let sent = monotonic();
        (whole(&client.set(json!({"a": turn + 1}))["at_ns"]), monotonic() - sent)
    };
    let (instants, taken): (_, Vec<_>) = (0..count).map(write).unzip();
    figures::note("write", taken);
    instants
}

fn wide() -> Site {
    let mut servo = probe::task("servo", "1ms", "100us", &[]);
    servo["punctual"] = true.into();
    let tasks = [servo, mixer::task("wide", "1ms", &["target"], json!({"wide": 96}))];
    mixer::site(&json!({"wake-ahead": "100us", "setpoints": [target()], "tasks": tasks}))
}

#[test]
fn a_hundred_doubles_at_1_khz_are_recorded_and_watched_twice_beside_writes_and_nothing_is_lost_or_late()
 {
    let site = wide();
    let daemon = site.spawn_with(site.command("60s").args(["--record", "run.mcap"]));
    daemon.status();
    let watch = |form: &str| {
        Process::spawn(
            site.ctl(&format!("watch wide --{form} --count 2000"))
                .stdout(File::create(site.path(form)).unwrap()),
        )
    };
    let mut watchers = ["csv", "json"].map(watch);
    steer(&site, 100);
    let early = resident_kib(&daemon.process);
    let (writes, late) = (steer(&site, 100), resident_kib(&daemon.process));
    assert_eq!(watchers.each_mut().map(Process::exit_status), [Some(0); 2]);
    let status = daemon.stop();
    assert_promise_kept(&site, &status);
    figures::note("recorded", site.latencies("servo"));
    let recording = site.report().recording.unwrap();
    assert!(recording.lost == 0 && recording.entries >= 2 * task(&status, "wide").jobs + 200);
    if is_isolated() {
        let [csv, lines] = ["csv", "json"].map(|form| fs::read_to_string(site.path(form)).unwrap());
        assert!(
            csv.lines().skip(1).all(|row| row.splitn(4, ',').nth(3).unwrap().starts_with("0,0,"))
        );
        assert!(lines.lines().all(|line| line.contains("\"stale\":false,\"missed\":0,")));
        assert!(writes.is_sorted() && late < early + 1_024, "{early} KiB grew to {late}");
    }
}

#[test]
fn a_disk_that_is_full_costs_no_deadline_and_loses_nothing_if_room_is_made_in_time() {
    let site = wide();
    let mount = |arguments: &str| {
        assert!(
            Command::new("mount")
                .args(arguments.split(' '))
                .arg(site.path("disk"))
                .status()
                .unwrap()
                .success()
        )
    };
    fs::create_dir(site.path("disk")).unwrap();
    mount("-t tmpfs -o size=512k tmpfs");
    let daemon = site.spawn_with(site.command("1300ms").args(["--record", "disk/run.mcap"]));
    let mut client = site.connect();
    while client.status().recording.unwrap().trouble.is_none() {
        sleep(Duration::from_millis(100));
    }
    mount("-o remount,size=8m");
    assert_promise_kept(&site, &daemon.finish());
    let recording = site.report().recording.unwrap();
    assert!(
        recording.lost == 0 && recording.trouble.is_none() && recording.bytes > 512 << 10,
        "{recording:?}"
    );
    site.offline("--replay disk/run.mcap --only wide").with(0, "jobs agree");
    assert!(Command::new("umount").arg(site.path("disk")).status().unwrap().success());
}

fn faulty_tasks() -> Value {
    let mut sensor = mixer::task("sensor", "10ms", &[], json!({"fail-every": 17, "raise": "note"}));
    let mut filter =
        mixer::task("filter", "20ms", &["sensor"], json!({"sleep-every": 13, "sleep": 70 * MS}));
    (sensor["delayed-inputs"], filter["on-overrun"]) = (json!(["control"]), "catch-up".into());
    let control = mixer::task(
        "control",
        "20ms",
        &["filter", "target"],
        json!({"gain": "1.0", "sleep-every": 31, "sleep": 50 * MS}),
    );
    let python = mixer::command("python", "40ms", &["control"], json!({"crash-job": 5}));
    let note = json!({"name": "note", "wcet": "200us"});
    json!({"setpoints": [target()], "tasks": [sensor, filter, control, python], "alarms": [note]})
}

/// `scripts/lab` runs a test again on the host if it leaves a directory in `/out/host`.
#[test]
fn a_recording_with_a_flood_and_faults_replays_on_the_host_and_a_changed_gain_is_caught() {
    let site = mixer::site(&faulty_tasks());
    if let Some(left) = std::env::var_os("RTSCHED_FROM_GUEST").map(PathBuf::from) {
        fs::copy(left.join("run.mcap"), site.path("run.mcap")).unwrap();
        let replay = || site.offline("--replay run.mcap --only sensor,filter,control,python");
        print!("{}", replay().with(0, "died in job 5, and does again").words);
        site.rewrite("\"1.0\"", "1.001");
        let job = fs::read_to_string(left.join("job")).unwrap();
        replay().with(1, &format!("\"control\" differs at job {job}, ")).with(1, "wide[0] is");
        return;
    }
    let daemon = site.spawn_with(site.command("1500ms").args(["--record", "run.mcap"]));
    let mut watcher = site.watch("control");
    let mut accepted = load::flood(&site, 700 * MS);
    let at = whole(&site.connect().set(json!({"a": 0.5}))["at_ns"]);
    accepted += load::flood(&site, 1_400 * MS);
    let status = daemon.finish();
    let [sensor, filter, control, python] =
        ["sensor", "filter", "control", "python"].map(|name| task(&status, name));
    assert!(
        accepted > 10 && sensor.failures > 0 && filter.overruns > 0 && control.skipped > 0,
        "{status:?}"
    );
    assert!(python.crashes == 1 && python.jobs > 10, "{python:?}");
    let first = std::iter::from_fn(|| watcher.reply())
        .find(|sample| whole(&sample["release_ns"]) >= at)
        .unwrap();
    let left = Path::new("/out/host/signals::a_recording_with_a_flood");
    fs::create_dir_all(left)
        .and_then(|()| fs::copy(site.path("run.mcap"), left.join("run.mcap")))
        .unwrap();
    fs::write(left.join("job"), first["job"].to_string()).unwrap();
}
