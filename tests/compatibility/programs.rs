//! The two programs as scripts meet them: flags, exit statuses, JSON and the socket.

use nix::sched::sched_getaffinity;
use nix::unistd::Pid;

use crate::compatibility::site::{RELEASES, Site, words};

#[test]
fn every_released_flag_is_still_understood() {
    for line in RELEASES.map(|release| Site::new(release).read("flags.txt")).concat().lines() {
        let of_daemon = line.starts_with("rtschedd");
        let parser = if of_daemon { rtsched_daemon::command() } else { rtsched_client::command() };
        if let Err(error) = parser.try_get_matches_from(words(line)) {
            assert_eq!(error.exit_code(), 0, "{line}: {error}");
        }
    }
}

#[test]
fn commands_that_need_no_daemon_keep_their_exit_statuses_and_json() {
    for release in RELEASES {
        Site::new(release).replay("offline.jsonl");
    }
}

#[test]
fn doctor_still_makes_every_released_check() {
    let output = Site::new("0.1.0").run("rtsched-ctl doctor --json");
    let report = String::from_utf8(output.stdout).unwrap();
    let checks = "preempt-rt virtualisation fifo locked-memory rttime throttling cgroup \
        fair-server cpu isolation interrupts governor idle-states real-time-threads latency";
    for check in checks.split(' ') {
        assert!(report.contains(&format!(r#""check":"{check}""#)), "{check} is gone");
    }
}

#[test]
fn the_socket_and_the_commands_that_use_it_keep_their_answers() {
    for (release, arguments) in
        [("0.1.0", "light.yaml"), ("deacabb", "robot.yaml --watch-socket watch --record run.mcap")]
    {
        let site = Site::new(release);
        let _daemon = site.start(arguments);
        site.replay("live.jsonl");
        let metrics = site.expect("rtsched-ctl metrics", 0);
        for metric in site.read("metrics.txt").lines() {
            assert!(metrics.lines().any(|line| line == metric), "{metric} is gone");
        }
    }
}

#[test]
fn a_daemon_on_several_cores_still_names_them() {
    let allowed = sched_getaffinity(Pid::this()).unwrap();
    if ![0, 1].iter().all(|&cpu| allowed.is_set(cpu).unwrap()) {
        return eprintln!("skipped: it needs CPUs 0 and 1");
    }
    let site = Site::new("deacabb");
    let _daemon = site.start("cores.yaml");
    site.replay("cores.jsonl");
}
