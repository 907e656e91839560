//! Starting, refusing to start, and stopping.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::daemon::LIGHT;
use crate::harness::{MS, Site, config, extent, hostile, probe, program, task};

#[test]
fn each_set_in_config_runs_and_accounts_for_every_release() {
    for name in ["paper", "rosace", "arducopter"] {
        let site = Site::new(config(name));
        let daemon = site.start();
        daemon.wait_until("every task to run", |status| status.tasks.iter().all(|t| t.jobs > 0));
        let status = daemon.stop();
        site.assert_logged("nothing is guaranteed");
        for task in &status.tasks {
            assert!(task.jobs + task.skipped <= status.now_ns.0 / task.period_ns.0 + 1, "{task:?}");
        }
    }
}

#[test]
fn a_task_with_no_code_ends_its_job_under_best_effort_though_nothing_else_happens() {
    let site = Site::new("tasks: [{name: alone, period: 10s, wcet: 20ms}]");
    assert_eq!(task(&site.spawn("1s").finish(), "alone").jobs, 1);
}

#[test]
fn nor_does_it_wait_for_a_step_that_sleeps_and_is_not_its_producer() {
    let params = json!({"burn": 0, "fault": "block", "fault-job": 0});
    let sleeper = probe::faulty("sleeper", "10s", "800ms", &[], params);
    let site =
        Site::new(json!({"tasks": [sleeper, {"name": "free", "period": "10s", "wcet": "20ms"}]}));
    assert_eq!(task(&site.spawn("1s").finish(), "free").jobs, 1);
}

#[test]
fn duration_ends_the_run_and_leaves_a_report_and_no_socket() {
    let site = Site::new(LIGHT);
    fs::write(site.path("report"), "x".repeat(100_000)).unwrap();
    let status = site.spawn("500ms").finish();
    assert!(status.now_ns.0 >= 500 * MS && (1..=25).contains(&task(&status, "tick").jobs));
    assert!(!site.path("socket").exists());
}

#[test]
fn a_set_that_does_not_fit_exits_1_and_a_bad_file_exits_2() {
    for (text, status, words) in [
        ("tasks:\n- {name: a, period: 1ms, wcet: 2ms}", 1, "tasks.yaml:2: \"a\" can finish"),
        ("tasks:\n- {name: a, period: 1, wcet: 2ms}", 2, "tasks.yaml:2:"),
    ] {
        let site = Site::new(text);
        site.spawn("1s").exits(status);
        site.assert_logged(words);
    }
}

#[test]
fn a_report_never_overwrites_the_task_file() {
    let site = Site::new(LIGHT);
    std::os::unix::fs::symlink("tasks.yaml", site.path("report")).unwrap();
    site.spawn("1s").exits(2);
    assert_eq!(fs::read_to_string(site.path("tasks.yaml")).unwrap(), LIGHT);
}

#[test]
fn without_the_right_to_fifo_it_exits_3_and_says_what_to_grant() {
    const CAP_SYS_NICE: libc::c_ulong = 23;
    let site = Site::new(LIGHT);
    let mut command = program("rtschedd");
    command
        .arg(site.path("tasks.yaml"))
        .args(["--duration", "1s", "--socket"])
        .arg(site.path("socket"));
    // SAFETY: both are plain system calls. The first fails for a user, who lacks the right anyway.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_NICE);
            Ok(setrlimit(Resource::RLIMIT_RTPRIO, 0, 0)?)
        })
    };
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(3), "{said}");
    assert!(said.contains("RTPRIO") && said.contains("--best-effort"), "{said}");
}

#[test]
fn a_second_daemon_cannot_take_a_live_socket_but_takes_a_dead_one() {
    let site = Site::new(LIGHT);
    let mut first = site.start();
    assert_eq!(fs::metadata(site.path("socket")).unwrap().permissions().mode() & 0o777, 0o660);
    site.spawn("1s").exits(3);
    assert_eq!(first.status().pid, first.process.0.id());
    first.signal(Signal::SIGKILL);
    assert_eq!(first.process.exit_status(), None);
    let second = site.start();
    assert_eq!(second.status().pid, second.process.0.id());
}

