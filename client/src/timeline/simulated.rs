//! A simulation in the form that the daemon gives a trace, so that one renderer draws both.

use std::collections::HashMap;

use rtsched_core::Plan;
use rtsched_core::model::Alarm;
use rtsched_core::scheduler::{Job, Placement};
use rtsched_core::simulate::{self, AlarmRun, Move, Runner, Simulation};
use rtsched_protocol::{
    DetailedTimeline, Event, EventKind, LaneDetails, MissCause, Outcome, Slice, Verdict,
};

pub(crate) fn from_simulation(
    (plan, alarms): (&Plan, &[Alarm]),
    simulation: &Simulation,
) -> DetailedTimeline {
    let name = |run: &AlarmRun| Some(alarms.get(run.named?)?.name.clone());
    let named = |run: &AlarmRun| Some((run.admission.verdict.ok()?.id, name(run)?));
    let names: HashMap<_, _> = simulation.alarms.iter().filter_map(named).collect();
    // At one instant completions come first, then arrivals, then moves; the sort is stable.
    let mut events: Vec<_> =
        (simulation.alarms.iter().filter_map(|run| completion(run, name(run))))
            .chain(simulation.misses.iter().map(|job| miss(plan, job)))
            .chain(simulation.alarms.iter().map(|run| arrival(run, name(run))))
            .chain(simulation.moves.iter().filter_map(movement))
            .filter(|event| event.at_ns <= simulation.end)
            .collect();
    events.sort_by_key(|event| event.at_ns);
    DetailedTimeline {
        end_ns: simulation.end,
        tasks: plan.tasks().iter().map(LaneDetails::from).collect(),
        slices: simulation.slices.iter().map(|run| slice(plan, &names, run)).collect(),
        events,
        ..DetailedTimeline::default()
    }
}

/// What `submit --wait` would have answered.
pub(crate) fn verdict_of(run: &AlarmRun) -> Verdict {
    let (promise, rejection) = (run.admission.verdict.ok(), run.admission.verdict.err());
    Verdict {
        accepted: promise.is_some(),
        id: promise.map(|promise| promise.id),
        at_ns: run.arrival.at,
        residual_ns: run.admission.residual,
        finish_by_ns: promise.map(|promise| promise.finish_by),
        reason: rejection.map(|rejection| rejection.reason),
        max_wcet_ns: rejection.and_then(|rejection| rejection.max_wcet),
        min_deadline_ns: rejection.and_then(|rejection| rejection.min_deadline),
        outcome: run.finish.map(|_| Outcome::Completed),
        code: run.finish.map(|_| 0),
        response_ns: run.finish.map(|finish| finish - run.arrival.at),
    }
}

fn slice(plan: &Plan, names: &HashMap<u64, String>, run: &simulate::Slice) -> Slice {
    let (name, alarm) = match run.runner {
        Runner::Task(rank) => (plan.tasks()[rank].task.name.as_str(), None),
        Runner::Alarm(id) => (names.get(&id).map_or("alarm", String::as_str), Some(id)),
    };
    Slice { name: name.into(), alarm, start_ns: run.start, end_ns: run.end }
}

fn arrival(run: &AlarmRun, name: Option<String>) -> Event {
    let Verdict { at_ns, id, accepted, reason, finish_by_ns, .. } = verdict_of(run);
    let (wcet_ns, uid, raised_by) = (run.arrival.ask.wcet, None, None);
    let kind =
        EventKind::Verdict { id, name, wcet_ns, accepted, reason, finish_by_ns, uid, raised_by };
    Event { at_ns, kind }
}

fn completion(run: &AlarmRun, name: Option<String>) -> Option<Event> {
    let (promise, at_ns) = run.admission.verdict.ok().zip(run.finish)?;
    let kind = EventKind::Completion {
        id: promise.id,
        name,
        outcome: Outcome::Completed,
        response_ns: at_ns - run.arrival.at,
        late: at_ns > promise.finish_by,
    };
    Some(Event { at_ns, kind })
}

fn movement(&Move { at, id, to }: &Move) -> Option<Event> {
    let kind = match to {
        Placement::Empty => return None,
        Placement::Top { .. } => EventKind::Promotion { id },
        Placement::Bottom { behind } => EventKind::Demotion { id, set: Some(behind) },
        Placement::Throttled { .. } => EventKind::Demotion { id, set: None },
    };
    Some(Event { at_ns: at, kind })
}

/// No host disturbs a simulation, so a job that misses is one that was still running.
fn miss(plan: &Plan, job: &Job) -> Event {
    let task = plan.tasks()[job.rank].task.name.clone();
    let kind = EventKind::Miss { task, job: job.number, cause: MissCause::Overrun };
    Event { at_ns: job.deadline, kind }
}
