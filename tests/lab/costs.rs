//! What a step costs, beside what it is charged.

use std::fs;
use std::time::Duration;

use rtsched_core::model::Traffic;
use rtsched_core::{Machine, Nanos, Plan};
use serde_json::{Value, json};

use crate::harness::tolerance::covers_the_lab;
use crate::harness::{MS, Site, US, probe, program, task};
use crate::{assert_promise_kept, load};

/// A chain of so many functions at 1 kHz that do nothing.
fn functions(count: usize, wcet: &str) -> Vec<Value> {
    let function = |index: usize| {
        let inputs = Vec::from_iter(index.checked_sub(1).map(|before| format!("f{before}")));
        let library = probe::body("libempty.so");
        json!({"name": format!("f{index}"), "period": "1ms", "wcet": wcet, "inputs": inputs, "library": library, "stack": "64KiB"})
    };
    (0..count).map(function).collect()
}

#[test]
fn forty_functions_at_a_kilohertz_keep_the_promise_under_a_flood_and_take_what_they_are_charged() {
    let site = Site::new(json!({"threads": "per-set", "tasks": functions(40, "3us")}));
    let flooded = || {
        let daemon = site.spawn("600ms");
        assert!(load::flood(&site, 500 * MS) > 0);
        let status = daemon.finish();
        assert_promise_kept(&site, &status);
        status
    };
    let [_busy, cyclictest] = load::neighbours();
    flooded();
    // It has the chain's period, so if it wakes within the chain its time is in every sample.
    drop(cyclictest);
    let status = flooded();
    let start = |index: usize| status.tasks[index].latency_ns.p50.unwrap();
    assert!(start(39) - start(0) < Machine::default().call_overhead() * 39, "{status:?}");
}

#[test]
fn a_sets_thread_makes_as_many_system_calls_for_forty_long_steps_as_for_two() {
    let calls = |count: usize| {
        let task = |index| json!({"name": format!("t{index}"), "period": "5ms", "wcet": "30us"});
        let site =
            Site::new(json!({"threads": "per-set", "tasks": Vec::from_iter((0..count).map(task))}));
        let daemon = site.start();
        let worker = daemon.wait_until("jobs", |it| it.tasks[0].jobs > 2).tasks[0].tid;
        let filter = format!("common_pid == {worker}");
        let trace =
            load::kernel_trace("raw_syscalls/sys_enter", &filter, Duration::from_millis(100));
        daemon.stop();
        trace.matches("sys_enter").count()
    };
    let (few, many) = (calls(2), calls(40));
    // On one CPU, a step that the kernel's own threads preempt is followed by a reading.
    assert!(few >= 20 && many < few + 20, "{few} and {many} in 20 releases");
}

#[test]
fn functions_that_hang_one_after_another_cost_the_rest_of_a_full_set_no_job() {
    let mut tasks =
        Vec::from_iter((0..12).map(|index| probe::task(&format!("t{index}"), "2ms", "1ms", &[])));
    for (index, fault, job) in
        [(0, "block", 20), (5, "loop", 40), (11, "block", 60), (6, "block", 80)]
    {
        tasks[index] = probe::faulty(
            &format!("t{index}"),
            "2ms",
            "1ms",
            &[],
            json!({"fault": fault, "fault-job": job}),
        );
    }
    let site = |wcet: u64| {
        let mut tasks = tasks.clone();
        for task in &mut tasks {
            (task["wcet"], task["params"]["burn"]) =
                (format!("{wcet}us").into(), (wcet * US - probe::interrupt_room()).into());
        }
        Site::new(json!({"threads": "per-set", "tasks": tasks}))
    };
    let fits = |site: &Site| covers_the_lab(&Plan::new(&site.task_set()).unwrap());
    let site = (61..150).rev().map(site).find(fits).unwrap();
    let status = site.spawn("200ms").finish();
    for index in [1, 2, 3, 4, 7, 8, 9, 10] {
        site.assert_on_time(&format!("t{index}"), 200 * MS);
    }
    assert_eq!([0, 5, 11, 6].map(|index| status.tasks[index].jobs), [20, 40, 60, 80]);
}

