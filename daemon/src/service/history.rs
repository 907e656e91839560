//! The recent past as slices and events, from which traces are cut.

use std::collections::VecDeque;

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{DetailedTimeline, Event, EventKind, LaneDetails, Slice};

use crate::executive::ids::{BodyId, HandlerId};
use crate::executive::record::{Fact, Record, Runner, Source};
use crate::rt::shared::Shared;

/// The records kept for the sake of the next miss.
const RECENT: usize = 16 << 10;
/// The most records in one trace.
const LONGEST_TRACE: usize = 200_000;

/// The records of a span of time.
#[derive(Clone)]
pub struct Excerpt {
    start: Instant,
    pub end: Instant,
    /// Who had the core at the start.
    runner: Option<Runner>,
    records: Vec<Record>,
    pub dropped: u64,
}

impl Excerpt {
    pub fn add(&mut self, record: &Record) {
        match record.fact {
            _ if record.at > self.end => {}
            Fact::Switch(runner) if record.at < self.start => self.runner = runner,
            _ if record.at < self.start => {}
            _ if self.records.len() == LONGEST_TRACE => self.end = record.at,
            _ => self.records.push(*record),
        }
    }

    /// Adds the steps that workers have begun by themselves since the last record.
    pub fn add_unbooked(&mut self, shared: &Shared) {
        let since = self.records.last().map_or(self.start, |last| last.at + Nanos(1));
        let stamps = shared.counters.progress.stamps.iter_enumerated();
        let mut begun: Vec<_> =
            stamps.filter_map(|(task, stamps)| Some((stamps.began(since)?, task))).collect();
        begun.sort_unstable();
        for (at, task) in begun {
            self.add(&Record { at, fact: Fact::Switch(Some(Runner::Task(task))) });
        }
    }

    pub fn timeline(&self, shared: &Shared) -> DetailedTimeline {
        DetailedTimeline {
            start_ns: self.start,
            end_ns: self.end,
            tasks: shared.layout.plan.tasks().iter().map(LaneDetails::from).collect(),
            slices: self.slices(shared),
            events: self.records.iter().filter_map(|record| event(shared, record)).collect(),
            dropped: self.dropped,
        }
    }

    fn slices(&self, shared: &Shared) -> Vec<Slice> {
        let switches = self.records.iter().filter_map(|record| match record.fact {
            Fact::Switch(runner) => Some((record.at, runner)),
            _ => None,
        });
        let (mut slices, mut current) = (Vec::new(), (self.start, self.runner));
        for next in switches.chain([(self.end, None)]) {
            let ((start_ns, runner), end_ns) = (std::mem::replace(&mut current, next), next.0);
            let (name, alarm) = match runner.filter(|_| start_ns < end_ns) {
                Some(Runner::Task(task)) => (shared.layout.name(BodyId::Task(task)).into(), None),
                Some(Runner::Alarm { id, handler }) => {
                    (alarm_name(shared, handler).unwrap_or_else(|| "alarm".into()), Some(id))
                }
                None => continue,
            };
            slices.push(Slice { name, alarm, start_ns, end_ns });
        }
        slices
    }
}

pub struct History {
    recent: VecDeque<Record>,
    /// Who had the core before the oldest recent record, and since the newest.
    first_runner: Option<Runner>,
    runner: Option<Runner>,
    /// When the latest stall began and ended.
    stall: (Instant, Instant),
    last_miss: Option<Excerpt>,
}

impl History {
    pub fn new() -> Self {
        let recent = VecDeque::with_capacity(RECENT);
        Self {
            recent,
            first_runner: None,
            runner: None,
            stall: Default::default(),
            last_miss: None,
        }
    }

    pub fn add(&mut self, shared: &Shared, record: &Record) {
        match record.fact {
            Fact::Switch(runner) => self.runner = runner,
            Fact::Stall(length) => self.stall = (record.at - length, record.at),
            Fact::Miss { task, job, .. } | Fact::Skip { task, job, .. } => {
                self.keep_miss(shared.layout.task(task).task.period, job, record.at);
            }
            _ => {}
        }
        if self.recent.len() == RECENT
            && let Some(Record { fact: Fact::Switch(runner), .. }) = self.recent.pop_front()
        {
            self.first_runner = runner;
        }
        self.recent.push_back(*record);
        self.last_miss.iter_mut().for_each(|excerpt| excerpt.add(record));
    }

    /// An excerpt to which the records from `start` to `end` are still to be added.
    pub fn begin_trace(&self, start: Instant, end: Instant) -> Excerpt {
        Excerpt { start, end, runner: self.runner, records: Vec::new(), dropped: 0 }
    }

    pub fn last_miss(&self, now: Instant) -> Option<Excerpt> {
        self.last_miss.clone().map(|excerpt| Excerpt { end: excerpt.end.min(now), ..excerpt })
    }

    /// Keeps from a period before the job's release, or before a stall that reaches there, to a period
    /// after its miss was seen. A miss
    /// within that span is part of the same trouble.
    fn keep_miss(&mut self, period: Nanos, job: u64, seen: Instant) {
        if self.last_miss.as_ref().is_some_and(|excerpt| seen <= excerpt.end) {
            return;
        }
        let around = period.clamp(Nanos::millis(5), Nanos::millis(500));
        let oldest = self.recent.front().map_or(seen, |record| record.at);
        let (start, (stall_start, stall_end)) =
            (Instant::START + period * job - around, self.stall);
        let start =
            if stall_end >= start { start.min(stall_start - around) } else { start }.max(oldest);
        let mut excerpt =
            Excerpt { runner: self.first_runner, ..self.begin_trace(start, seen + around) };
        self.recent.iter().for_each(|record| excerpt.add(record));
        self.last_miss = Some(excerpt);
    }
}

pub fn alarm_name(shared: &Shared, handler: HandlerId) -> Option<String> {
    shared.layout.alarms.get(handler).map(|alarm| alarm.name.clone())
}

/// The event that clients are told of for `record`, if they are told of one.
pub fn event(shared: &Shared, record: &Record) -> Option<Event> {
    let name = |task| shared.layout.name(BodyId::Task(task)).to_owned();
    let kind = match record.fact {
        Fact::Switch(_) | Fact::Latency { .. } | Fact::NoSpare(_) => return None,
        Fact::Verdict { handler, wcet, verdict, source } => {
            let (uid, raised_by) = match source {
                Source::User(uid) => (Some(uid), None),
                Source::Device => (None, None),
                Source::Body(body) => (None, Some(shared.layout.name(body).to_owned())),
            };
            EventKind::Verdict {
                id: verdict.ok().map(|promise| promise.id),
                name: alarm_name(shared, handler),
                wcet_ns: wcet,
                accepted: verdict.is_ok(),
                reason: verdict.err(),
                finish_by_ns: verdict.ok().map(|promise| promise.finish_by),
                uid,
                raised_by,
            }
        }
        Fact::Demotion { id, set } => EventKind::Demotion { id, set: set.map(usize::from) },
        Fact::Promotion { id } => EventKind::Promotion { id },
        Fact::Completion { id, handler, outcome, response, late } => {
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
                Some(trouble) => EventKind::DeviceDown { name, cause: trouble.describe().into() },
                None => EventKind::DeviceUp { name },
            }
        }
        Fact::Stall(length_ns) => EventKind::Stall { length_ns },
    };
    Some(Event { at_ns: record.at, kind })
}
