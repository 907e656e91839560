//! Small sets that each lean on one rule in the account of time.

use rtsched_trial::judge::Totals;
use rtsched_trial::{Script, Trial};
use serde_json::{Value, json};

use crate::harness::probe::{self, interrupt_room};
use crate::harness::{MS, Site, US, extent};
use crate::trial;

/// Unless `params` say otherwise, it takes as much of its wcet as interrupts allow.
fn body(mut entry: Value, wcet: u64, mut params: Value) -> Value {
    entry["wcet"] = format!("{wcet}ns").into();
    if params.get("burn").is_none() {
        params["burn"] = wcet.saturating_sub(interrupt_room()).into();
    }
    probe::probed(entry, params)
}

fn task(name: &str, period: u64, wcet: u64, params: Value) -> Value {
    body(json!({"name": name, "period": format!("{period}ns")}), wcet, params)
}

fn consumer(name: &str, period: u64, wcet: u64, inputs: &[&str], params: Value) -> Value {
    let mut task = task(name, period, wcet, params);
    task["inputs"] = inputs.into();
    task
}

fn alarm(name: &str, wcet: u64, deadline: u64, params: Value) -> Value {
    body(json!({"name": name, "deadline": format!("{deadline}ns")}), wcet, params)
}

#[track_caller]
fn assert_holds(file: Value, length: u64, client: Option<Script>) -> Totals {
    let trial = Trial { file, length, clients: Vec::from_iter(client), ..Trial::default() };
    let site = Site::new(&trial.file);
    let judgement = trial::hold(&trial, &site);
    println!("{}", judgement.totals);
    assert!(judgement.findings.is_empty(), "{}\n{}", judgement.findings.join("\n"), site.log());
    judgement.totals
}

#[test]
fn a_task_that_sleeps_and_then_works_does_not_make_the_next_one_late() {
    let fault =
        json!({"fault": "sleep-first", "fault-time": 5_500 * US, "fault-job": 1, "fault-every": 5});
    let tasks = [task("sleeper", 10 * MS, 3 * MS, fault), task("next", 10 * MS, 3 * MS, json!({}))];
    assert_eq!(assert_holds(json!({"tasks": tasks}), 100 * MS, None).faults, 2);
}

#[test]
fn small_overruns_in_every_job_do_not_add_up_to_a_slower_tasks_miss() {
    let tasks = [
        task("fast", MS, 200 * US, json!({"fault": "burn", "fault-time": 200 * US})),
        task("slow", 50 * MS, 30 * MS, json!({})),
    ];
    assert!(assert_holds(json!({"tasks": tasks}), 300 * MS, None).faults > 0);
}

#[test]
fn three_tasks_that_block_at_once_cost_a_fourth_nothing() {
    let fault = json!({"fault": "sleep-first", "fault-time": 20 * MS, "fault-job": 1, "fault-every": 5, "burn": 0});
    let mut tasks =
        ["a", "b", "c"].map(|name| task(name, 10 * MS, 500 * US, fault.clone())).to_vec();
    tasks.push(task("healthy", 10 * MS, 500 * US, json!({})));
    assert_eq!(assert_holds(json!({"tasks": tasks}), 100 * MS, None).faults, 6);
}

#[test]
fn a_job_that_sleeps_within_its_wcet_is_not_charged_for_the_spin_of_a_task_above() {
    let tasks = [
        task("fast", 2 * MS, 100 * US, json!({})),
        task(
            "io",
            50 * MS,
            30 * MS,
            json!({"sleep": 200 * US, "sleep-at": 950, "raise": "long", "raise-at": -1, "raise-code": 0}),
        ),
        consumer("reader", 50 * MS, 500 * US, &["io"], json!({})),
    ];
    let alarms = [alarm("long", 12 * MS, 5_000 * MS, json!({}))];
    let file = json!({"wake-ahead": "200us", "tasks": tasks, "alarms": alarms});
    assert!(assert_holds(file, 400 * MS, None).alarms_run > 0);
}

#[test]
fn a_handler_that_sleeps_within_its_wcet_while_it_waits_below_the_tasks_is_not_cut_off() {
    let params = json!({"burn": 7_890 * US, "raise": "sleeper", "raise-at": -1, "raise-code": 0});
    let alarms =
        [alarm("sleeper", 2_500 * US, 3_000 * MS, json!({"sleep": 1_500 * US, "sleep-at": 0}))];
    let file = json!({"tasks": [task("busy", 10 * MS, 8 * MS, params)], "alarms": alarms});
    assert!(assert_holds(file, 1_500 * MS, None).alarms_run > 0);
}

