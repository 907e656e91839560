//! The promise on random sets that are as full as the lab allows. `scripts/lab --seeds` chooses them.

use std::panic::catch_unwind;

use rtsched_core::Nanos;
use rtsched_core::partition::Partition;
use rtsched_trial::account::Step;
use rtsched_trial::judge::{Judgement, Totals};
use rtsched_trial::{Rig, Trial, generator, seeds};

use crate::harness::{Site, extent, probe, tolerance};
use crate::trial;

/// Also returns the kernel latency that `check` says the set can bear.
fn try_seed(seed: u64, in_full: bool) -> (Judgement, Nanos) {
    let trial = generator::trial(seed, &Rig { latency: tolerance::needed(), ..probe::rig() });
    let site = Site::new(&trial.file);
    let judgement = catch_unwind(|| trial::hold(&trial, &site));
    let findings = vec!["the trial panicked, as printed above".into()];
    let judgement = judgement.unwrap_or(Judgement { findings, ..Judgement::default() });
    // A run depends on the phase of the kernel's tick, so a seed that broke may hold when run alone.
    if in_full || !judgement.findings.is_empty() {
        describe(&trial, &site);
    }
    let cores = Partition::new(&site.task_set()).unwrap().cores;
    (judgement, cores.iter().map(|core| core.plan.latency_tolerance()).min().unwrap())
}

fn describe(trial: &Trial, site: &Site) {
    println!("\n{trial}");
    describe_steps(site);
    println!("the daemon's log:\n{}", site.log());
    println!("its report:\n{}", std::fs::read_to_string(site.path("report")).unwrap_or_default());
}

/// Every step by its own record, in order of its start.
fn describe_steps(site: &Site) {
    let set = site.task_set();
    let names = set.tasks.iter().map(|it| &it.name).chain(set.alarms.iter().map(|it| &it.name));
    let mut steps = Vec::new();
    for name in names {
        steps.extend(site.account(name).steps.into_iter().map(|step| (name, step)));
    }
    steps.sort_by_key(|(_, step)| step.start);
    for (name, Step { job, start, end, cpu, .. }) in steps {
        let (start, end, cpu) = (start / 1_000, end.map(|end| end / 1_000), cpu / 1_000);
        println!("{start:>9} us {name} job {job} ran {cpu} us until {end:?}");
    }
}

#[test]
fn every_set_that_check_accepts_keeps_the_promise_and_is_counted_truly() {
    let (seeds, mut totals, mut broken) = (seeds(0..extent(12, 30)), Totals::default(), Vec::new());
    let count = seeds.clone().count();
    assert!(count > 0, "no seed is in {seeds:?}");
    println!();
    for seed in seeds {
        let (Judgement { findings, totals: own }, tolerance) = try_seed(seed, count == 1);
        let verdict = if findings.is_empty() { "holds" } else { "BROKE" };
        println!("seed {seed} {verdict}: it bears {tolerance}; {own}");
        findings.iter().for_each(|finding| println!("    {finding}"));
        totals += own;
        broken.extend((!findings.is_empty()).then_some(seed));
    }
    println!("{} of {count} sets hold: {totals}", count - broken.len());
    assert!(broken.is_empty(), "{broken:?} broke");
}