#[test]
fn status_shows_when_a_commands_own_code_began_and_its_step_takes_what_it_is_charged() {
    let entry = json!({"name": "node", "period": "2ms", "wcet": "100us"});
    let tasks = [
        probe::probed_command(entry, json!({"burn": 0})),
        probe::task("next", "2ms", "100us", &[]),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    let status = site.spawn("200ms").finish();
    let median = |name: &str, of: fn(&rtsched_trial::account::Step) -> i64| {
        let mut times = Vec::from_iter(site.account(name).steps.iter().map(of));
        times.sort_unstable();
        Nanos(times[times.len() / 2] as u64)
    };
    let (shown, seen) =
        (task(&status, "node").latency_ns.p50.unwrap(), median("node", |it| it.start - it.release));
    assert!((0.85..1.15).contains(&shown.ratio(seen)), "it shows {shown}, and is {seen}");
    let around = median("next", |it| it.start - it.release)
        - median("node", |it| it.end.unwrap() - it.start);
    println!("it shows {shown}, and is {seen}; the step costs {around}");
    assert!(around < Machine::default().job_overhead + Machine::default().command_overhead());
}

#[test]
fn data_of_any_size_passes_through_a_commands_socket_in_the_time_that_it_is_charged() {
    let mut too_slow = Vec::new();
    for size in [8, 256, 1 << 10, 2 << 10, 4 << 10, 8 << 10, 16 << 10, 64 << 10] {
        let entry = json!({"name": "node", "period": "5ms", "wcet": "100us"});
        let node = probe::probed_command(entry, json!({"burn": 0, "size": size}));
        let site = Site::new(json!({"tasks": [node]}));
        let daemon = site.start();
        let step = |jobs| daemon.wait_until("jobs", |it| it.tasks[0].jobs > jobs).tasks.remove(0);
        let whole = (2..10).filter_map(|jobs| step(jobs * 2).last_execution_ns).min().unwrap();
        daemon.stop();
        let body = site.account("node").steps.iter().map(|step| step.cpu).min().unwrap();
        let traffic = Traffic { through_socket: size, ..Traffic::default() };
        let plan = Plan::new(&site.task_set()).unwrap().with_traffic(&[traffic]).unwrap();
        let (cost, items) = (whole - Nanos(body as u64), plan.tasks()[0].items);
        println!("{size} bytes take {cost} of {}", items.round_trip + items.socket);
        too_slow.extend((cost > items.round_trip + items.socket).then_some(size));
    }
    assert!(too_slow.is_empty(), "{too_slow:?}");
}

#[test]
fn a_set_that_is_full_by_the_figures_that_doctor_saves_keeps_the_promise() {
    let site = Site::new("");
    let mut doctor = program("rtsched-ctl");
    let said = doctor
        .args(["doctor", "--duration", "1s", "--save"])
        .arg(site.path("board.yaml"))
        .output()
        .unwrap();
    let board = fs::read_to_string(site.path("board.yaml")).unwrap_or_else(|_| panic!("{said:?}"));
    println!("{board}");
    let fits = |wcet: &u64| {
        let mut tasks = functions(8, "3us");
        tasks.push(probe::task("full", "1ms", &format!("{wcet}us"), &["f7"]));
        let file = json!({"machine": "board.yaml", "threads": "per-set", "tasks": tasks});
        fs::write(site.path("tasks.yaml"), file.to_string()).unwrap();
        let set = rtsched_host::read_task_file(&site.path("tasks.yaml")).unwrap();
        assert!(set.machine.job_overhead < Machine::default().job_overhead * 2);
        covers_the_lab(&Plan::new(&set).unwrap())
    };
    let wcets = Vec::from_iter(100..1_000);
    assert!(fits(&wcets[wcets.partition_point(fits) - 1]));
    assert_promise_kept(&site, &site.spawn("300ms").finish());
    site.assert_logged("the costs in board.yaml were measured on CPU");
}

#[test]
fn copying_a_frame_takes_what_it_is_charged_and_holds_up_no_faster_task() {
    let camera = probe::faulty("camera", "50ms", "100us", &[], json!({"size": 16 << 20}));
    let tasks = [
        probe::task("servo", "1ms", "400us", &[]),
        camera,
        probe::task("viewer", "50ms", "100us", &["camera"]),
    ];
    let site = Site::new(json!({"tasks": tasks}));
    let status = site.spawn("150ms").finish();
    assert_promise_kept(&site, &status);
    assert!(site.report().tasks[1].max_blocked_ns.unwrap().0 < 100 * US, "the copy is no wait");
    assert_eq!((site.assert_data_flow(), task(&status, "camera").overruns), ((3, 0), 0));
}
