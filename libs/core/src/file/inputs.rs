//! What each task reads, and the graphs of inputs that cannot run.

use std::collections::{HashSet, VecDeque};

use super::format::{self, Name};
use super::names::{Named, Names};
use super::tree::Node;
use super::values::Result;
use crate::model::{SetpointInput, Source};
use crate::signal::Setpoint;
use crate::{Task, graph};

/// The most inputs that one piece of advice names.
const MOST_NAMED: usize = 8;

/// Gives `task` its inputs.
pub(super) fn connect(
    task: &mut Task,
    raw: &format::Task,
    at: &Node,
    names: &Names,
    setpoints: &[Setpoint],
) -> Result<()> {
    let mut listed = HashSet::new();
    for (key, list, is_delayed) in
        [("inputs", &raw.inputs, false), ("delayed-inputs", &raw.delayed_inputs, true)]
    {
        for (place, (Name(name), at)) in list.iter().zip(at.key(key).items()).enumerate() {
            let refuse = |cause: String, help| Err(at.fault(cause).help(help));
            match names.input(name, at)? {
                named if !listed.insert(named) => {
                    let cause = format!("{:?} lists input {name:?} twice", task.name);
                    return refuse(cause, "list it once, under either inputs or delayed-inputs");
                }
                Named::Alarm(_) => {
                    let help = "list only tasks and setpoints: an alarm has no output";
                    return refuse(format!("input {name:?} is an alarm"), help);
                }
                Named::Setpoint(_) if is_delayed => {
                    let help = "list it under inputs: no task ever waits for a setpoint";
                    return refuse(format!("delayed input {name:?} is a setpoint"), help);
                }
                Named::Setpoint(index) => {
                    let size = setpoints[index].fields.size();
                    task.setpoints.push(SetpointInput { index, place, size, periods: 1 });
                }
                Named::Task(index) if is_delayed => task.delayed_inputs.push(index),
                Named::Task(index) => task.inputs.push(index),
            }
        }
    }
    Ok(())
}

/// Where the file has `producer` as an input of `consumer`.
pub(super) fn node<'a>(
    tasks: &[Task],
    list: &'a Node,
    consumer: usize,
    producer: usize,
) -> &'a Node {
    let place = tasks[consumer].sources().position(|source| source == Source::Task(producer));
    list.item(consumer).key("inputs").item(place.unwrap_or(0))
}

pub(super) fn refuse_cycle(tasks: &[Task], list: &Node) -> Result<()> {
    const SHOWN: usize = 20;
    let Some(cycle) = graph::find_cycle(tasks) else { return Ok(()) };
    let (consumer, producer) = (cycle[0], cycle[1 % cycle.len()]);
    let name = |&task: &usize| tasks[task].name.as_str();
    let mut flow: Vec<_> = [consumer].iter().chain(cycle.iter().rev()).map(name).collect();
    if flow.len() > SHOWN {
        flow.splice(SHOWN / 2..flow.len() - SHOWN / 2, ["..."]);
    }
    let at = node(tasks, list, consumer, producer);
    Err(at.fault(format!("inputs form a cycle: {}", flow.join(" -> "))).help(format!(
        "list one of them under delayed-inputs, such as {:?} in {:?}",
        name(&producer),
        name(&consumer)
    )))
}

/// Spreads each `cpu` along the inputs, and blames the inputs at which two meet.
pub(super) fn refuse_across_cores(tasks: &[Task], list: &Node) -> Result<()> {
    let mut nearest = Vec::from_iter(tasks.iter().zip(0..).map(|(task, at)| task.cpu.map(|_| at)));
    let (mut pending, neighbours) =
        (VecDeque::from_iter(nearest.iter().flatten().copied()), graph::neighbours(tasks));
    while let Some(task) = pending.pop_front() {
        for &next in &neighbours[task] {
            if nearest[next].is_none() {
                nearest[next] = nearest[task];
                pending.push_back(next);
            }
        }
    }
    let pinned =
        |task: usize| nearest[task].and_then(|it: usize| Some((&tasks[it].name, tasks[it].cpu?)));
    let ends = |(to, from)| pinned(from).zip(pinned(to)).filter(|(a, b)| a.1 != b.1);
    let across =
        Vec::from_iter(graph::inputs(tasks).into_iter().filter(|&input| ends(input).is_some()));
    let Some((&(consumer, producer), ((one, here), (other, there)))) =
        across.first().and_then(|first| Some((first, ends(*first)?)))
    else {
        return Ok(());
    };
    let (named, others) = across.split_at(across.len().min(MOST_NAMED));
    let mut delays = graph::as_delayed(tasks, named);
    if !others.is_empty() {
        delays += &format!(", and likewise {} more", others.len());
    }
    Err(node(tasks, list, consumer, producer)
        .fault(format!("inputs join {one:?} on CPU {here} to {other:?} on CPU {there}"))
        .note("a task waits for its inputs, and no core waits for another")
        .help(format!("list {delays}, or give them the same cpu")))
}