#[test]
fn a_file_that_is_not_its_own_socket_is_never_deleted() {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    fs::remove_file(site.path("socket")).unwrap();
    fs::write(site.path("socket"), "precious").unwrap();
    daemon.stop();
    site.spawn("1s").exits(3);
    site.assert_logged("is not a socket");
    assert_eq!(fs::read_to_string(site.path("socket")).unwrap(), "precious");
}

#[test]
fn sigterm_and_sigint_answer_a_waiting_client() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let site = Site::new(LIGHT);
        let (daemon, mut client) = (site.start(), site.connect());
        let request = json!({"op": "submit", "wcet_ns": 100_000 * MS, "deadline_ns": 9_000_000 * MS, "wait": true});
        client.send(format!("{request}\n"));
        daemon.wait_until("the alarm to be queued", |status| !status.queue.is_empty());
        daemon.signal(signal);
        assert_eq!(client.reply().unwrap()["outcome"], "cancelled");
        assert_eq!(daemon.finish().alarms.aborted, 1);
    }
}

#[test]
fn stops_during_requests_leave_no_client_hanging() {
    let count = extent(20, 200);
    assert_eq!(hostile::stop_during_requests(&Site::new(LIGHT), count).len() as u64, count);
}

#[test]
fn systemd_is_told_of_readiness_progress_and_the_stop() {
    let site = Site::new(LIGHT);
    let path = site.path("notify").display().to_string();
    hear_notifications(&site, &SocketAddr::from_pathname(&path).unwrap(), &path);
    hear_notifications(&site, &SocketAddr::from_abstract_name(&path).unwrap(), &format!("@{path}"));
}

fn hear_notifications(site: &Site, address: &SocketAddr, variable: &str) {
    let manager = UnixDatagram::bind_addr(address).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut command = site.command("200s");
    let daemon =
        site.spawn_with(command.env("NOTIFY_SOCKET", variable).env("WATCHDOG_USEC", "400000"));
    let hear = |word: &str| loop {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        if message[..length].starts_with(word.as_bytes()) {
            break;
        }
    };
    hear("READY=1");
    hear("WATCHDOG=1");
    daemon.signal(Signal::SIGTERM);
    hear("STOPPING=1");
    assert!(task(&daemon.finish(), "tick").jobs > 0);
}

#[test]
fn the_journals_prefixes_are_used_only_on_the_stream_that_the_variable_names() {
    for (offset, line) in [(0, "<4>best effort"), (1, "warning: best effort")] {
        let site = Site::new(LIGHT);
        let mut command = site.command("20ms");
        let log = fs::metadata(site.path("log")).unwrap();
        let stream = format!("{}:{}", log.dev(), log.ino() + offset);
        site.spawn_with(command.env("JOURNAL_STREAM", stream)).finish();
        site.assert_logged(line);
    }
}

#[test]
fn the_descriptor_table_has_room_for_every_client_from_the_start() {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.process.pid())).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("FDSize:\t")).unwrap();
    let (_, allowed) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    assert!(size.parse::<libc::rlim_t>().unwrap() >= allowed.min(16_384), "{size}");
}

#[test]
fn running_out_of_descriptors_at_any_point_of_the_start_exits_3() {
    let command = [probe::body("probe_command")];
    let command = json!({"name": "b", "period": "200ms", "wcet": "1ms", "command": command});
    let site = Site::new(json!({"tasks": [probe::task("a", "200ms", "1ms", &[]), command]}));
    let starts_with = |limit: &libc::rlim_t| {
        let (mut command, limit) = (site.command("20ms"), *limit);
        // SAFETY: it is a plain system call.
        unsafe { command.pre_exec(move || Ok(setrlimit(Resource::RLIMIT_NOFILE, limit, limit)?)) };
        let status = site.spawn_with(&mut command).process.exit_status();
        let refused = status == Some(3) && site.log().contains("Too many open files");
        assert!(refused || status == Some(0), "{status:?} with {limit}:\n{}", site.log());
        !refused
    };
    assert!(matches!((4..64).find(starts_with), Some(8..)));
}