#[test]
fn alarms_never_make_a_job_within_its_wcet_count_as_an_overrun_that_stops_the_daemon() {
    let mut tasks = ["first", "second"].map(|name| task(name, MS, 150 * US, json!({})));
    tasks.iter_mut().for_each(|task| task["on-overrun"] = "stop".into());
    let file = json!({"tasks": tasks, "alarms": [alarm("work", 3 * MS, 500 * MS, json!({}))]});
    let client = Script::ordinary(&["work"], 5 * MS..=15 * MS);
    assert!(assert_holds(file, 300 * MS, Some(client)).alarms_run > 0);
}

#[test]
fn polling_the_status_costs_a_full_core_no_deadline() {
    let wcet = extent(620, 820) * US;
    let tasks = [task("servo", MS, wcet, json!({"burn": wcet - 45 * US}))];
    let client = Script::ordinary(&[], 1_500 * US..=4_500 * US);
    assert_holds(json!({"tasks": tasks}), 1_000 * MS, Some(client));
}

#[test]
fn handing_a_large_output_to_two_consumers_does_not_hold_up_a_faster_task() {
    let tasks = [
        task("fast", MS, extent(620, 700) * US, json!({})),
        task("camera", 20 * MS, 200 * US, json!({"size": 65_536})),
        consumer("left", 20 * MS, 100 * US, &["camera"], json!({})),
        consumer("right", 20 * MS, 100 * US, &["camera"], json!({})),
    ];
    assert_holds(json!({"tasks": tasks}), 100 * MS, None);
}

#[test]
fn six_large_outputs_into_one_short_task_cause_no_miss_and_no_overrun() {
    let cameras = ["camera1", "camera2", "camera3", "camera4", "camera5", "camera6"];
    let brief = 20 * US + probe::turns(3);
    let camera = |name| task(name, 10 * MS, brief, json!({"burn": 0, "size": 65_536}));
    let mut tasks = cameras.map(camera).to_vec();
    tasks.push(consumer("fuse", 10 * MS, brief, &cameras, json!({"burn": 0})));
    tasks.push(task("control", 10 * MS, 7 * MS, json!({})));
    assert_eq!(assert_holds(json!({"tasks": tasks}), 1_000 * MS, None).overruns, 0);
}

#[test]
fn an_alarm_that_fits_in_idle_time_is_accepted_beside_a_servo_task_and_ends_in_time() {
    let alarms = [alarm("estop", 50 * US, 1_000 * MS, json!({}))];
    let file =
        json!({"tasks": [task("servo", MS, extent(620, 650) * US, json!({}))], "alarms": alarms});
    let client = Script::ordinary(&["estop"], 100 * MS..=200 * MS);
    let totals = assert_holds(file, 1_600 * MS, Some(client));
    assert!(totals.alarms_rejected == 0 && totals.alarms_run >= 5, "{totals}");
}

#[test]
fn forty_periods_below_a_servo_task_cause_no_miss_and_no_overrun() {
    let slow =
        |index| task(&format!("t{index}"), 60_011 * US + 1_009 * US * index, 100 * US, json!({}));
    let mut tasks = Vec::from_iter((0..40).map(slow));
    tasks.extend([
        task("servo", 2 * MS, 500 * US, json!({})),
        task("plan", 200 * MS, 66 * MS, json!({})),
    ]);
    assert_holds(json!({"tasks": tasks}), 600 * MS, None);
}

#[test]
fn large_data_to_and_from_commands_causes_no_miss_and_no_overrun() {
    let command = |name: &str, inputs: &[&str], size: u64| {
        let entry = json!({"name": name, "period": "20ms", "wcet": "50us", "inputs": inputs});
        probe::probed_command(entry, json!({"burn": 0, "size": size}))
    };
    let cameras = ["camera1", "camera2", "camera3", "camera4"];
    let mut tasks = cameras.map(|name| command(name, &[], 65_536)).to_vec();
    tasks.extend([command("fuse", &cameras, 8), task("control", 20 * MS, 5_500 * US, json!({}))]);
    assert_eq!(assert_holds(json!({"tasks": tasks}), 400 * MS, None).jobs, 120);
}
