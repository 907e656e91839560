//! Deadlines, reserved alarms and punctual tasks on random sets, against an analysis that we did not write.

use proptest::prelude::*;
use response_time_analysis::arrival::Sporadic;
use response_time_analysis::demand::RBF;
use response_time_analysis::fixed_priority::floating_nonpreemptive::{
    TaskUnderAnalysis, dedicated_uniproc_rta,
};
use response_time_analysis::wcet::Scalar;
use rtsched_core::model::Alarm;
use rtsched_core::scheduler::Reason;
use rtsched_core::simulate::{Arrival, Runner, Simulation};
use rtsched_core::{Instant, Machine, Nanos, Plan, TaskSet};

use crate::properties::{config, task_sets};
use crate::{alarm, plan, simulate, slices_of};

const END: u64 = 600;

/// Some tasks have a deadline, one may be punctual, and up to three alarms are reserved.
fn sets(unit: Nanos, machine: Machine) -> impl Strategy<Value = TaskSet> {
    let deadlines = prop::collection::vec(prop::option::of(40..100_u64), 5);
    let reserved = prop::collection::vec((1..4_u64, 9..90_u64, 30..=100_u64), 0..4);
    (task_sets(unit, machine), deadlines, reserved, 0..8_usize).prop_map(
        move |(mut set, deadlines, reserved, punctual)| {
            for (index, (task, percent)) in set.tasks.iter_mut().zip(deadlines).enumerate() {
                task.wcet = (task.wcet / 2).max(unit);
                task.deadline = percent.map(|percent| task.period * percent / 100);
                task.punctual = index == punctual;
            }
            for (wcet, interval, percent) in reserved {
                let mut alarm = Alarm::default();
                (alarm.wcet, alarm.min_interval) = (unit * wcet, Some(unit * interval));
                alarm.deadline = Some(unit * interval * percent / 100);
                set.alarms.push(alarm);
            }
            set
        },
    )
}

/// What the package finds for the last of these periods and costs, if that is within its `deadline`.
fn response(loads: &[(Nanos, Nanos)], blocking: Nanos, deadline: Nanos) -> Option<Nanos> {
    let demand = |&(period, cost): &(Nanos, Nanos)| {
        RBF::new(Sporadic::new_zero_jitter(period.0.into()), Scalar::new(cost.0.into()))
    };
    let demands: Vec<_> = loads.iter().map(demand).collect();
    let (rbf, above) = demands.split_last().unwrap();
    let task = TaskUnderAnalysis { rbf, blocking_bound: blocking.0.into() };
    let found = dedicated_uniproc_rta(&task, above, deadline.0.into()).ok()?;
    Some(Nanos(found.into()))
}

/// The blocking is as docs/algorithm.md gives it.
fn compare(plan: &Plan) -> Result<(), TestCaseError> {
    let (overhead, count) = (plan.machine().job_overhead, plan.reserved().len() as u64);
    let mut loads = Vec::new();
    for (each, below) in plan.reserved().iter().zip((0..count).rev()) {
        loads.push((each.interval, each.budget));
        let (blocking, after) = (overhead * (3 + 2 * below), each.budget - each.length);
        let theirs = response(&loads, blocking, each.interval.min(each.deadline + after));
        prop_assert_eq!(each.response.filter(|_| each.fits()), theirs.map(|end| end - after));
    }
    let is_shielded = plan.tasks().iter().any(|each| each.task.punctual);
    for each in plan.tasks() {
        loads.push((each.task.period, each.budget));
        let theirs =
            response(&loads, overhead * (1 + count + u64::from(is_shielded)), each.task.due());
        prop_assert_eq!(each.response.filter(|_| each.fits()), theirs);
    }
    Ok(())
}

/// Each reserved alarm comes again and again, its interval and one of these `pauses` after the last.
fn reserved_arrivals(set: &TaskSet, pauses: &[u64]) -> Vec<Arrival> {
    let (mut arrivals, mut pauses) = (Vec::new(), pauses.iter().cycle());
    for (index, each) in set.alarms.iter().enumerate() {
        let mut at = *pauses.next().unwrap();
        while at < END {
            let arrival = alarm(at, each.wcet.0, each.deadline.map(|it| it.0));
            arrivals.push(Arrival { named: Some(index), ..arrival });
            at += each.min_interval.unwrap().0 + pauses.next().unwrap();
        }
    }
    arrivals
}

fn run(set: &TaskSet, arrivals: Vec<Arrival>) -> Simulation {
    simulate(&plan(set), &arrivals, Some(Instant(2 * END)))
}

fn bulk() -> impl Strategy<Value = Vec<Arrival>> {
    let one = (0..END, 1..40_u64, prop::option::weighted(0.8, 1..300_u64));
    prop::collection::vec(one.prop_map(|(at, wcet, due)| alarm(at, wcet, due)), 1..20)
}

proptest! {
    #![proptest_config(config(1_000))]

    #[test]
    fn response_times_are_those_of_the_response_time_analysis_package(
        ideal in sets(Nanos(1), Machine::IDEAL),
        real in sets(Nanos::micros(500), Machine::default()),
    ) {
        compare(&plan(&ideal))?;
        compare(&plan(&real))?;
    }

    #[test]
    fn reserved_alarms_break_no_promise_and_admitted_ones_move_no_punctual_task(
        set in sets(Nanos(1), Machine::IDEAL),
        pauses in prop::collection::vec(prop_oneof![Just(0), 0..70_u64], 1..9),
        bulk in bulk(),
    ) {
        let plan = plan(&set);
        prop_assume!(plan.verdict().is_ok());
        let reserved = reserved_arrivals(&set, &pauses);
        let (quiet, busy) = (run(&set, reserved.clone()), run(&set, [reserved, bulk].concat()));
        prop_assert_eq!(busy.deadline_misses, 0);
        for each in &busy.alarms {
            let Arrival { at, ask, named } = each.arrival;
            prop_assert!(named.is_none() || each.admission.verdict.is_ok(), "{each:?}");
            let Ok(promise) = each.admission.verdict else { continue };
            prop_assert!(each.finish.is_some_and(|end| end <= promise.finish_by), "{each:?}");
            prop_assert!(ask.deadline.is_none_or(|due| promise.finish_by <= at + due), "{each:?}");
        }
        for (rank, _) in plan.tasks().iter().enumerate().filter(|(_, it)| it.task.punctual) {
            let runner = Runner::Task(rank);
            prop_assert_eq!(slices_of(&busy, runner), slices_of(&quiet, runner));
        }
    }
}

#[test]
fn an_early_arrival_waits_for_its_turn_if_that_is_in_time_and_is_otherwise_too_soon() {
    let mut set = crate::task_set(&[(10, 50, &[])], Nanos(1), Machine::IDEAL);
    let mut stop = Alarm::default();
    (stop.wcet, stop.deadline, stop.min_interval) = (Nanos(2), Some(Nanos(5)), Some(Nanos(20)));
    set.alarms.push(stop);
    let arrivals = [3, 19, 20, 43].map(|at| Arrival { named: Some(0), ..alarm(at, 2, Some(5)) });
    let simulation = run(&set, arrivals.into());
    let ends = simulation.alarms.iter().map(|each| match each.admission.verdict {
        Ok(_) => Ok(each.finish.unwrap().0),
        Err(rejection) => Err(rejection.reason),
    });
    assert_eq!(Vec::from_iter(ends), [Ok(5), Err(Reason::TooSoon), Ok(25), Ok(45)]);
}
