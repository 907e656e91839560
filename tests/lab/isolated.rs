//! Libraries in processes of their own.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtsched_core::Plan;
use serde_json::{Value, json};

use crate::harness::probe::{self, probed_isolated};
use crate::harness::{MS, Site, US, eventually, task};
use crate::linux::status_field;
use crate::{assert_promise_kept, load};

fn isolated(name: &str, wcet: &str, params: Value) -> Value {
    probed_isolated(json!({"name": name, "period": "2ms", "wcet": wcet}), params)
}

/// It is below the others, and leaves them little slack.
fn bus() -> Value {
    probe::task("bus", "2ms", "700us", &[])
}

#[test]
fn a_crash_a_hang_or_a_wild_write_costs_no_other_task_a_job() {
    for fault in ["crash", "loop", "block", "scribble"] {
        let params =
            json!({"fault": fault, "fault-job": 20, "fault-every": 31, "fault-time": 5 * MS});
        let site = Site::new(json!({"tasks": [isolated("arm", "300us", params), bus()]}));
        let (_neighbours, daemon) = (load::neighbours(), site.spawn("600ms"));
        let status = daemon.finish();
        site.assert_on_time("bus", 600 * MS);
        assert!(task(&status, "arm").crashes + task(&status, "arm").overruns > 0, "{fault}");
    }
}

/// Its memory takes milliseconds to free, and it has a real-time priority.
#[test]
fn nor_does_one_that_is_killed_between_its_steps() {
    let arm = json!({"name": "arm", "period": "100ms", "deadline": "1ms", "wcet": "100us"});
    let mut arm = probed_isolated(arm, json!({}));
    arm["stack"] = "32MiB".into();
    let site = Site::new(json!({"tasks": [arm, bus()]}));
    let daemon = site.start();
    for life in 1..=2 {
        let jobs = task(&daemon.status(), "arm").jobs;
        let status = daemon.wait_until("its job", |status| task(status, "arm").jobs > jobs);
        let pid = Pid::from_raw(task(&status, "arm").pid.unwrap());
        assert_eq!(crate::linux::policy(pid), libc::SCHED_FIFO);
        kill(pid, Signal::SIGKILL).unwrap();
        eventually("a restart", || (site.log().matches("again").count() == life).then_some(()));
    }
    let status = daemon.stop();
    site.assert_on_time("bus", status.now_ns.0);
    assert_eq!((task(&status, "arm").crashes, task(&status, "arm").overruns), (2, 0));
}

#[test]
fn a_step_takes_what_it_is_charged_has_no_page_fault_and_its_process_adds_under_2_mib() {
    let site = Site::new(json!({"tasks": [isolated("arm", "100us", json!({"burn": 0}))]}));
    let daemon = site.start();
    let step = |jobs| daemon.wait_until("jobs", |it| it.tasks[0].jobs > jobs).tasks.remove(0);
    let whole = (2..10).filter_map(|jobs| step(jobs * 3).last_execution_ns).min().unwrap();
    let arm = step(30);
    let kib = |key| -> u64 {
        let field = status_field(Pid::from_raw(arm.pid.unwrap()), key).unwrap();
        field.split_whitespace().next().unwrap().parse().unwrap()
    };
    // Its program and the C library are the daemon's too. The probe has 512 KiB of stack.
    let own = kib("RssAnon") + kib("VmPTE") - 512;
    println!("it adds {own} KiB");
    assert!(own < 2_048 && kib("VmLck") > 0 && arm.page_faults == 0, "{arm:?}");
    assert_promise_kept(&site, &daemon.stop());
    let body = site.account("arm").steps.iter().map(|step| step.cpu).min().unwrap();
    let (cost, plan) = (whole.0 - body as u64, Plan::new(&site.task_set()).unwrap());
    println!("its round trip takes {cost} ns");
    assert!(cost <= plan.tasks()[0].items.round_trip.0);
}

#[test]
fn an_isolated_stop_button_keeps_its_promises_and_is_back_after_a_crash() {
    let stop = json!({"name": "stop", "wcet": "100us", "min-interval": "3ms", "deadline": "700us"});
    let params = json!({"burn": 25 * US, "device": "line", "fault": "crash", "fault-job": 5});
    let site = Site::new(json!({"tasks": [bus()], "alarms": [probed_isolated(stop, params)]}));
    let mut line = site.device("line");
    let daemon = site.start();
    while site.account("stop").steps.len() < 20 {
        line.fire();
        sleep(Duration::from_millis(10));
    }
    let status = daemon.stop();
    assert_promise_kept(&site, &status);
    site.assert_logged("stop: error: SIGSEGV in job 5");
    site.assert_logged("\"stop\" is running again");
}
