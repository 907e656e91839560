//! The daemon's own threads on simulated cores, over seeded task sets.
//!
//! Each thread is a coroutine that runs the loop which it runs on Linux. Only its [calls] of the kernel
//! are simulated.
//!
//! `RTSCHED_SEEDS` chooses other seeds: a range such as `0..200000`, or one seed, whose trial and
//! timeline are then printed.

pub mod calls;
mod clients;
mod costs;
mod machine;
mod probe;
mod process;
mod run;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use rtsched_trial::judge::{Judgement, Totals, judge};
use rtsched_trial::{MS, Rig, Trial, US, generator, seeds};
use serde_json::json;

fn rig(cores: usize, has_other_cpu: bool) -> Rig {
    let (library, command) = ("probe.so".into(), "probe".into());
    Rig {
        cpus: (0..cores).collect(),
        has_other_cpu,
        is_simulated: true,
        library,
        command,
        ..Rig::default()
    }
}

/// One machine in three has a single CPU.
fn one_core(seed: u64) -> Rig {
    rig(1, !seed.is_multiple_of(3))
}

fn several_cores(seed: u64) -> Rig {
    rig([2, 2, 3, 4][seed as usize % 4], true)
}

/// The `seed` chooses the machine's costs and its load from above.
fn judged(trial: &Trial, seed: u64, rig: &Rig, in_full: bool) -> Judgement {
    if in_full {
        println!("{trial}");
    }
    let set = trial.task_set();
    let run = || judge(rig, trial, &set, &run::run(rig, trial, &set, seed, in_full));
    let panicked = |_| Judgement { findings: vec!["it panicked".into()], ..Judgement::default() };
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(panicked)
}

fn campaign(seeds: Range<u64>, rig: fn(u64) -> Rig) {
    let (count, left) = (seeds.clone().count(), Mutex::new(seeds));
    let work = || {
        let (mut totals, mut broken) = (Totals::default(), 0);
        while let Some(seed) = { left.lock().unwrap().next() } {
            let (rig, in_full) = (rig(seed), count == 1);
            let judgement = judged(&generator::trial(seed, &rig), seed, &rig, in_full);
            if !judgement.findings.is_empty() {
                println!("seed {seed} broke: {}", judgement.findings.join("\n    "));
                broken += 1;
            }
            totals += judgement.totals;
        }
        (totals, broken)
    };
    let (mut totals, mut broken) = (Totals::default(), 0);
    std::thread::scope(|scope| {
        let cpus = std::thread::available_parallelism().unwrap().get();
        for worker in Vec::from_iter((0..cpus).map(|_| scope.spawn(work))) {
            let (own, own_broken) = worker.join().unwrap();
            totals += own;
            broken += own_broken;
        }
    });
    println!("{} of {count} sets hold: {totals}", count - broken);
    assert_eq!(broken, 0, "see one in full with RTSCHED_SEEDS=N");
    let exercised = [totals.jobs, totals.faults, totals.alarms_run, totals.alarms_rejected];
    assert!(count < 100 || exercised.iter().all(|&each| each >= 5 * count), "too little happened");
}

#[test]
fn every_set_that_check_accepts_keeps_the_promise_on_one_core() {
    campaign(seeds(0..500), one_core);
}

#[test]
fn every_set_that_check_accepts_keeps_the_promise_on_several_cores() {
    campaign(seeds(0..100), several_cores);
}

#[test]
fn a_task_that_always_ends_just_before_its_check_costs_a_slower_one_nothing() {
    let rig = rig(1, true);
    for (is_command, slow_wcet) in [(false, 29_600 * US), (true, 23_700 * US)] {
        for (seed, excess) in (30..220).step_by(2).enumerate() {
            let fast = json!({"name": "fast", "period": "1ms", "wcet": "150us"});
            let faulty = json!({"burn": 120 * US, "fault": "burn", "fault-time": excess * US});
            let slow = json!({"name": "slow", "period": "50ms", "deadline": "40ms", "wcet": format!("{slow_wcet}ns")});
            let tasks = [
                rig.probed(fast, faulty, is_command),
                rig.probed(slow, json!({"burn": slow_wcet - 30 * US}), false),
            ];
            let trial = Trial {
                file: json!({"tasks": tasks}),
                length: 50 * MS,
                cyclictest: true,
                ..Trial::default()
            };
            let findings = judged(&trial, seed as u64, &rig, false).findings;
            assert!(findings.is_empty(), "{trial}{findings:#?}");
        }
    }
}

#[test]
fn a_task_that_always_overruns_leaves_the_kernel_its_share() {
    let rig = rig(1, true);
    for (period, wcet, cyclictest) in [(MS, 838 * US, false), (3 * MS, 2_634 * US, true)] {
        for (seed, excess) in (30..300).step_by(6).enumerate() {
            let task = json!({"name": "full", "period": format!("{period}ns"), "wcet": format!("{wcet}ns")});
            let faulty =
                json!({"burn": wcet - 30 * US, "fault": "burn", "fault-time": excess * US});
            let trial = Trial {
                file: json!({"tasks": [rig.probed(task, faulty, false)]}),
                length: 1_100 * MS,
                cyclictest,
                ..Trial::default()
            };
            let findings = judged(&trial, seed as u64, &rig, false).findings;
            assert!(findings.is_empty(), "{trial}{findings:#?}");
        }
    }
}
