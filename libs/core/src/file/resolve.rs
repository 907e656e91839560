//! From the file's own types to a [`TaskSet`]. Each value travels with its node, to take the blame.

use std::collections::HashSet;

use super::decimals::{Guess, Written, meant};
use super::format::{self, Duration, File, Name, Rate};
use super::names::{Named, Names};
use super::periods::{Period, round_together};
use super::quantity::{QuantityError, decimals, parse_duration, parse_rate};
use super::tree::Node;
use super::{
    MAX_ALARMS, MAX_SETPOINTS, MAX_SPARE_THREADS, MAX_TASKS, body, cpus, deadlines, graph, machine,
    quoted, signals,
};
use crate::model::{Alarm, IdleLatency, SetpointInput, Source, SpareThreads};
use crate::signal::Setpoint;
use crate::{Diagnostic, Nanos, Task, TaskSet};

pub(super) type Result<T> = std::result::Result<T, Diagnostic>;

pub(super) fn task_set(file: File, root: &Node) -> Result<TaskSet> {
    let (task_nodes, alarm_nodes) = (root.key("tasks"), root.key("alarms"));
    if file.tasks.is_empty() {
        return Err(task_nodes.fault("there are no tasks").help(format::SMALLEST_FILE));
    }
    const SPLIT: &str =
        "split them among several files, with a daemon and cores of its own for each";
    at_most(MAX_TASKS, "tasks", root, SPLIT)?;
    at_most(MAX_ALARMS, "alarms", root, SPLIT)?;
    at_most(MAX_SETPOINTS, "setpoints", root, "give some of them more fields")?;
    let cpus = cpus::of_file(root)?;
    let origin = machine::origin(root)?;
    let spares =
        file.spare_threads.as_deref().map(|text| spare_threads(text, root.key("spare-threads")));
    let names = Names::new(&file, root)?;
    let setpoints = file.setpoints.iter().zip(root.key("setpoints").items());
    let setpoints =
        setpoints.map(|(raw, at)| signals::setpoint(raw, at)).collect::<Result<Vec<_>>>()?;
    let tasks = tasks(&file.tasks, task_nodes, &names, &setpoints)?;
    let alarms = file.alarms.iter().zip(alarm_nodes.items()).map(|(raw, at)| alarm(raw, at));
    let alarms = alarms.collect::<Result<Vec<_>>>()?;
    deadlines::limit_reserved(&alarms, alarm_nodes)?;
    let mut set = TaskSet {
        machine: origin.machine(),
        origin,
        spare_threads: spares.transpose()?.unwrap_or_default(),
        threads: file.threads,
        idle_latency: idle_latency(file.idle_latency.as_deref(), root)?,
        tasks,
        alarms,
        setpoints,
        ..TaskSet::default()
    };
    cpus::assign(&mut set, cpus, root)?;
    Ok(set)
}

fn at_most(limit: usize, key: &str, root: &Node, help: &str) -> Result<()> {
    let items = root.key(key).items();
    let Some(extra) = items.get(limit) else { return Ok(()) };
    Err(extra.fault(format!("{} {key} are more than the limit of {limit}", items.len())).help(help))
}

fn idle_latency(text: Option<&str>, root: &Node) -> Result<IdleLatency> {
    const HELP: &str = "write a time such as 10us, or `off` for no limit";
    match text.map(str::trim) {
        None => Ok(IdleLatency::default()),
        Some("off") => Ok(IdleLatency(None)),
        Some(text) => {
            let limit = parse_duration(text).map_err(|error| QuantityError { help: HELP, ..error });
            Ok(IdleLatency(Some(blame(limit, "idle-latency", root)?)))
        }
    }
}

fn spare_threads(text: &str, at: &Node) -> Result<SpareThreads> {
    let count = text.trim().parse().ok().filter(|&count| count <= MAX_SPARE_THREADS);
    count.map(SpareThreads).ok_or_else(|| {
        at.fault(format!("spare-threads {} is not a number of threads", quoted(text)))
            .help(format!("give a whole number from 0 to {MAX_SPARE_THREADS}"))
    })
}

