//! A simulation in the form that the daemon gives a trace, so that one renderer draws both.

use std::collections::HashMap;

use rtsched_core::partition::Partition;
use rtsched_core::scheduler::{Job, Level};
use rtsched_core::simulate::{self, AlarmRun, Move, Runner, Simulation};
use rtsched_core::{Instant, Plan};
use rtsched_protocol::{Event, EventKind, Lane, MissCause, Outcome, Slice, Timeline, Verdict};

/// It ends where the first of the `cores` has run out of slices.
pub(crate) fn from_simulation(partition: &Partition, cores: &[Simulation]) -> Timeline {
    let end_ns = cores.iter().map(|core| core.end).min().unwrap_or_default();
    let mut trace = Timeline { end_ns, ..Timeline::default() };
    for (core, simulation) in cores.iter().enumerate() {
        add_core(&mut trace, partition, core, simulation);
    }
    trace.slices.sort_by_key(|slice| slice.start_ns);
    trace.events.sort_by_key(|event| event.at_ns);
    trace
}

fn add_core(trace: &mut Timeline, partition: &Partition, core: usize, simulation: &Simulation) {
    let (plan, cpu) = (&partition.cores[core].plan, partition.label(core));
    let (first_set, end) = (partition.first_set(core), trace.end_ns);
    let name = |run: &AlarmRun| name_of(run, partition).map(str::to_owned);
    let named = |run: &AlarmRun| Some((run.admission.verdict.ok()?.id, name(run)?));
    let names: HashMap<_, _> = simulation.alarms.iter().filter_map(named).collect();
    trace.tasks.extend(plan.tasks().iter().map(|task| Lane::new(task, first_set, cpu)));
    let runs = simulation.slices.iter().filter(|run| run.start < end || run.end == end);
    trace.slices.extend(runs.map(|run| Slice { cpu, ..slice(plan, &names, run, end) }));
    // At one instant completions come first, then arrivals, then moves; the sort is stable.
    let events = (simulation.alarms.iter().filter_map(|run| completion(run, name(run))))
        .chain(simulation.misses.iter().map(|job| miss(plan, job)))
        .chain(simulation.alarms.iter().map(|run| arrival(run, name(run))))
        .chain(simulation.moves.iter().map(|it| movement(it, first_set)));
    trace.events.extend(events.filter(|&(at, _)| at <= end).map(|(at_ns, kind)| Event {
        at_ns,
        kind,
        cpu,
    }));
}

/// The name of an alarm, unless it is a synthetic load.
pub(crate) fn name_of<'a>(run: &AlarmRun, partition: &'a Partition) -> Option<&'a str> {
    Some(&partition.alarms[run.arrival.named?].name)
}

/// What `submit --wait` would have answered.
pub(crate) fn verdict_of(run: &AlarmRun, cpu: Option<usize>) -> Verdict {
    Verdict {
        outcome: run.finish.map(|_| Outcome::Completed),
        code: run.finish.map(|_| 0),
        response_ns: run.finish.map(|finish| finish - run.arrival.at),
        cpu,
        ..Verdict::of(&run.admission, run.arrival.at)
    }
}

fn slice(plan: &Plan, names: &HashMap<u64, String>, run: &simulate::Slice, end: Instant) -> Slice {
    let (name, alarm) = match run.runner {
        Runner::Task(rank) => (plan.tasks()[rank].task.name.as_str(), None),
        Runner::Alarm(id) => (names.get(&id).map_or("alarm", String::as_str), Some(id)),
    };
    Slice { name: name.into(), alarm, start_ns: run.start, end_ns: run.end.min(end), cpu: None }
}

fn arrival(run: &AlarmRun, name: Option<String>) -> (Instant, EventKind) {
    let Verdict { at_ns, id, accepted, reason, finish_by_ns, .. } = verdict_of(run, None);
    let (wcet_ns, uid, raised_by) = (run.arrival.ask.wcet, None, None);
    let kind =
        EventKind::Verdict { id, name, wcet_ns, accepted, reason, finish_by_ns, uid, raised_by };
    (at_ns, kind)
}

fn completion(run: &AlarmRun, name: Option<String>) -> Option<(Instant, EventKind)> {
    let (promise, at_ns) = run.admission.verdict.ok().zip(run.finish)?;
    let kind = EventKind::Completion {
        id: promise.id,
        name,
        outcome: Outcome::Completed,
        response_ns: at_ns - run.arrival.at,
        late: at_ns > promise.finish_by,
    };
    Some((at_ns, kind))
}

fn movement(&Move { at, id, to, behind }: &Move, first_set: usize) -> (Instant, EventKind) {
    let kind = match to {
        Level::Top => EventKind::Promotion { id },
        Level::Bottom => EventKind::Demotion { id, set: Some(first_set + behind) },
        Level::Ordinary => EventKind::Demotion { id, set: None },
    };
    (at, kind)
}

/// No host disturbs a simulation, so a job that misses is one that was still running.
fn miss(plan: &Plan, job: &Job) -> (Instant, EventKind) {
    let task = plan.tasks()[job.rank].task.name.clone();
    let kind = EventKind::Miss { task, job: job.number, cause: MissCause::Overrun };
    (job.deadline, kind)
}
