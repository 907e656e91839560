//! What drivers, solvers and scripts do that only SCHED_FIFO and locked memory can show.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::harness::probe::{self, body, vendor};
use crate::harness::{MS, Site, US, core, eventually};
use crate::linux::{become_real_time_user, named, policy, prepared, status_field};
use crate::{assert_promise_kept, is_isolated};

fn small(name: &str, params: Value) -> Value {
    vendor(name, params, json!({"stack": "256KiB"}))
}

#[test]
fn no_step_faults_on_heap_that_it_warmed_on_its_thread_locals_or_on_its_first_malloc() {
    for threads in ["per-task", "per-set"] {
        let tasks = [
            vendor("first", json!({"step": ["locals", "heap 100000", "frame 8000000"]}), json!({})),
            // Both hold their blocks at once, and the last start hook keeps as much again.
            small("a", json!({"start": ["heap 3000000"], "step": ["keep 3000000"], "job": 0})),
            small("b", json!({"start": ["heap 3000000"], "step": ["heap 3000000"]})),
            small("c", json!({"start": ["keep 3000000"], "step": ["locals"]})),
        ];
        let site = Site::new(json!({"threads": threads, "tasks": tasks}));
        assert_promise_kept(&site, &site.spawn("100ms").finish());
        assert_eq!(site.log().matches("5 steps with 0 page faults").count(), 4, "{}", site.log());
        assert!(site.report().tasks.iter().all(|task| task.page_faults == 0));
    }
}

#[test]
fn page_faults_and_blocked_time_are_those_that_each_task_had() {
    for threads in ["per-task", "per-set"] {
        let serial = vendor(
            "serial",
            json!({"step": ["sleep 5"]}),
            json!({"wcet": "6ms", "stack": "256KiB"}),
        );
        let tasks =
            [small("quiet", json!({})), small("faulty", json!({"step": ["fault"]})), serial];
        let site = Site::new(json!({"threads": threads, "tasks": tasks}));
        site.spawn("100ms").finish();
        let [quiet, faulty, serial] = &site.report().tasks[..] else { panic!() };
        site.assert_logged(&format!(
            "faulty: stopped after 5 steps with {} page faults",
            faulty.page_faults
        ));
        assert!(faulty.page_faults >= 5 && quiet.page_faults + serial.page_faults == 0);
        assert!((4_900 * US..5_200 * US).contains(&serial.max_blocked_ns.unwrap().0), "{serial:?}");
        assert!(
            serial.max_execution_ns.unwrap().0 < 200 * US
                && quiet.max_blocked_ns.unwrap().0 < 50 * US
        );
    }
}

#[test]
fn a_wait_past_the_wcet_is_an_overrun_that_can_stop_the_daemon() {
    let more = json!({"wcet": "1ms", "on-overrun": "stop", "stack": "256KiB"});
    let site = Site::new(json!({"tasks": [vendor("serial", json!({"step": ["sleep 5"]}), more)]}));
    site.spawn("100ms").exits(1);
    site.assert_logged("and was blocked for 4.9");
    site.assert_logged("stopping: \"serial\" overran");
}

#[test]
fn what_a_step_starts_is_ordinary_and_can_be_told_to_stop() {
    let more = json!({"period": "100ms", "wcet": "50ms", "stack": "256KiB"});
    let site = Site::new(
        json!({"tasks": [vendor("solver", json!({"step": ["thread", "spawn"], "job": 0}), more)]}),
    );
    let daemon = site.start();
    let child =
        eventually("a child", || site.log().split_once("child ")?.1.lines().next()?.parse().ok());
    let (child, helper) = (Pid::from_raw(child), named(daemon.process.pid(), "helper"));
    assert_eq!([child, helper].map(policy), [libc::SCHED_OTHER; 2]);
    assert_eq!(status_field(child, "SigBlk").unwrap(), "0".repeat(16));
    if is_isolated() {
        site.await_logged("started a thread, \"helper\", in a step");
        assert_eq!(status_field(helper, "Cpus_allowed_list").unwrap(), "0");
    }
    kill(child, Signal::SIGTERM).unwrap();
    daemon.stop();
}

#[test]
fn a_librarys_own_real_time_priorities_are_undone_or_named() {
    let tasks = [
        small("greedy", json!({"step": ["priority 99"], "job": 0})),
        small("bus", json!({"start": ["thread 95"]})),
        small("sly", json!({"step": ["level 98"], "job": 0})),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    let daemon = site.start();
    daemon.wait_until("a look at the threads", |status| status.now_ns.0 > 250 * MS);
    for (name, priority) in [("greedy", "87"), ("sly", "85")] {
        site.await_logged(&format!("the thread of \"{name}\" was given another priority"));
        let stat = fs::read_to_string(format!("/proc/{}/stat", named(daemon.process.pid(), name)));
        assert_eq!(stat.unwrap().split(' ').nth(39), Some(priority));
    }
    daemon.stop();
    assert_eq!(site.log().contains("has a real-time thread, \"helper\""), !is_isolated());
}

#[test]
fn the_process_behind_a_script_is_promoted_pinned_and_accounted_for() {
    let task = json!({"name": "wrapped", "period": "50ms", "wcet": "1ms"});
    let mut task = probe::probed_command(task, json!({"burn": 4 * MS}));
    task["command"] = json!(["sh", "-c", "$0; true", body("probe_host_command")]);
    let site = Site::new(json!({"tasks": [task, probe::task("below", "50ms", "30ms", &[])]}));
    let daemon = site.start();
    let worker = Pid::from_raw(daemon.status().tasks[0].pid.unwrap());
    assert_eq!(status_field(worker, "Name").unwrap(), "probe_host_comm");
    assert_eq!(status_field(worker, "Cpus_allowed_list").unwrap(), core().to_string());
    daemon.wait_until("jobs", |status| status.tasks[0].jobs >= 3);
    let wrapped = &daemon.stop().tasks[0];
    assert!(wrapped.overruns == wrapped.jobs && wrapped.max_execution_ns.unwrap().0 >= 4 * MS);
    let steps = site.account("wrapped").steps;
    assert!(steps[..3].iter().all(|step| step.end.unwrap() - step.release < 5 * MS as i64));
}

#[test]
fn a_fault_that_follows_a_fork_says_so() {
    let slow = json!({"period": "100ms", "wcet": "100us", "stack": "256KiB"});
    let tasks = [
        probe::task("servo", "1ms", "100us", &[]),
        vendor("io", json!({"step": ["fork", "sleep 1"], "job": 1}), slow),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    site.spawn("200ms").finish();
    site.assert_logged("the step of \"io\" called fork");
    site.assert_logged("; the cause may be a fork by the step of \"io\"");
}

#[test]
fn the_guards_do_not_count_against_a_limit_on_locked_memory() {
    let site =
        Site::new(json!({"tasks": [vendor("a", json!({"step": ["frame 8000000"]}), json!({}))]}));
    fs::set_permissions(site.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    let mut command = prepared(site.command("40ms"), || {
        become_real_time_user()?;
        Ok(setrlimit(Resource::RLIMIT_MEMLOCK, 48 << 20, 48 << 20)?)
    });
    site.spawn_with(&mut command).finish();
    site.assert_logged("2 steps with 0 page faults");
}