pub(super) fn blame<T>(
    read: std::result::Result<T, QuantityError>,
    key: &str,
    map: &Node,
) -> Result<T> {
    read.map_err(|error| map.key(key).fault(format!("{key} {}", error.cause)).help(error.help))
}

pub(super) fn positive(Duration(text): &Duration, key: &str, map: &Node) -> Result<Nanos> {
    match blame(parse_duration(text), key, map)? {
        Nanos::ZERO => {
            Err(map.key(key).fault(format!("{key} is zero")).help("give a positive time"))
        }
        length => Ok(length),
    }
}

pub(super) fn flag(map: &Node, key: &str, help: &str) -> Result<Option<bool>> {
    let Some(node) = map.get(key).filter(|node| !node.is_null()) else { return Ok(None) };
    let text = node.text().unwrap_or_default();
    text.to_lowercase().parse().map(Some).map_err(|_| {
        node.fault(format!("{key} {} is neither true nor false", quoted(text))).help(help)
    })
}

fn tasks(
    raw: &[format::Task],
    list: &Node,
    names: &Names,
    setpoints: &[Setpoint],
) -> Result<Vec<Task>> {
    let read = raw.iter().zip(list.items()).map(|(raw, at)| task(raw, at, names, setpoints));
    let (mut tasks, written): (Vec<_>, Vec<_>) = read.collect::<Result<_>>()?;
    refuse_cycle(&tasks, list)?;
    let groups = graph::components(&tasks);
    let periods = exact_periods(&tasks, &written, &groups);
    refuse_non_harmonic(&tasks, &periods, list)?;
    for group in groups {
        let exact: Vec<_> = group.iter().map(|&task| periods[task]).collect();
        let rounded = round_together(&exact).ok_or_else(|| {
            let name = &tasks[group[0]].name;
            list.item(group[0])
                .fault(format!(
                    "the rates joined to {name:?} do not fit whole nanoseconds together"
                ))
                .help("give their periods instead, or list some inputs under delayed-inputs")
        })?;
        group.iter().zip(rounded).for_each(|(&task, period)| tasks[task].period = period);
    }
    tasks.iter_mut().zip(list.items()).try_for_each(|(task, at)| deadlines::settle(task, at))?;
    Ok(tasks)
}

/// For each of the `groups` that inputs join, the first reading that is harmonic, if one is.
fn exact_periods(tasks: &[Task], written: &[Written], groups: &[Vec<usize>]) -> Vec<Period> {
    let mut periods = meant(written, Guess::Sure);
    for group in groups {
        let own: Vec<_> = group.iter().map(|&task| written[task]).collect();
        let as_written = || own.iter().map(|each| each.period).collect::<Vec<_>>();
        for reading in [&as_written as &dyn Fn() -> _, &|| meant(&own, Guess::Needed), &as_written]
        {
            if group.iter().any(|&task| clash(tasks, &periods, task).is_some()) {
                group.iter().zip(reading()).for_each(|(&task, period)| periods[task] = period);
            }
        }
    }
    periods
}

/// The place of the first input of `task` whose period is not harmonic with its own.
fn clash(tasks: &[Task], periods: &[Period], task: usize) -> Option<usize> {
    tasks[task].inputs.iter().position(|&input| !periods[task].is_harmonic_with(periods[input]))
}

fn task(
    raw: &format::Task,
    at: &Node,
    names: &Names,
    setpoints: &[Setpoint],
) -> Result<(Task, Written)> {
    let written = period(raw, at)?;
    let mut task = Task {
        name: raw.name.0.clone(),
        period: written.period.rounded(),
        wcet: positive(&raw.wcet, "wcet", at)?,
        deadline: raw.deadline.as_ref().map(|text| positive(text, "deadline", at)).transpose()?,
        punctual: flag(at, "punctual", "write `true` to keep admitted alarms below it")?
            .unwrap_or(false),
        output: signals::fields(at, "output")?,
        on_overrun: raw.on_overrun,
        body: body::code(raw.library.as_deref(), raw.command.as_deref(), at)?,
        params: body::params(at)?,
        needs: body::needs(
            raw.stack.as_ref(),
            [raw.start_timeout.as_ref(), raw.stop_timeout.as_ref()],
            at,
        )?,
        line: at.line,
        ..Task::default()
    };
    connect(&mut task, raw, at, names, setpoints)?;
    Ok((task, written))
}

