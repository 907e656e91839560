//! Events in words, the same in the stream, in a trace and in a drawing.

use std::cmp::Reverse;
use std::collections::HashMap;

use clap::builder::styling::Style;
use rtsched_protocol::{Event, EventKind, MissCause, Outcome, Reason, Timeline};

use crate::output::{BAD, Colour, GOOD, WARNING};
use crate::words::{count, cpu_prefix};

/// One line of the `events` stream: when, what, and to whom.
pub(crate) fn line(event: &Event, colour: Colour) -> String {
    let (word, style) = headline(&event.kind);
    let micros = event.at_ns.0 / 1_000;
    format!(
        "{:>5}.{:06} s  {} {}\n",
        micros / 1_000_000,
        micros % 1_000_000,
        colour.paint(style, &format!("{word:9}")),
        colour.paint(Style::new(), &(cpu_prefix(event.cpu) + &sentence(event))),
    )
}

/// One word for what happened, and how loudly to say it.
pub(super) fn headline(kind: &EventKind) -> (&'static str, Style) {
    match kind {
        EventKind::Verdict { accepted: true, .. } => ("accepted", GOOD),
        EventKind::Verdict { .. } => ("rejected", WARNING),
        EventKind::Demotion { .. } => ("demoted", Style::new()),
        EventKind::Promotion { .. } => ("promoted", Style::new()),
        EventKind::Completion { late: true, .. } => ("late", BAD),
        EventKind::Completion { outcome: Outcome::Completed, .. } => ("completed", Style::new()),
        EventKind::Completion { outcome: Outcome::Failed, .. } => ("failed", WARNING),
        EventKind::Completion { .. } => ("aborted", BAD),
        EventKind::Overrun { .. } => ("overrun", WARNING),
        EventKind::Miss { .. } => ("miss", BAD),
        EventKind::Skip { .. } => ("skipped", BAD),
        EventKind::Stall { .. } => ("stall", WARNING),
        EventKind::Crash { .. } => ("crash", BAD),
        EventKind::Restart { .. } => ("restart", GOOD),
        EventKind::DeviceDown { .. } => ("down", BAD),
        EventKind::DeviceUp { .. } => ("up", GOOD),
        EventKind::Dropped { .. } => ("dropped", WARNING),
        EventKind::ClockSet { .. } => ("clock", Style::new()),
        EventKind::Stop => ("stop", Style::new()),
        _ => ("unknown", Style::new()),
    }
}

/// What happened, with names as the daemon sent them.
pub(super) fn sentence(Event { at_ns, kind, .. }: &Event) -> String {
    match kind {
        EventKind::Verdict { id, name, wcet_ns, reason, finish_by_ns, uid, raised_by, .. } => {
            let sender = raised_by.clone().or(uid.map(|uid| format!("uid {uid}")));
            let sender = sender.map(|sender| format!(" from {sender}")).unwrap_or_default();
            let verdict = match finish_by_ns {
                Some(finish) => format!(" will finish within {}", *finish - *at_ns),
                None => format!(": {}", refusal(*reason)),
            };
            format!("{} of {wcet_ns}{sender}{verdict}", alarm(*id, name.as_deref()))
        }
        EventKind::Demotion { id, set: Some(set) } => {
            let set = set.saturating_add(1);
            format!("alarm {id} drops below the tasks at the critical time of set {set}")
        }
        EventKind::Demotion { id, set: None } => {
            format!("alarm {id} drops below the tasks to keep within the kernel's budget")
        }
        EventKind::Promotion { id } => format!("alarm {id} is back on top"),
        EventKind::Completion { id, name, outcome, response_ns, late } => {
            let (alarm, ending) = (alarm(Some(*id), name.as_deref()), ending(*outcome));
            let late = if *late { ", later than promised" } else { "" };
            format!("{alarm} {ending} {response_ns} after it arrived{late}")
        }
        EventKind::Overrun { task, job, execution_ns, cut } => {
            let cut = if *cut { ", and lost its priority" } else { "" };
            format!("{task} job {job} passed its wcet: it ran {execution_ns}{cut}")
        }
        EventKind::Miss { task, job, cause } => {
            format!("{task} job {job} missed its deadline: {}", miss_cause(*cause))
        }
        EventKind::Skip { task, job, count: lost } => {
            format!("{task} lost {} from job {job} on", count(*lost, "release"))
        }
        EventKind::Stall { length_ns } => {
            format!("the kernel or host woke the daemon {length_ns} late")
        }
        EventKind::Crash { name, cause } => format!("the process of {name} died: {cause}"),
        EventKind::Restart { name } => format!("the process of {name} runs again"),
        EventKind::DeviceDown { name, cause } => format!("the device of {name} is down: {cause}"),
        EventKind::DeviceUp { name } => format!("the device of {name} is back"),
        EventKind::Dropped { count: lost } => {
            format!("{} lost here, not read in time", count(*lost, "record"))
        }
        EventKind::ClockSet { time_of_day_ns } => {
            format!("the time of day was set, to {} s since 1970", time_of_day_ns / 1_000_000_000)
        }
        EventKind::Stop => "the daemon has stopped".into(),
        _ => "an event that this client does not know".into(),
    }
}

