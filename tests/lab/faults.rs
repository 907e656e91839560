//! Each fault, injected beside healthy tasks that must not miss.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtsched_protocol::{EventKind, MissCause, Outcome, Reason, Status};
use serde_json::{Value, json};

use crate::harness::probe::{self, body};
use crate::harness::{MS, Site, task};
use crate::load::{self, LightClient, neighbours};

const HEALTHY: [&str; 4] = ["sensor", "actuator", "peer", "slow"];

/// `suspect` runs every 20 ms, between a sensor and an actuator, and above two more tasks.
fn site(suspect: Value, alarms: Value) -> Site {
    let tasks = [
        probe::task("sensor", "5ms", "500us", &[]),
        suspect,
        probe::task("actuator", "20ms", "1ms", &["suspect"]),
        probe::task("peer", "20ms", "2ms", &[]),
        probe::task("slow", "100ms", "25ms", &[]),
    ];
    Site::new(json!({"tasks": tasks, "alarms": alarms}))
}

fn library(params: Value) -> Value {
    probe::faulty("suspect", "20ms", "2ms", &["sensor"], params)
}

fn command(fault: &str) -> Value {
    json!({"name": "suspect", "period": "20ms", "wcet": "2ms", "command": [body("probe_command"), fault, "10"]})
}

/// Runs for `length` beside a busy process and cyclictest, while `meanwhile` does what it will.
fn run(site: &Site, length: u64, meanwhile: impl FnOnce()) -> Status {
    let (_neighbours, daemon) = (neighbours(), site.spawn(&format!("{length}ns")));
    meanwhile();
    let status = daemon.finish();
    HEALTHY.iter().for_each(|name| site.assert_on_time(name, length));
    assert_eq!((status.alarms.late, status.stalls), (0, 0), "{}", site.log());
    status
}

fn stale_jobs(site: &Site) -> Vec<i64> {
    let steps = site.account("actuator").steps;
    steps.iter().filter(|step| step.inputs[0].stale).map(|step| step.job).collect()
}

#[test]
fn a_job_one_percent_over_its_wcet_is_counted_and_loses_no_period() {
    let site = site(library(json!({"burn": 2_020_000})), json!([]));
    let status = run(&site, 400 * MS, || {});
    site.assert_on_time("suspect", 400 * MS);
    assert_eq!((task(&status, "suspect").overruns, site.assert_data_flow().1), (20, 0));
}

#[test]
fn a_job_that_overruns_or_sleeps_within_the_slack_is_waited_for() {
    for fault in ["burn", "sleep"] {
        let site = site(library(json!({"fault": fault, "fault-time": 4 * MS})), json!([]));
        run(&site, 400 * MS, || {});
        site.assert_on_time("suspect", 400 * MS);
        assert_eq!(site.assert_data_flow().1, 0);
    }
}

#[test]
fn a_library_that_loops_or_blocks_for_ever_leaves_its_consumer_running_on_stale_input() {
    for (fault, flooded, length) in
        [("loop", false, 2_200 * MS), ("loop", true, 600 * MS), ("block", true, 600 * MS)]
    {
        let site = site(library(json!({"fault": fault, "fault-job": 10, "burn": MS})), json!([]));
        let status = run(&site, length, || assert!(!flooded || load::flood(&site, length) > 0));
        let (suspect, jobs) = (task(&status, "suspect"), length / (20 * MS));
        assert_eq!(
            (suspect.overruns, suspect.miss_causes.overrun, suspect.skipped),
            (1, 1, jobs - 11)
        );
        assert_eq!(stale_jobs(&site), Vec::from_iter(10..jobs as i64));
        assert_eq!(
            site.account("suspect").stops,
            [1],
            "its stop hook is told that it was abandoned"
        );
    }
}

#[test]
fn a_command_that_loops_or_blocks_even_between_steps_is_contained() {
    for fault in ["loop", "block", "linger"] {
        let site = site(command(fault), json!([]));
        run(&site, 600 * MS, || assert!(load::flood(&site, 600 * MS) > 0));
        assert!(stale_jobs(&site).ends_with(&Vec::from_iter(11..30)), "{fault}");
    }
}

#[test]
fn a_task_that_overruns_every_job_does_not_trip_the_kernels_throttle() {
    let site = site(library(json!({"fault": "burn", "fault-time": 11 * MS})), json!([]));
    assert!(task(&run(&site, 2_200 * MS, || {}), "suspect").overruns > 20);
}

#[test]
fn a_crashed_command_is_restarted_and_delivers_again() {
    let site = site(command("crash"), json!([]));
    assert_eq!(task(&run(&site, 1_200 * MS, || {}), "suspect").crashes, 1);
    site.assert_logged("\"suspect\" was killed by SIGSEGV");
    let stale = stale_jobs(&site);
    assert!(stale[0] == 10 && stale.len() < 40, "{stale:?}");
}

