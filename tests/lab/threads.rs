//! The threads and memory that a real-time daemon has, and the sets that it can run.

use std::fs::read_to_string;

use serde_json::{Value, json};

use crate::harness::{MS, Site, config, core, probe, task};
use crate::{assert_promise_kept, load};

/// A thread's policy and real-time priority.
fn scheduling(tid: i32) -> (i32, i32) {
    let stat = read_to_string(format!("/proc/{tid}/task/{tid}/stat")).unwrap();
    let field = |number: usize| {
        stat.rsplit(") ").next().unwrap().split(' ').nth(number - 3).unwrap().parse().unwrap()
    };
    (field(41), field(40))
}

fn locked_mebibytes(pid: u32) -> f64 {
    let status = read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmLck")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

#[test]
fn each_task_has_a_fifo_thread_of_its_name_in_priority_order_and_memory_is_locked() {
    let site = Site::new(config("paper"));
    let daemon = site.start();
    let status =
        daemon.wait_until("every task", |status| status.tasks.iter().all(|it| it.jobs > 0));
    for (task, priority) in status.tasks.iter().zip((0..=87).rev()) {
        assert_eq!(scheduling(task.tid), (libc::SCHED_FIFO, priority));
        assert_eq!(read_to_string(format!("/proc/{}/comm", task.tid)).unwrap().trim(), task.name);
    }
    assert!(locked_mebibytes(status.pid) >= 1.0);
    assert_promise_kept(&site, &daemon.stop());
}

#[test]
fn a_second_daemon_on_the_core_is_refused() {
    let (first, second) = (Site::new(config("rosace")), Site::new(config("rosace")));
    let daemon = first.start();
    second.spawn("1s").exits(3);
    second.assert_logged(&format!("another rtschedd is running on CPU {}", core()));
    assert_promise_kept(&first, &daemon.stop());
}

#[test]
fn arducopter_misses_nothing_under_a_flood() {
    let site = Site::new(config("arducopter"));
    let (_neighbours, daemon) = (load::neighbours(), site.spawn("2s"));
    assert!(load::flood(&site, 2_000 * MS) > 10);
    assert_promise_kept(&site, &daemon.finish());
}

#[test]
fn a_thousand_tasks_run_on_a_thread_a_set() {
    let entry = |n: u64| json!({"name": format!("t{n}"), "period": format!("{}ms", 50 << (n % 8).min(5)), "wcet": "10us"});
    let site = Site::new(json!({"tasks": (0..1_000).map(entry).collect::<Vec<Value>>()}));
    let status = site.spawn("1.6s").finish();
    assert_promise_kept(&site, &status);
    assert!(status.tasks.iter().all(|task| task.jobs == 1_600 * MS / task.period_ns.0));
    assert_eq!(task(&status, "t0").tid, task(&status, "t8").tid);
}

#[test]
fn wake_ahead_takes_the_wake_up_out_of_a_start_and_starts_no_job_before_its_release() {
    let tasks =
        [probe::task("fast", "1ms", "100us", &[]), probe::task("other", "1.5ms", "100us", &[])];
    let [with, without] = ["60us", "0us"].map(|ahead| {
        let site = Site::new(json!({"wake-ahead": ahead, "tasks": tasks}));
        let status = site.spawn("150ms").finish();
        ["fast", "other"].iter().for_each(|name| site.assert_on_time(name, 150 * MS));
        task(&status, "fast").latency_ns.p50.unwrap()
    });
    assert!(with * 2 < without, "{with} and {without}");
}

#[test]
fn a_task_can_raise_an_alarm_from_every_step() {
    let raiser = probe::faulty("raiser", "10ms", "1ms", &[], json!({"raise": "brake", "burn": 0}));
    let site =
        Site::new(json!({"tasks": [raiser], "alarms": [probe::alarm("brake", "1ms", json!({}))]}));
    let status = site.spawn("300ms").finish();
    assert_promise_kept(&site, &status);
    assert_eq!((status.alarms.completed, site.account("brake").steps.len()), (30, 30));
}
