//! What a core is thought to promise, against what it does.

use std::sync::Arc;

use rtsched_core::scheduler::{Ask, Holder, Scheduler};
use rtsched_core::{Instant, Machine, Nanos, Plan};

use crate::generator::{Case, Random};
use crate::partition;

const EFFORT: u64 = 50_000;

/// Runs a `core` on which every step takes its whole budget to its next event, or for this `length`
/// at the most. It is saved to the `copy` when a driver would do that.
fn step(plan: &Plan, core: &mut Scheduler, length: Nanos, copy: &mut Scheduler) {
    let until =
        core.place().map_or(Instant::NEVER, |_| core.alarm_moves_at()).min(core.next_preemption());
    core.save(copy);
    let (entitled, end) = (core.entitled(), core.next_end() - plan.machine().job_overhead);
    core.advance(until.min(end).min(core.now() + length));
    match entitled.filter(|_| core.now() == end) {
        Some(Holder::Job(set)) => core.finish_job(set),
        Some(_) => core.finish_alarm(),
        None => return,
    }
    core.save(copy);
}

/// For each alarm on generated cores, how far the quote was from the promise. `None` if only one accepted.
fn errors(machine: Machine) -> Vec<Option<u64>> {
    let mut errors = Vec::new();
    for seed in 0..40 {
        let random = &mut Random(seed);
        let mut set = Case::new(random, 2, 1 + seed % 8).set;
        set.machine = machine;
        for plan in partition(&set).cores.into_iter().map(|core| core.plan) {
            if plan.verdict().is_ok() {
                errors.extend(errors_on(plan, random));
            }
        }
    }
    errors
}

fn errors_on(plan: Arc<Plan>, random: &mut Random) -> Vec<Option<u64>> {
    let mut core = Scheduler::new(Arc::clone(&plan));
    let mut copy = core.clone();
    [&mut core, &mut copy].into_iter().for_each(|each| each.effort = EFFORT);
    let error = |id| {
        for _ in 0..random.among(1..12) {
            step(&plan, &mut core, Nanos::micros(random.among(1..2_000)), &mut copy);
        }
        let deadline = random.one_in(2).then(|| Nanos::millis(random.among(1..30)));
        let ask = Ask { wcet: Nanos::micros(random.among(10..4_000)), deadline };
        copy.extrapolate(core.now());
        match (copy.quote(ask).admission.verdict, core.submit(ask, id).verdict) {
            (Ok(thought), Ok(given)) => Some(thought.finish_by.0.abs_diff(given.finish_by.0)),
            (Err(thought), Err(given)) => (thought.reason == given.reason).then_some(0),
            _ => None,
        }
    };
    (1..=40).map(error).collect()
}

#[test]
fn a_quote_from_the_last_copy_is_the_verdict_but_for_rounding() {
    for (machine, most) in [(Machine::IDEAL, 0), (Machine::default(), 100)] {
        let errors = errors(machine);
        let wrong = Vec::from_iter(errors.iter().filter(|it| it.is_none_or(|ns| ns > most)));
        assert!(errors.len() > 2_000 && wrong.is_empty(), "{}: {wrong:?}", wrong.len());
    }
}
