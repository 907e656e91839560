//! From the file's own types to a [`TaskSet`]. Each value travels with its node, to take the blame.

use super::decimals::{Guess, Written, meant};
use super::format::{self, Duration, File, Rate};
use super::limits::{MAX_ALARMS, MAX_SETPOINTS, MAX_SPARE_THREADS, MAX_TASKS};
use super::names::Names;
use super::periods::{Period, round_together};
use super::quantity::{QuantityError, decimals, parse_duration, parse_rate};
use super::traffic;
use super::tree::Node;
use super::values::{Result, blame, duration, flag, positive};
use super::{body, cpus, deadlines, inputs, machine, signals};
use crate::diagnostic::{Diagnostic, quoted};
use crate::model::{Alarm, IdleLatency, SpareThreads};
use crate::signal::Setpoint;
use crate::{Task, TaskSet, graph};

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
    inputs::refuse_across_cores(&set.tasks, task_nodes)?;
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

fn tasks(
    raw: &[format::Task],
    list: &Node,
    names: &Names,
    setpoints: &[Setpoint],
) -> Result<Vec<Task>> {
    let read = raw.iter().zip(list.items()).map(|(raw, at)| task(raw, at, names, setpoints));
    let (mut tasks, written): (Vec<_>, Vec<_>) = read.collect::<Result<_>>()?;
    inputs::refuse_cycle(&tasks, list)?;
    traffic::foresee(&mut tasks, setpoints);
    let groups = graph::components(&tasks);
    let periods = exact_periods(&tasks, &written, &groups, list)?;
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
    traffic::count_periods(&mut tasks, setpoints.len());
    tasks.iter_mut().zip(list.items()).try_for_each(|(task, at)| deadlines::settle(task, at))?;
    Ok(tasks)
}

/// For each of the `groups` that inputs join, the first reading of its periods that is harmonic.
fn exact_periods(
    tasks: &[Task],
    written: &[Written],
    groups: &[Vec<usize>],
    list: &Node,
) -> Result<Vec<Period>> {
    let as_written = Vec::from_iter(written.iter().map(|each| each.period));
    let mut periods = meant(written, Guess::Sure);
    for group in groups {
        if clash(tasks, &periods, group).is_none() {
            continue;
        }
        let Some((consumer, producer)) = clash(tasks, &as_written, group) else {
            group.iter().for_each(|&task| periods[task] = as_written[task]);
            continue;
        };
        let own = Vec::from_iter(group.iter().map(|&task| written[task]));
        let guessed = meant(&own, Guess::Needed);
        group.iter().zip(guessed).for_each(|(&task, period)| periods[task] = period);
        if clash(tasks, &periods, group).is_some() {
            return Err(not_harmonic(tasks, list, consumer, producer));
        }
    }
    Ok(periods)
}

/// The first consumer of a `group`, with its first producer, whose `periods` are not harmonic.
fn clash(tasks: &[Task], periods: &[Period], group: &[usize]) -> Option<(usize, usize)> {
    let of_task = |&task: &usize| {
        let clashes = |&&input: &&usize| !periods[task].is_harmonic_with(periods[input]);
        tasks[task].inputs.iter().find(clashes).map(|&input| (task, input))
    };
    group.iter().filter_map(of_task).min()
}

fn not_harmonic(tasks: &[Task], list: &Node, consumer: usize, producer: usize) -> Diagnostic {
    let (task, input) = (&tasks[consumer], &tasks[producer]);
    let message = format!(
        "the periods of {:?} ({:#}) and its input {:?} ({:#}) are not harmonic",
        task.name, task.period, input.name, input.period
    );
    inputs::node(tasks, list, consumer, producer).fault(message).help(format!(
        "make one period a whole multiple of the other, or list {:?} under delayed-inputs",
        input.name
    ))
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
        wcet: positive(&raw.wcet.0, "wcet", at)?,
        deadline: duration(at, "deadline")?,
        punctual: flag(at, "punctual", "write `true` to keep admitted alarms below it")?
            .unwrap_or(false),
        output: signals::fields(at, "output")?,
        on_overrun: raw.on_overrun,
        line: at.line,
        ..Task::default()
    };
    (task.body, task.params, task.needs) = body::read(at)?;
    inputs::connect(&mut task, raw, at, names, setpoints)?;
    Ok((task, written))
}

fn period(raw: &format::Task, at: &Node) -> Result<Written> {
    let name = &raw.name.0;
    match (&raw.period, &raw.rate) {
        (Some(Duration(text)), None) => {
            let period = Period::new(positive(text, "period", at)?.0.into(), 1);
            Ok(Written { period, digits: decimals(text), is_rate: false })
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

fn alarm(raw: &format::Alarm, at: &Node) -> Result<Alarm> {
    let name = raw.name.0.clone();
    let wcet = positive(&raw.wcet.0, "wcet", at)?;
    let (deadline, min_interval) = deadlines::of_alarm(&name, wcet, at)?;
    let (body, params, needs) = body::read(at)?;
    Ok(Alarm { name, wcet, deadline, min_interval, cpu: None, body, params, needs, line: at.line })
}
