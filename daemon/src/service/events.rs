//! Records as the events that clients are told of.

use rtsched_core::Instant;
use rtsched_executive::ids::{BodyId, HandlerId};
use rtsched_executive::record::{Completion, Fact, Record, Source};
use rtsched_protocol::{Event, EventKind};

use crate::rt::shared::Shared;

pub fn alarm_name(shared: &Shared, handler: HandlerId) -> Option<String> {
    shared.layout.alarms.get(handler).map(|alarm| alarm.name.clone())
}

/// The event that clients are told of for `record`, if they are told of one.
pub fn of(shared: &Shared, record: &Record) -> Option<Event> {
    let name = |task| shared.layout.name(BodyId::Task(task)).to_owned();
    let mut cpu = shared.label();
    let kind = match record.fact {
        Fact::Switch(_) | Fact::Latency { .. } | Fact::NoSpare(_) => return None,
        Fact::Verdict { handler, wcet, verdict, source } => EventKind::Verdict {
            id: verdict.ok().map(|promise| promise.id),
            name: alarm_name(shared, handler),
            wcet_ns: wcet,
            accepted: verdict.is_ok(),
            reason: verdict.err(),
            finish_by_ns: verdict.ok().map(|promise| promise.finish_by),
            uid: if let Source::User(uid) = source { Some(uid) } else { None },
            raised_by: shared.raiser(source).map(Into::into),
        },
        Fact::Unsent { alarm, by, reason } => {
            let partition = &shared.common.partition;
            cpu = partition.label(partition.find_alarm(alarm).0);
            EventKind::Verdict {
                id: None,
                name: Some(partition.alarms[alarm].name.clone()),
                wcet_ns: partition.alarms[alarm].wcet,
                accepted: false,
                reason: Some(reason),
                finish_by_ns: None,
                uid: None,
                raised_by: Some(shared.layout.name(by).into()),
            }
        }
        Fact::Demotion { id, set } => {
            EventKind::Demotion { id, set: set.map(|it| shared.shown_set(it)) }
        }
        Fact::Promotion { id } => EventKind::Promotion { id },
        Fact::Completion(Completion { id, handler, outcome, response, late, .. }) => {
            let name = alarm_name(shared, handler);
            EventKind::Completion { id, name, outcome, response_ns: response, late }
        }
        Fact::Overrun { task, job, execution, cut, .. } => {
            EventKind::Overrun { task: name(task), job, execution_ns: execution, cut }
        }
        Fact::Miss { task, job, cause } => EventKind::Miss { task: name(task), job, cause },
        Fact::Skip { task, job, count } => EventKind::Skip { task: name(task), job, count },
        Fact::Device { handler, trouble } => {
            let name = shared.layout.name(BodyId::Alarm(handler)).to_owned();
            match trouble {
                Some(trouble) => EventKind::DeviceDown { name, cause: trouble.into() },
                None => EventKind::DeviceUp { name },
            }
        }
        Fact::Stall(length_ns) => EventKind::Stall { length_ns },
    };
    Some(Event { at_ns: record.at, kind, cpu })
}

/// The `lists` of several cores as one, in order of `time`. Each keeps its own order.
pub fn merge<T>(lists: impl Iterator<Item = Vec<T>>, time: impl Fn(&T) -> Instant) -> Vec<T> {
    let mut all = Vec::new();
    for list in lists {
        all.extend(list.into_iter().scan(Instant::START, |latest, item| {
            *latest = time(&item).max(*latest);
            Some((*latest, item))
        }));
    }
    all.sort_by_key(|&(at, _)| at);
    all.into_iter().map(|(_, item)| item).collect()
}
