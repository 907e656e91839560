//! Reads what the real-time threads recorded, into histograms, the history and the log.

use std::collections::HashMap;

use hdrhistogram::Histogram;
use index_vec::{IndexVec, index_vec};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Outcome;

use super::history::History;
use super::log::Limiter;
use crate::executive::ids::{BodyId, HandlerId, TaskId};
use crate::executive::record::{Fact, Record, Source, Trouble};
use crate::rt::shared::Shared;
use crate::sys;

/// The rings that real-time threads write to.
pub struct Records {
    pub of_executive: rtrb::Consumer<Record>,
    pub of_gates: Vec<rtrb::Consumer<Record>>,
}

impl Records {
    /// What is in them now, in order of time. An alarm's verdict is in its gate's ring before its end is
    /// in the executive's, so that one is looked at first.
    fn drain(&mut self) -> impl Iterator<Item = Record> {
        let mut left = self.of_executive.slots();
        let of_gates = self
            .of_gates
            .iter_mut()
            .flat_map(|ring| (0..ring.slots()).map_while(|_| ring.pop().ok()).collect::<Vec<_>>());
        let mut verdicts: Vec<_> = of_gates.collect();
        verdicts.sort_by_key(|record| record.at);
        let mut verdicts = verdicts.into_iter().peekable();
        std::iter::from_fn(move || {
            let next = self.of_executive.peek().ok().filter(|_| left > 0).map(|record| record.at);
            verdicts.next_if(|verdict| next.is_none_or(|next| verdict.at <= next)).or_else(|| {
                left = left.checked_sub(1)?;
                self.of_executive.pop().ok()
            })
        })
    }
}

pub struct Recorder {
    shared: &'static Shared,
    pub history: History,
    pub latencies: IndexVec<TaskId, Histogram<u64>>,
    /// The handler of each alarm that is queued.
    pub handlers: HashMap<u64, HandlerId>,
    dropped: u64,
    acceptances: Limiter,
    rejections: Limiter,
    faults: Limiter,
    stalls: Limiter,
}

impl Recorder {
    pub fn new(shared: &'static Shared) -> Self {
        // To two digits from 6 us up, and to 32 ns below. Each grows to its task's worst latency.
        let mut histogram = Histogram::new_with_bounds(32, 64, 2).expect("the bounds are in order");
        histogram.auto(true);
        Self {
            shared,
            history: History::new(),
            latencies: index_vec![histogram; shared.layout.plan.tasks().len()],
            handlers: HashMap::new(),
            dropped: 0,
            acceptances: Limiter::new("accepted alarms"),
            rejections: Limiter::new("rejected alarms"),
            faults: Limiter::new("faults"),
            stalls: Limiter::new("stalls"),
        }
    }

    /// Takes in what is in the `rings` now, showing `watcher` all but the latencies. Returns how many
    /// records have been dropped since the last call.
    pub fn drain(&mut self, rings: &mut Records, mut watcher: impl FnMut(&Record)) -> u64 {
        for record in rings.drain() {
            if let Fact::Latency { task, latency } = record.fact {
                self.latencies[task].record(latency.0).expect("the histogram grows");
                continue;
            }
            self.note(&record);
            self.history.add(self.shared, &record);
            watcher(&record);
        }
        let dropped = self.shared.counters.dropped_records.get();
        dropped - std::mem::replace(&mut self.dropped, dropped)
    }