fn alarm(id: Option<u64>, name: Option<&str>) -> String {
    let id = id.map(|id| format!(" {id}")).unwrap_or_default();
    let name = name.map(|name| format!(" ({name})")).unwrap_or_default();
    format!("alarm{id}{name}")
}

fn refusal(reason: Option<Reason>) -> &'static str {
    match reason {
        Some(Reason::ResidualTime) => "too little residual time",
        Some(Reason::Deadline) => "cannot finish by its deadline",
        Some(Reason::KernelBudget) => "too little of the kernel's budget",
        Some(Reason::QueueFull) => "the queue is full",
        Some(Reason::HandlerUnavailable) => "its handler is unavailable",
        Some(Reason::TooSoon) => "too soon after the last",
        _ => "reason unknown",
    }
}

fn ending(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Completed => "finished",
        Outcome::Failed => "returned an error",
        Outcome::Overrun => "was cut off for passing its wcet",
        Outcome::Crashed => "lost its process",
        _ => "was cancelled",
    }
}

pub(super) fn miss_cause(cause: MissCause) -> &'static str {
    match cause {
        MissCause::Overrun => "own overrun",
        MissCause::LateProducer => "late producer",
        MissCause::LateWakeup => "late wake-up",
    }
}

/// What went wrong in a timeline, in order: of each kind the latest few, and of stalls the longest.
pub(crate) fn faults(timeline: &Timeline, colour: Colour) -> String {
    const OF_EACH_KIND: usize = 3;
    let mut faults: Vec<_> =
        timeline.events.iter().enumerate().filter(|(_, event)| is_fault(&event.kind)).collect();
    faults.sort_by_key(|&(index, event)| match event.kind {
        EventKind::Stall { length_ns } => Reverse(length_ns.0),
        _ => Reverse(index as u64),
    });
    let (total, mut seen) = (faults.len(), HashMap::new());
    faults.retain(|(_, event)| {
        *seen.entry(headline(&event.kind).0).and_modify(|n| *n += 1).or_insert(1) <= OF_EACH_KIND
    });
    faults.sort_by_key(|&(index, _)| index);
    let more =
        (total > faults.len()).then(|| format!("and {} more in the file\n", total - faults.len()));
    faults.iter().map(|(_, event)| line(event, colour)).chain(more).collect()
}

/// Whether something went wrong, as opposed to an alarm taking its course.
fn is_fault(kind: &EventKind) -> bool {
    !matches!(kind, EventKind::Verdict { .. }) && [BAD, WARNING].contains(&headline(kind).1)
}

/// The task that an event is about, if it may be one. A crash or restart may name an alarm.
pub(super) fn subject(kind: &EventKind) -> Option<&str> {
    match kind {
        EventKind::Overrun { task, .. }
        | EventKind::Miss { task, .. }
        | EventKind::Skip { task, .. } => Some(task),
        EventKind::Crash { name, .. } | EventKind::Restart { name } => Some(name),
        _ => None,
    }
}

/// A timeline in one line: `6 tasks, 1 alarm accepted, no missed deadline`.
pub(crate) fn summary(timeline: &Timeline) -> String {
    let (mut accepted, mut rejected, mut late, mut missed, mut skipped) = (0, 0, 0, 0, 0u64);
    for event in &timeline.events {
        match event.kind {
            EventKind::Verdict { accepted: true, .. } => accepted += 1,
            EventKind::Verdict { .. } => rejected += 1,
            EventKind::Completion { late: true, .. } => late += 1,
            EventKind::Miss { .. } => missed += 1,
            EventKind::Skip { count, .. } => skipped = skipped.saturating_add(count),
            _ => {}
        }
    }
    let some = |number, noun, verb| (number > 0).then(|| count(number, noun) + verb);
    let parts = [
        Some(count(timeline.tasks.len() as u64, "task")),
        some(accepted, "alarm", " accepted"),
        some(rejected, "alarm", " rejected"),
        some(late, "late alarm", ""),
        some(missed, "missed deadline", "").or(Some("no missed deadline".into())),
        some(skipped, "release", " skipped"),
        some(timeline.dropped, "record", " dropped"),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
