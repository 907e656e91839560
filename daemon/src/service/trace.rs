//! Traces: the excerpts of one or more cores, as slices and events.

use std::sync::Arc;

use rtsched_core::{Instant, Nanos};
use rtsched_executive::ids::BodyId;
use rtsched_executive::record::{Fact, Record, Runner};
use rtsched_protocol::{Lane, Slice, Timeline};

use super::events::{self, alarm_name};
use crate::rt::shared::Shared;

/// The most records in one trace. Its cores have equal shares.
const LONGEST_TRACE: usize = 200_000;

/// One core's records of a span of time.
#[derive(Clone)]
pub struct Excerpt {
    shared: Arc<Shared>,
    start: Instant,
    pub end: Instant,
    /// Who had the core at the start.
    runner: Option<Runner>,
    records: Vec<Record>,
    pub dropped: u64,
}

impl Excerpt {
    /// One whose records are still to be added. The `runner` has the core before the first of those.
    pub fn new(shared: &Arc<Shared>, start: Instant, end: Instant, runner: Option<Runner>) -> Self {
        Self { shared: Arc::clone(shared), start, end, runner, records: Vec::new(), dropped: 0 }
    }

    pub fn add(&mut self, record: &Record) {
        let most = LONGEST_TRACE / self.shared.common.partition.cores.len();
        match record.fact {
            _ if record.at > self.end => {}
            Fact::Switch(runner) if record.at < self.start => self.runner = runner,
            _ if record.at < self.start => {}
            _ if self.records.len() == most => self.end = record.at,
            _ => self.records.push(*record),
        }
    }

    /// Adds the steps that workers have begun by themselves since the last record.
    pub fn add_unbooked(&mut self) {
        let since = self.records.last().map_or(self.start, |last| last.at + Nanos(1));
        let stamps = self.shared.counters.progress.tasks.iter().zip(self.shared.layout.tasks());
        let mut begun: Vec<_> = stamps
            .map(|(it, task)| (it.began.get(), task))
            .filter(|&(at, _)| (since..Instant::NEVER).contains(&at))
            .collect();
        begun.sort_unstable();
        for (at, task) in begun {
            self.add(&Record { at, fact: Fact::Switch(Some(Runner::Task(task))) });
        }
    }

    fn records(&self, end: Instant) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(move |record| record.at <= end)
    }

    fn lanes(&self) -> impl Iterator<Item = Lane> {
        let (first_set, cpu) = (self.shared.first_set(), self.shared.label());
        self.shared.shown_plan().tasks().iter().map(move |task| Lane::new(task, first_set, cpu))
    }

    fn slices(&self, end: Instant) -> Vec<Slice> {
        let switches = self.records(end).filter_map(|record| match record.fact {
            Fact::Switch(runner) => Some((record.at, runner)),
            _ => None,
        });
        let (shared, mut slices, mut current) =
            (&self.shared, Vec::new(), (self.start, self.runner));
        for next in switches.chain([(end, None)]) {
            let ((start_ns, runner), end_ns) = (std::mem::replace(&mut current, next), next.0);
            let (name, alarm) = match runner.filter(|_| start_ns < end_ns) {
                Some(Runner::Task(task)) => (shared.layout.name(BodyId::Task(task)).into(), None),
                Some(Runner::Alarm { id, handler }) => {
                    (alarm_name(shared, handler).unwrap_or_else(|| "alarm".into()), Some(id))
                }
                None => continue,
            };
            slices.push(Slice { name, alarm, start_ns, end_ns, cpu: shared.label() });
        }
        slices
    }
}

/// Where a trace of these `excerpts` ends: with the first that is full.
pub fn end(excerpts: &[Excerpt]) -> Instant {
    excerpts.iter().map(|excerpt| excerpt.end).min().unwrap_or_default()
}

/// The `excerpts` all start together.
pub fn join(excerpts: &[Excerpt]) -> Timeline {
    let end_ns = end(excerpts);
    let events = |excerpt: &Excerpt| {
        excerpt.records(end_ns).filter_map(|record| events::of(&excerpt.shared, record)).collect()
    };
    Timeline {
        start_ns: excerpts.first().map_or(end_ns, |first| first.start),
        end_ns,
        tasks: excerpts.iter().flat_map(Excerpt::lanes).collect(),
        slices: events::merge(excerpts.iter().map(|it| it.slices(end_ns)), |slice| slice.start_ns),
        events: events::merge(excerpts.iter().map(events), |event| event.at_ns),
        dropped: excerpts.iter().map(|excerpt| excerpt.dropped).sum(),
    }
}
