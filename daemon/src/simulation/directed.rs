//! Trials that the generator makes too rarely. Each fails without one rule.

use rtsched_core::file::parse;
use rtsched_core::scheduler::Ask;
use rtsched_core::{Nanos, Plan};
use rtsched_trial::{CYCLICTEST, Kind, MS, Request, Script, Trial, US};
use serde_json::{Value, json};

use super::{judged, rig, run};

fn assert_holds(file: Value, length: u64, cyclictest: bool, seed: usize) {
    let trial = Trial { file, length, cyclictest, ..Trial::default() };
    let findings = judged(&trial, seed as u64, &rig(1, true), false).findings;
    assert!(findings.is_empty(), "{trial}{findings:#?}");
}

fn task(name: &str, period: u64, wcet: u64) -> Value {
    json!({"name": name, "period": format!("{period}ns"), "wcet": format!("{wcet}ns")})
}

/// The params of a step that takes its `wcet`, and then an `excess` less the room for interrupts.
fn overrunning(wcet: u64, excess: u64) -> Value {
    json!({"burn": wcet - 30 * US, "fault": "burn", "fault-time": excess})
}

#[test]
fn a_task_that_always_ends_just_before_its_check_costs_a_slower_one_nothing() {
    let rig = rig(1, true);
    for (kind, slow_wcet) in [(Kind::Library, 29_600 * US), (Kind::Command, 23_700 * US)] {
        for (seed, excess) in (30..220).step_by(2).enumerate() {
            let (fast, mut slow) = (task("fast", MS, 150 * US), task("slow", 50 * MS, slow_wcet));
            slow["deadline"] = "40ms".into();
            let tasks = [
                rig.probed(fast, overrunning(150 * US, excess * US), kind),
                rig.probed(slow, json!({"burn": slow_wcet - 30 * US}), Kind::Library),
            ];
            assert_holds(json!({"tasks": tasks}), 50 * MS, true, seed);
        }
    }
}

#[test]
fn a_task_that_always_overruns_leaves_the_kernel_its_share() {
    for (period, wcet, cyclictest) in [(MS, 838 * US, false), (3 * MS, 2_634 * US, true)] {
        for (seed, excess) in (30..300).step_by(6).enumerate() {
            let (full, params) = (task("full", period, wcet), overrunning(wcet, excess * US));
            let tasks = [rig(1, true).probed(full, params, Kind::Library)];
            assert_holds(json!({"tasks": tasks}), 1_100 * MS, cyclictest, seed);
        }
    }
}

#[test]
fn a_task_that_hangs_and_hurts_nobody_else_is_still_noticed() {
    for (seed, period) in [250 * US, 700 * US, 5 * MS].into_iter().enumerate() {
        let params = json!({"burn": 10 * US, "fault": "loop", "fault-job": 3});
        let lone = rig(1, true).probed(task("lone", period, 50 * US), params, Kind::Library);
        assert_holds(json!({"tasks": [lone]}), 50 * MS, false, seed);
    }
}

#[test]
fn a_stall_has_no_step_cut_off_by_a_thread_that_was_preempted_with_the_lock() {
    let rig = rig(1, true);
    let tasks = ["first", "second"].map(|name| {
        rig.probed(task(name, 500 * US, 150 * US), json!({"burn": 100 * US}), Kind::Library)
    });
    let load = Ask { wcet: Nanos::micros(50), deadline: Some(Nanos::millis(30)) };
    let stalls = Vec::from_iter((1..100).map(|it| it * 10 * MS + 30 * US..it * 10 * MS + 900 * US));
    for seed in 0..16 {
        let (file, stalls) = (json!({"tasks": tasks}), stalls.clone());
        let (requests, pause) = (vec![Request::Load(load)], 0..=300 * US);
        let clients = vec![Script { requests, pause, real_time: false, seed }];
        let trial = Trial { file, length: 1_000 * MS, clients, stalls, ..Trial::default() };
        let report = run::run(&rig, &trial, &trial.task_set(), seed, false).report.unwrap();
        assert!(report.tasks.iter().all(|task| task.overruns == 0), "seed {seed}: {report:#?}");
    }
}

/// The `file` with the longest wcet with which it bears a cyclictest.
fn fullest(file: impl Fn(u64) -> Value) -> Value {
    let bears = |&wcet: &u64| {
        let plan = parse(file(wcet).to_string().as_bytes()).ok().and_then(|it| Plan::new(&it).ok());
        plan.is_some_and(|plan| plan.fits() && plan.latency_tolerance() >= CYCLICTEST)
    };
    let wcets = Vec::from_iter((100..100_000).map(|wcet| wcet * US));
    file(wcets[wcets.partition_point(bears) - 1])
}

/// One that takes all that it may, with this `deadline`.
fn busy(name: &str, period: u64, wcet: u64, deadline: u64) -> Value {
    let mut task = rig(1, true).probed(
        task(name, period, wcet),
        json!({"burn": wcet - 4 * US}),
        Kind::Library,
    );
    task["deadline"] = format!("{deadline}ns").into();
    task
}

#[test]
fn a_hang_on_each_of_many_threads_at_once_costs_the_set_below_them_nothing() {
    let member = |index: u64| {
        let mut task = busy(&format!("t{index}"), 50 * MS, 40 * US, 20 * MS + index / 8 * MS);
        if index % 8 == 1 {
            task["params"]["fault"] = "loop".into();
        }
        task
    };
    let file = fullest(|wcet| {
        let tasks = (0..64).map(member).chain([busy("last", 50 * MS, wcet, 30 * MS)]);
        json!({"threads": "per-set", "spare-threads": 8, "tasks": Vec::from_iter(tasks)})
    });
    (0..16).for_each(|seed| assert_holds(file.clone(), 50 * MS, true, seed));
}

#[test]
fn steps_that_are_each_preempted_near_their_end_cost_no_check_that_is_not_paid_for() {
    for (seed, wcet) in (100..400).step_by(15).enumerate() {
        let file = fullest(|last| {
            let slow = (0..60).map(|it| busy(&format!("t{it}"), 200 * MS, wcet * US, 150 * MS));
            let ends = [busy("fast", MS, 600 * US, MS), busy("last", 200 * MS, last, 150 * MS)];
            json!({"headroom": "0%", "tasks": Vec::from_iter(slow.chain(ends))})
        });
        assert_holds(file, 200 * MS, false, seed);
    }
}

#[test]
fn the_longer_passes_over_eighty_sets_cost_the_last_of_them_nothing() {
    let file = fullest(|wcet| {
        let sets = (0..80)
            .map(|it| busy(&format!("t{it}"), 100 * MS, 50 * US, (20 + it / 2) * MS + it * US));
        let tasks = sets.chain([busy("last", 100 * MS, wcet, 62 * MS)]);
        json!({"tasks": Vec::from_iter(tasks)})
    });
    (0..16).for_each(|seed| assert_holds(file.clone(), 100 * MS, true, seed));
}