    fn note(&mut self, record: &Record) {
        let (shared, at) = (self.shared, record.at);
        let name = |task| shared.layout.name(BodyId::Task(task));
        let fork = |task| {
            recent_fork(shared, shared.layout.task(task).task.period, at).unwrap_or_default()
        };
        match record.fact {
            Fact::Verdict { handler, wcet, verdict: Ok(promise), source } => {
                self.handlers.insert(promise.id, handler);
                if self.acceptances.allows() {
                    let (id, alarm) = (promise.id, describe(shared, handler, wcet, source));
                    tracing::info!(
                        "{at}: accepted alarm {id}, {alarm}, to finish by {}",
                        promise.finish_by
                    );
                }
            }
            Fact::Verdict { handler, wcet, verdict: Err(reason), source }
                if self.rejections.allows() =>
            {
                let alarm = describe(shared, handler, wcet, source);
                tracing::info!("{at}: rejected an alarm, {alarm}: {}", word(reason));
            }
            Fact::Completion { id, handler, outcome, late, response, .. } => {
                self.handlers.remove(&id);
                if (late || outcome != Outcome::Completed) && self.faults.allows() {
                    let late = if late { ", later than promised" } else { "" };
                    let named = shared.layout.alarms.get(handler);
                    let name = named.map(|it| format!(", \"{}\",", it.name)).unwrap_or_default();
                    tracing::warn!(
                        "{at}: alarm {id}{name} ended after {response}: {}{late}",
                        word(outcome)
                    );
                }
            }
            Fact::Overrun { task, job, execution, blocked, cut } if self.faults.allows() => {
                let (name, fork, wcet) =
                    (name(task), fork(task), shared.layout.task(task).task.wcet);
                let what = if cut { "was cut off, with a CPU time of" } else { "overran: it took" };
                let wait =
                    (blocked > wcet / 10).then(|| format!(", and was blocked for {blocked}"));
                let (wait, execution, wcet) =
                    (wait.unwrap_or_default(), execution.beside(wcet), wcet.beside(execution));
                tracing::warn!(
                    "{at}: \"{name}\" job {job} {what} {execution}{wait}; its wcet is {wcet}{fork}"
                );
            }
            Fact::Miss { task, job, cause } if self.faults.allows() => {
                let (name, cause, fork) = (name(task), word(cause), fork(task));
                tracing::warn!("{at}: \"{name}\" job {job} missed its deadline: {cause}{fork}");
            }
            Fact::NoSpare(set) if self.faults.allows() => {
                let first = name(shared.layout.plan.sets()[set.index()].ranks.start.into());
                tracing::warn!(
                    "{at}: no spare thread is left for the set of \"{first}\", so its tasks are skipped \
                     until a step that was cut off returns; `spare-threads` gives more"
                );
            }
            Fact::Device { handler, trouble } if self.faults.allows() => {
                let name = shared.layout.name(BodyId::Alarm(handler));
                match trouble.map(Trouble::describe) {
                    Some(trouble) => tracing::warn!(
                        "{at}: the device of \"{name}\" is down: {trouble}; its step runs once for that"
                    ),
                    None => tracing::info!("{at}: the device of \"{name}\" is back"),
                }
            }
            Fact::Stall(length) if !shared.best_effort && self.stalls.allows() => {
                let fork = recent_fork(shared, length, at).unwrap_or_default();
                tracing::warn!(
                    "{at}: the kernel or the host held the core for {length} or more{fork}"
                );
            }
            _ => {}
        }
    }
}

/// A remark on a fork that may be the true cause of trouble of about this `length`.
fn recent_fork(shared: &Shared, length: Nanos, at: Instant) -> Option<String> {
    const LONGEST_FORK: Nanos = Nanos::millis(50);
    let (fork, epoch) = (sys::fork::last()?, shared.clock.epoch());
    let since = epoch + at.since_start() - fork.at;
    let is_recent = !since.is_zero() && since < LONGEST_FORK + length * 2;
    (fork.at > epoch && is_recent)
        .then(|| format!("; the cause may be a fork by {}, {since} before", fork.by))
}

fn describe(shared: &Shared, handler: HandlerId, wcet: Nanos, source: Source) -> String {
    let what = match shared.layout.alarms.get(handler) {
        Some(alarm) => format!("\"{}\"", alarm.name),
        None => format!("a load of {wcet}"),
    };
    match source {
        Source::User(uid) => format!("{what} from uid {uid}"),
        Source::Device => format!("{what} from its device"),
        Source::Body(body) => format!("{what} raised by \"{}\"", shared.layout.name(body)),
    }
}

/// The word that JSON has for `value`, so that logs and clients agree.
fn word(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().replace('"', "")
}
