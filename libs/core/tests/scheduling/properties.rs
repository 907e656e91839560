//! Seeded random task sets, held against the brute-force model.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtsched_core::simulate::{Runner, simulate_plan};
use rtsched_core::{Machine, Nanos, Plan, TaskSet};

use crate::brute_force::Model;
use crate::{Spec, alarm, plan, task_set};

pub fn config(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(2012);
    ProptestConfig {
        cases,
        rng_seed,
        max_global_rejects: 1 << 20,
        failure_persistence: None,
        ..Default::default()
    }
}

/// Up to five tasks, with periods that need not be harmonic and producers that may be slow.
pub fn task_sets(unit: Nanos, machine: Machine) -> impl Strategy<Value = TaskSet> {
    let period = prop::sample::select(&[6_u64, 10, 12, 15, 20, 30, 40, 60][..]);
    prop::collection::vec((period, 1..45_u64, any::<u8>()), 1..6).prop_map(move |tasks| {
        let inputs: Vec<Vec<usize>> = (0..tasks.len())
            .map(|to| {
                let harmonic = |from: usize| {
                    tasks[from].0.max(tasks[to].0) % tasks[from].0.min(tasks[to].0) == 0
                };
                (0..to).filter(|&from| tasks[to].2 >> from & 1 == 1 && harmonic(from)).collect()
            })
            .collect();
        let specs: Vec<Spec> = (tasks.iter().zip(&inputs))
            .map(|(&(period, percent, _), inputs)| {
                ((period * percent / 100).max(1), period, &inputs[..])
            })
            .collect();
        task_set(&specs, unit, machine)
    })
}

/// Arrival, wcet and deadline, in order of arrival.
fn alarms() -> impl Strategy<Value = Vec<(u64, u64, Option<u64>)>> {
    prop::collection::vec((0..200_u64, 1..20_u64, prop::option::of(1..90_u64)), 1..7).prop_map(
        |mut alarms| {
            alarms.sort_by_key(|alarm| alarm.0);
            alarms
        },
    )
}

fn model(plan: &Plan, need: impl Fn(u64) -> u64) -> Model {
    let tasks = plan.tasks().iter().map(|planned| (planned.task.wcet.0, planned.task.period.0));
    Model::new(tasks.map(|(wcet, period)| (wcet, period, need(wcet))).collect())
}

/// Whether any order of `rest` after `placed` has producers first and misses nothing.
fn some_order_fits(set: &TaskSet, placed: &mut Vec<usize>) -> bool {
    if placed.len() == set.tasks.len() {
        let tasks = placed.iter().map(|&index| &set.tasks[index]);
        return Model::new(tasks.map(|t| (t.wcet.0, t.period.0, t.wcet.0)).collect()).is_safe();
    }
    (0..set.tasks.len()).any(|next| {
        if placed.contains(&next) || !set.tasks[next].inputs.iter().all(|i| placed.contains(i)) {
            return false;
        }
        placed.push(next);
        let fits = some_order_fits(set, placed);
        placed.pop();
        fits
    })
}

proptest! {
    #![proptest_config(config(600))]

    #[test]
    fn a_set_is_accepted_exactly_when_some_order_fits(set in task_sets(Nanos(1), Machine::IDEAL)) {
        let plan = plan(&set);
        prop_assert_eq!(plan.verdict().is_ok(), model(&plan, |wcet| wcet).is_safe());
        prop_assert_eq!(plan.verdict().is_ok(), some_order_fits(&set, &mut Vec::new()));
    }

    #[test]
    fn verdicts_and_finishes_are_the_models_also_when_jobs_end_early(
        set in task_sets(Nanos(1), Machine::IDEAL),
        alarms in alarms(),
        percent in prop_oneof![Just(100_u64), 10..100_u64],
    ) {
        let plan = plan(&set);
        prop_assume!(plan.verdict().is_ok());
        let need = |budget: u64| (budget * percent).div_ceil(100);
        let arrivals: Vec<_> = alarms.iter().map(|&(at, wcet, due)| alarm(at, wcet, due)).collect();
        let needs = |_: Runner, budget: Nanos| Nanos(need(budget.0));
        let simulation = simulate_plan(&plan, &arrivals, None, needs);

        let mut model = model(&plan, need);
        for (&(at, wcet, deadline), run) in alarms.iter().zip(&simulation.alarms) {
            (model.now..at).for_each(|_| model.tick());
            prop_assert_eq!(run.admission.residual.0, model.residual());
            let promise = run.admission.verdict.ok().map(|promise| promise.finish_by);
            prop_assert_eq!(promise.map(|at| at.0), model.submit(wcet, need(wcet), deadline));
            prop_assert!(run.finish <= promise && run.finish.is_some() == promise.is_some());
        }
        while !model.is_quiet() {
            model.tick();
        }
        let finishes: Vec<_> = simulation.alarms.iter().filter_map(|run| Some(run.finish?.0)).collect();
        prop_assert_eq!(finishes, model.finishes);
        prop_assert!(!model.missed && simulation.deadline_misses == 0);
    }
}
