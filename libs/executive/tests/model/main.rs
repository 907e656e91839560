//! A model of simpler rules for the executive, small enough to argue about. `README.md` has the argument.
//!
//! `RTSCHED_SEEDS` chooses other seeds, as a range such as `0..200000`.

mod account;
mod job;
mod ledger;
mod machine;
mod plan;
mod promise;
mod round;
mod sets;

use std::ops::Range;

use machine::{Machine, Totals};
use plan::{Rule, WINDOW};
use rand::SeedableRng;
use rand::rngs::StdRng;
use sets::Scenario;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RTSCHED_SEEDS") else { return 0..300 };
    let (from, to) = text.split_once("..").expect("RTSCHED_SEEDS is FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

fn run(seed: u64, without: Option<Rule>, totals: &mut Totals) -> Result<(), String> {
    let mut dice = StdRng::seed_from_u64(seed);
    let Some(scenario) = Scenario::at_the_edge(&mut dice, without) else { return Ok(()) };
    Machine::new(&scenario, dice, totals).run(3 * WINDOW)
}

#[test]
fn no_healthy_step_is_late_or_cut_off_and_no_promise_or_budget_is_broken() {
    let mut totals = Totals::default();
    let broken = Vec::from_iter(
        seeds().filter_map(|seed| Some((seed, run(seed, None, &mut totals).err()?))),
    );
    println!("{totals:?}");
    assert!(
        broken.is_empty(),
        "{} sets broke, first {:#?}",
        broken.len(),
        &broken[..broken.len().min(10)]
    );
    assert!(totals.cuts > 0 && totals.alarms > 0, "these seeds put nothing to the test");
}

#[test]
fn a_light_set_is_checked_far_less_often_than_once_a_job() {
    let rounds_a_job = |without| {
        let (scenario, mut totals) = (Scenario::light(without), Totals::default());
        Machine::new(&scenario, StdRng::seed_from_u64(0), &mut totals).run(10 * WINDOW).unwrap();
        totals.rounds as f64 / totals.jobs as f64
    };
    let [late, prompt] = [None, Some(Rule::LateCheck)].map(rounds_a_job);
    println!("{late:.2} rounds a job, and {prompt:.2} without the rule");
    assert!(late < 0.2 && prompt > 0.9);
}

/// The search for each rule starts at the first seed that is known to need it, which keeps it short.
#[test]
fn some_set_breaks_without_each_rule() {
    use Rule::*;
    let rare = [
        (HeldOnceBegun, 8553),
        (EveryStep, 3066),
        (Floor, 277),
        (Tenth, 12_258),
        (OldWindow, 392),
        (LateTurn, 10_840),
    ];
    let common = [
        PrepaidCheck,
        PreemptorsCheck,
        StrayRound,
        BoughtRound,
        Quantum,
        Reserve,
        CpuClock,
        LeastSlack,
        UnguardedFault,
        Permit,
        Bucket,
        KernelBudget,
        RequestsBudget,
        Cushion,
        Merge,
    ];
    for (rule, first) in common.map(|rule| (rule, 0)).into_iter().chain(rare) {
        let breaks = |seed| run(seed, Some(rule), &mut Totals::default()).is_err();
        assert!((first..first + 20_000).any(breaks), "{rule:?} is not needed");
    }
}
