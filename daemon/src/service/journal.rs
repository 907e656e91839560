//! What the log says of one core's records.

use std::sync::Arc;

use rtsched_core::{Instant, Nanos};
use rtsched_executive::ids::{BodyId, HandlerId};
use rtsched_executive::record::{Completion, Fact, Record, Source};
use rtsched_protocol::{Outcome, on_cpu};

use super::log::Limiter;
use crate::rt::shared::Shared;
use crate::sys;

/// A lack of spare threads is logged again only after this long without one.
const SPELL: Nanos = Nanos::secs(60);

pub struct Journal {
    shared: Arc<Shared>,
    acceptances: Limiter,
    rejections: Limiter,
    faults: Limiter,
    stalls: Limiter,
    /// When a task was last left with no thread.
    lacked_a_spare: Option<Instant>,
}

impl Journal {
    pub fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: Arc::clone(shared),
            acceptances: Limiter::new("accepted alarms"),
            rejections: Limiter::new("rejected alarms"),
            faults: Limiter::new("faults"),
            stalls: Limiter::new("stalls"),
            lacked_a_spare: None,
        }
    }

    pub fn note(&mut self, record: &Record) {
        let (shared, at) = (&*self.shared, record.at);
        let name = |task| shared.layout.name(BodyId::Task(task));
        let fork = |task| {
            recent_fork(shared, shared.layout.task(task).task.period, at).unwrap_or_default()
        };
        let own_alarm = |handler: HandlerId, wcet: Nanos, source| {
            let what = match shared.layout.alarms.get(handler) {
                Some(alarm) => format!("\"{}\"", alarm.name),
                None => format!("a load of {wcet}"),
            };
            describe(shared, &what, shared.label(), source)
        };
        match record.fact {
            Fact::Verdict { handler, wcet, verdict: Ok(promise), source }
                if self.acceptances.allows() =>
            {
                let (id, alarm) = (promise.id, own_alarm(handler, wcet, source));
                tracing::info!(
                    "{at}: accepted alarm {id}, {alarm}, to finish by {}",
                    promise.finish_by
                );
            }
            Fact::Verdict { handler, wcet, verdict: Err(reason), source }
                if self.rejections.allows() =>
            {
                let alarm = own_alarm(handler, wcet, source);
                tracing::info!("{at}: rejected an alarm, {alarm}: {}", word(reason));
            }
            Fact::Unsent { alarm, by, reason } if self.rejections.allows() => {
                let partition = &shared.common.partition;
                let name = format!("\"{}\"", partition.alarms[alarm].name);
                let cpu = partition.label(partition.find_alarm(alarm).0);
                let alarm = describe(shared, &name, cpu, Source::Body(by));
                tracing::info!("{at}: rejected an alarm, {alarm}: {}", word(reason));
            }
            Fact::Completion(Completion { id, handler, outcome, code, late, response })
                if (late || outcome != Outcome::Completed) && self.faults.allows() =>
            {
                let late = if late { ", later than promised" } else { "" };
                let code = code
                    .filter(|&it| it != 0)
                    .map(|it| format!(" with code {it}"))
                    .unwrap_or_default();
                let named = shared.layout.alarms.get(handler);
                let name = named.map(|it| format!(", \"{}\",", it.name)).unwrap_or_default();
                tracing::warn!(
                    "{at}: alarm {id}{name} ended after {response}: {}{code}{late}",
                    word(outcome)
                );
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
            Fact::NoSpare(task)
                if self.lacked_a_spare.replace(at).is_none_or(|last| at - last > SPELL) =>
            {
                let task = name(task);
                tracing::warn!(
                    "{at}: no spare thread is left for the set of \"{task}\", so its tasks are skipped \
                     until a step that was cut off returns; `spare-threads` gives more"
                );
            }
            Fact::Device { handler, trouble } if self.faults.allows() => {
                let name = shared.layout.name(BodyId::Alarm(handler));
                match trouble {
                    Some(trouble) => tracing::warn!(
                        "{at}: the device of \"{name}\" is down: {trouble}; its step runs once for that"
                    ),
                    None => tracing::info!("{at}: the device of \"{name}\" is back"),
                }
            }
            Fact::Stall(length) if !shared.layout.plan.is_best_effort() && self.stalls.allows() => {
                let fork = recent_fork(shared, length, at).unwrap_or_default();
                let core = shared.label().map_or("the core".into(), |cpu| format!("CPU {cpu}"));
                tracing::warn!(
                    "{at}: the kernel or the host held {core} for {length} or more{fork}"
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

/// An alarm, the `cpu` of its core if there are several, and who sent it.
fn describe(shared: &Shared, what: &str, cpu: Option<usize>, source: Source) -> String {
    let sender = match (source, shared.raiser(source)) {
        (_, Some(name)) => format!("raised by \"{name}\""),
        (Source::User(uid), None) => format!("from uid {uid}"),
        (_, None) => "from its device".into(),
    };
    format!("{what}{} {sender}", on_cpu(cpu))
}

/// The word that JSON has for `value`, so that logs and clients agree.
fn word(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().replace('"', "")
}
