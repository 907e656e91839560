//! The cores: the file's `cpu` or `cpus`, and the `cpu` of a task or an alarm.

use std::collections::VecDeque;

use super::resolve::{Result, input_node};
use super::tree::Node;
use super::{MAX_CPUS, graph, quoted};
use crate::{Task, TaskSet};

/// The most inputs that one piece of advice names.
const MOST_NAMED: usize = 8;
const LIST_THEM: &str = "list each by its number, counting from 0, as in \"cpus: [2, 3]\"";

/// Those that the file names at its top.
pub(super) fn of_file(root: &Node) -> Result<Vec<usize>> {
    const ONE: &str = "give one number, counting from 0, or leave it out to use the last CPU; \
                       several go under `cpus`";
    let one = optional(root, ONE)?;
    let Some(list) = root.get("cpus").filter(|list| !list.is_null()) else {
        return Ok(Vec::from_iter(one));
    };
    if one.is_some() {
        return Err(list.fault("the file has both cpu and cpus").help("keep one of them"));
    } else if list.items().is_empty() {
        return Err(list.fault("cpus is not a list of CPUs").help(LIST_THEM));
    }
    let mut cpus = Vec::new();
    for item in list.items() {
        let cpu = number(item, LIST_THEM)?;
        if cpus.contains(&cpu) {
            return Err(item.fault(format!("cpus has {cpu} twice")).help("list it once"));
        } else if cpus.len() == MAX_CPUS {
            let cause =
                format!("{} cpus are more than the limit of {MAX_CPUS}", list.items().len());
            return Err(item.fault(cause).help("run a second daemon on the others"));
        }
        cpus.push(cpu);
    }
    Ok(cpus)
}

/// Gives `set` these `cpus`, and each task and alarm the one that it names.
pub(super) fn assign(set: &mut TaskSet, cpus: Vec<usize>, root: &Node) -> Result<()> {
    let tasks = set.tasks.iter_mut().map(|it| &mut it.cpu).zip(root.key("tasks").items());
    let alarms = set.alarms.iter_mut().map(|it| &mut it.cpu).zip(root.key("alarms").items());
    for (cpu, at) in tasks.chain(alarms) {
        *cpu = optional(at, "give one of the numbers under `cpus`, or leave it out")?;
        if let Some(stray) = cpu.filter(|cpu| !cpus.contains(cpu)) {
            let help = match cpus[..] {
                [] => format!("list the cores at the top of the file, as in \"cpus: [{stray}]\""),
                [only] => {
                    format!("choose {only}, or give the file \"cpus: [{only}, {stray}]\" instead")
                }
                _ => format!("choose one of {cpus:?}, or list it under `cpus` too"),
            };
            let cause = match cpus[..] {
                [] => format!("cpu {stray} is given, but the file has no cpus"),
                _ => format!("cpu {stray} is not one of the file's cpus"),
            };
            return Err(at.key("cpu").fault(cause).help(help));
        }
    }
    match cpus[..] {
        [] | [_] => set.cpu = cpus.first().copied(),
        _ => set.cpus = cpus,
    }
    refuse_inputs_across(&set.tasks, root.key("tasks"))
}

fn optional(map: &Node, help: &str) -> Result<Option<usize>> {
    map.get("cpu").filter(|at| !at.is_null()).map(|at| number(at, help)).transpose()
}

fn number(at: &Node, help: &str) -> Result<usize> {
    let text = at.text().unwrap_or_default();
    text.trim().parse::<u16>().map(usize::from).map_err(|_| {
        let what = at.text().map_or("this".into(), |text| format!("cpu {}", quoted(text)));
        at.fault(format!("{what} is not the number of a CPU")).help(help)
    })
}

/// Spreads each `cpu` along the inputs, and blames the inputs at which two meet.
fn refuse_inputs_across(tasks: &[Task], list: &Node) -> Result<()> {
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
    let inputs = tasks
        .iter()
        .zip(0..)
        .flat_map(|(task, to)| task.inputs.iter().map(move |&from| (to, from)));
    let ends = |(to, from)| pinned(from).zip(pinned(to)).filter(|(a, b)| a.1 != b.1);
    let across = Vec::from_iter(inputs.filter(|&input| ends(input).is_some()));
    let Some((&(consumer, producer), ((one, here), (other, there)))) =
        across.first().and_then(|first| Some((first, ends(*first)?)))
    else {
        return Ok(());
    };
    let (named, others) = across.split_at(across.len().min(MOST_NAMED));
    let mut delays = as_delayed(tasks, named);
    if !others.is_empty() {
        delays += &format!(", and likewise {} more", others.len());
    }
    Err(input_node(tasks, list, consumer, producer)
        .fault(format!("inputs join {one:?} on CPU {here} to {other:?} on CPU {there}"))
        .note("a task waits for its inputs, and no core waits for another")
        .help(format!("list {delays}, or give them the same cpu")))
}

/// Where to list these `inputs`, each a consumer and its producer, so that they may cross between cores.
pub(crate) fn as_delayed(tasks: &[Task], inputs: &[(usize, usize)]) -> String {
    let (mut inputs, name) = (inputs.to_vec(), |task: usize| format!("{:?}", tasks[task].name));
    inputs.sort_unstable();
    let of_consumer = |inputs: &[(usize, usize)]| {
        let producers = Vec::from_iter(inputs.iter().map(|&(_, producer)| name(producer)));
        format!("{} under the delayed-inputs of {}", producers.join(", "), name(inputs[0].0))
    };
    Vec::from_iter(inputs.chunk_by(|a, b| a.0 == b.0).map(of_consumer)).join(", and ")
}
