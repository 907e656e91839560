//! The analysis, the scheduler and the simulator, against the paper and against brute force.

mod admission_cases;
mod brute_force;
mod charges;
mod clients;
mod containment;
mod devices;
mod holes;
mod paper;
mod properties;
mod real_machine;

use std::sync::Arc;

use rtsched_core::scheduler::Ask;
use rtsched_core::simulate::{Arrival, Runner, Simulation, simulate_plan};
use rtsched_core::{Instant, Machine, Nanos, Plan, Task, TaskSet};

/// A wcet, a period, and the indices of its inputs.
type Spec<'a> = (u64, u64, &'a [usize]);

/// Table 1 of the paper.
const PAPER: &[Spec] = &[
    (10, 50, &[]),
    (10, 50, &[0]),
    (10, 100, &[0]),
    (10, 100, &[1, 2]),
    (20, 200, &[2]),
    (5, 50, &[1]),
];

/// Tasks named tau1, tau2 and so on, their times in multiples of `unit`.
fn task_set(specs: &[Spec], unit: Nanos, machine: Machine) -> TaskSet {
    let task = |(index, &(wcet, period, inputs)): (usize, &Spec)| {
        let mut task = Task::new(format!("tau{}", index + 1), unit * period, unit * wcet);
        task.inputs = inputs.to_vec();
        task
    };
    let mut set = TaskSet::new(specs.iter().enumerate().map(task).collect());
    set.machine = machine;
    set
}

fn plan(set: &TaskSet) -> Arc<Plan> {
    Arc::new(Plan::new(set).unwrap())
}

/// The plan on the paper's machine, in ticks of a nanosecond.
fn ideal(specs: &[Spec]) -> Arc<Plan> {
    plan(&task_set(specs, Nanos(1), Machine::IDEAL))
}

fn alarm(at: u64, wcet: u64, deadline: Option<u64>) -> Arrival {
    let ask = Ask { wcet: Nanos(wcet), deadline: deadline.map(Nanos) };
    Arrival { at: Instant(at), ask, named: None }
}

/// Every job and alarm takes its whole budget.
fn simulate(plan: &Arc<Plan>, arrivals: &[Arrival], until: Option<Instant>) -> Simulation {
    simulate_plan(plan, arrivals, until, |_, budget| budget)
}

fn order(plan: &Plan) -> Vec<&str> {
    plan.tasks().iter().map(|planned| planned.task.name.as_str()).collect()
}

fn slices_of(simulation: &Simulation, runner: Runner) -> Vec<(u64, u64)> {
    let slices = simulation.slices.iter().filter(|slice| slice.runner == runner);
    slices.map(|slice| (slice.start.0, slice.end.0)).collect()
}