#[test]
fn skip_loses_the_releases_that_a_long_job_covers_and_catch_up_runs_them() {
    let lost = |policy: &str, nap: u64| {
        let params = json!({"burn": 100_000, "fault": "sleep", "fault-time": nap, "fault-job": 10});
        let mut suspect = library(params);
        suspect["on-overrun"] = policy.into();
        let site = site(suspect, json!([]));
        let skipped = task(&run(&site, 800 * MS, || {}), "suspect").skipped;
        let ran = site.account("suspect").jobs();
        let lost: Vec<_> = (0..40).filter(|job| !ran.contains(job)).collect();
        assert!(ran.is_sorted() && lost.len() as u64 == skipped, "{ran:?}");
        lost
    };
    assert_eq!(lost("skip", 90 * MS)[..4], [11, 12, 13, 14]);
    assert!(lost("catch-up", 90 * MS).is_empty());
    assert_eq!(lost("catch-up", 290 * MS)[0], 19, "catching up is bounded");
}

#[test]
fn the_first_task_of_a_set_can_hang_without_taking_the_sets_timer_with_it() {
    let first =
        probe::faulty("first", "10ms", "1ms", &[], json!({"fault": "block", "fault-job": 3}));
    let rest = [
        probe::task("second", "10ms", "1ms", &["first"]),
        probe::task("third", "20ms", "1ms", &[]),
    ];
    let site = Site::new(json!({"tasks": [first, rest[0], rest[1]]}));
    site.spawn("300ms").finish();
    ["second", "third"].iter().for_each(|name| site.assert_on_time(name, 300 * MS));
}

#[test]
fn a_set_that_hangs_on_its_one_thread_with_no_spare_costs_other_sets_nothing() {
    let stuck =
        probe::faulty("stuck", "10ms", "1ms", &[], json!({"fault": "loop", "fault-job": 3}));
    let rest =
        [probe::task("mate", "10ms", "1ms", &[]), probe::task("other", "20ms", "8ms", &["mate"])];
    let site = Site::new(
        json!({"threads": "per-set", "spare-threads": 0, "tasks": [stuck, rest[0], rest[1]]}),
    );
    assert_eq!(task(&site.spawn("300ms").finish(), "mate").skipped, 27);
    site.assert_on_time("other", 300 * MS);
}

#[test]
fn an_alarm_that_never_returns_is_cut_off_and_those_behind_it_keep_their_promise_or_are_told() {
    for fault in ["loop", "block"] {
        let alarms = json!([
            probe::alarm("bad", "5ms", json!({"fault": fault})),
            probe::alarm("good", "5ms", json!({}))
        ]);
        let site = site(library(json!({})), alarms);
        let request =
            |name| json!({"op": "submit", "name": name, "deadline_ns": 200 * MS, "wait": true});
        run(&site, 600 * MS, || {
            let mut clients = [(); 3].map(|()| site.connect());
            let mut light = LightClient::connect(&site);
            for (index, name) in ["bad", "bad", "good"].into_iter().enumerate() {
                light.sleep_until(200 * MS + index as u64 * 2 * MS);
                clients[index].send(format!("{}\n", request(name)));
            }
            let outcomes = clients.map(|mut client| client.reply().unwrap()["outcome"].clone());
            assert_eq!(
                outcomes,
                [Outcome::Overrun, Outcome::Cancelled, Outcome::Completed].map(|o| json!(o))
            );
            assert_eq!(
                light.client.submit(json!({"name": "bad"})).reason,
                Some(Reason::HandlerUnavailable)
            );
        });
        let good = &site.account("good").steps[0];
        assert!(good.end.is_some_and(|end| end <= good.deadline));
    }
}

#[test]
fn after_a_stall_the_lost_releases_are_skipped_and_blamed_on_the_host() {
    let site = site(library(json!({})), json!([]));
    let daemon = site.spawn("800ms");
    // Aimed at a real-time thread, a stop does not wait for the core to be idle.
    let sensor = Pid::from_raw(task(&daemon.status(), "sensor").tid);
    let light = LightClient::connect(&site);
    for (at, signal) in [(201 * MS, Signal::SIGSTOP), (333 * MS, Signal::SIGCONT)] {
        light.sleep_until(at);
        kill(sensor, signal).unwrap();
    }
    light.sleep_until(600 * MS);
    drop(light);
    let events = site.connect().last_miss().events;
    let status = daemon.finish();
    assert!(
        events
            .iter()
            .any(|e| matches!(e.kind, EventKind::Miss { cause: MissCause::LateWakeup, .. }))
    );
    for task in &status.tasks {
        assert_eq!(task.miss_causes.late_wakeup, task.deadline_misses, "{task:?}");
        assert_eq!(task.jobs + task.skipped, 800 * MS / task.period_ns.0, "{task:?}");
        let steps = site.account(&task.name).steps;
        let late = steps
            .iter()
            .filter(|step| (step.deadline..step.start).contains(&(333 * MS as i64)))
            .count();
        assert!(late <= 1, "{} ran jobs whose deadlines had passed in the stall", task.name);
        assert!(
            steps
                .iter()
                .all(|step| step.release < 400 * MS as i64 || step.end < Some(step.deadline))
        );
    }
    assert_eq!(task(&status, "sensor").skipped, 25);
    site.assert_data_flow();
}
