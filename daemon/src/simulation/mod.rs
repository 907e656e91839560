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
mod directed;
mod host;
mod machine;
mod probe;
mod process;
mod run;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use rtsched_trial::judge::{Judgement, Totals, judge};
use rtsched_trial::{Rig, Trial, generator, seeds};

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
