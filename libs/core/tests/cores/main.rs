//! Task sets on several cores: their placement against brute force, and alarms that choose a core.

mod advice;
mod alarms;
mod generator;
mod placement;
mod quotes;

use rtsched_core::partition::Partition;
use rtsched_core::{Diagnostic, Plan, TaskSet, file};

fn parse(text: &str) -> TaskSet {
    file::parse(text.as_bytes()).unwrap()
}

fn partition(set: &TaskSet) -> Partition {
    Partition::new(set).unwrap()
}

fn verdict(set: &TaskSet) -> Result<(), Diagnostic> {
    partition(set).verdict(Plan::daemon_verdict)
}

/// The CPU of the task or alarm with this `name`.
fn cpu_of(partition: &Partition, name: &str) -> usize {
    let task = partition.tasks.iter().position(|task| task.name == name);
    let alarm = partition.alarms.iter().position(|alarm| alarm.name == name);
    let found = task.map(|it| partition.find_task(it)).or(alarm.map(|it| partition.find_alarm(it)));
    partition.cores[found.unwrap().0].cpu.unwrap()
}

/// A file with these `cpus`, and so many tasks that each have the `keys` for their number.
fn many(cpus: usize, tasks: usize, keys: impl Fn(usize) -> String) -> TaskSet {
    let tasks: String = (0..tasks).map(|n| format!("- {{name: t{n}, {}}}\n", keys(n))).collect();
    parse(&format!("cpus: {:?}\ntasks:\n{tasks}", Vec::from_iter(0..cpus)))
}