/// Gives `task` its inputs.
fn connect(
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
                    task.setpoints.push(SetpointInput { index, place, size });
                }
                Named::Task(index) if is_delayed => task.delayed_inputs.push(index),
                Named::Task(index) => task.inputs.push(index),
            }
        }
    }
    Ok(())
}

/// Where the file has `producer` as an input of `consumer`.
pub(super) fn input_node<'a>(
    tasks: &[Task],
    list: &'a Node,
    consumer: usize,
    producer: usize,
) -> &'a Node {
    let place = tasks[consumer].sources().position(|source| source == Source::Task(producer));
    list.item(consumer).key("inputs").item(place.unwrap_or(0))
}

fn period(raw: &format::Task, at: &Node) -> Result<Written> {
    let name = &raw.name.0;
    match (&raw.period, &raw.rate) {
        (Some(text), None) => {
            let period = Period::new(positive(text, "period", at)?.0.into(), 1);
            Ok(Written { period, digits: decimals(&text.0), is_rate: false })
        }
        (None, Some(Rate(text))) => {
            let period = blame(parse_rate(text), "rate", at)?;
            Ok(Written { period, digits: decimals(text), is_rate: true })
        }
        (None, None) => Err(at
            .fault(format!("{name:?} has no period"))
            .help("add a period such as \"period: 10ms\", or a rate such as \"rate: 100Hz\"")),
        (Some(_), Some(_)) => {
            Err(Diagnostic::new(format!("{name:?} has both a period and a rate"))
                .at(at.key("period").line.max(at.key("rate").line))
                .help("keep one of them"))
        }
    }
}

fn refuse_cycle(tasks: &[Task], list: &Node) -> Result<()> {
    const SHOWN: usize = 20;
    let Some(cycle) = graph::find_cycle(tasks) else { return Ok(()) };
    let (consumer, producer) = (cycle[0], cycle[1 % cycle.len()]);
    let name = |&task: &usize| tasks[task].name.as_str();
    let mut flow: Vec<_> = [consumer].iter().chain(cycle.iter().rev()).map(name).collect();
    if flow.len() > SHOWN {
        flow.splice(SHOWN / 2..flow.len() - SHOWN / 2, ["..."]);
    }
    let at = input_node(tasks, list, consumer, producer);
    Err(at.fault(format!("inputs form a cycle: {}", flow.join(" -> "))).help(format!(
        "list one of them under delayed-inputs, such as {:?} in {:?}",
        name(&producer),
        name(&consumer)
    )))
}

fn refuse_non_harmonic(tasks: &[Task], periods: &[Period], list: &Node) -> Result<()> {
    for (index, task) in tasks.iter().enumerate() {
        let Some(edge) = clash(tasks, periods, index) else { continue };
        let input = &tasks[task.inputs[edge]];
        let message = format!(
            "the periods of {:?} ({:#}) and its input {:?} ({:#}) are not harmonic",
            task.name, task.period, input.name, input.period
        );
        return Err(input_node(tasks, list, index, task.inputs[edge]).fault(message).help(
            format!(
                "make one period a whole multiple of the other, or list {:?} under delayed-inputs",
                input.name
            ),
        ));
    }
    Ok(())
}

fn alarm(raw: &format::Alarm, at: &Node) -> Result<Alarm> {
    let name = raw.name.0.clone();
    let wcet = positive(&raw.wcet, "wcet", at)?;
    let (deadline, min_interval) = deadlines::of_alarm(raw, wcet, at)?;
    let body = body::code(raw.library.as_deref(), raw.command.as_deref(), at)?;
    let timeouts = [raw.start_timeout.as_ref(), raw.stop_timeout.as_ref()];
    let (params, needs) = (body::params(at)?, body::needs(raw.stack.as_ref(), timeouts, at)?);
    Ok(Alarm { name, wcet, deadline, min_interval, cpu: None, body, params, needs, line: at.line })
}
