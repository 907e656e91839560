//! Where the contract ends: in a busy period in which the machine has stalled, or a faulty step has slept.

use std::collections::HashMap;
use std::ops::Range;

use rtsched_core::Nanos;
use rtsched_core::model::{Body, Params};
use rtsched_protocol::{EventKind, Outcome};

use super::{Judge, fault};
use crate::Request;
use crate::account::Step;

/// A core that has no step for this long may still be busy with the daemon's own work.
const OWN_WORK: i64 = 300_000;

pub(super) struct Limits<'a> {
    /// When each step that was counted as an overrun was, by its body's name and its number.
    overruns: HashMap<(&'a str, i64), i64>,
    /// For each core, from each stall and from each such sleep to the end of its busy period.
    stalled: Vec<Vec<Range<i64>>>,
    slept: Vec<Vec<Range<i64>>>,
}

impl<'a> Limits<'a> {
    pub fn new(judge: &Judge<'a>) -> Self {
        let overruns = judge.evidence.events.iter().filter_map(|event| {
            let step = match &event.kind {
                EventKind::Overrun { task, job, .. } => (task.as_str(), *job as i64),
                EventKind::Completion {
                    id, name: Some(name), outcome: Outcome::Overrun, ..
                } => (name.as_str(), *id as i64),
                _ => return None,
            };
            Some((step, event.at_ns.0 as i64))
        });
        let mut limits =
            Self { overruns: overruns.collect(), stalled: Vec::new(), slept: Vec::new() };
        for core in 0..judge.partition.cores.len() {
            // The load from above that came meanwhile is served afterwards.
            let headroom = judge.partition.cores[core].plan.machine().headroom;
            let end = |it: &Range<u64>| it.end + headroom.of(Nanos(it.end - it.start)).0;
            let stalls =
                Vec::from_iter(judge.trial.stalls.iter().map(|it| it.start as i64..end(it) as i64));
            let sleeps = Vec::from_iter(judge.bodies(core).flat_map(|(_, params, steps)| {
                let sleeps = matches!(fault(params), Some("sleep" | "sleep-first" | "block"));
                steps.iter().filter(move |step| sleeps && step.faulted).map(|step| step.start)
            }));
            let busy = match stalls.is_empty() && sleeps.is_empty() {
                true => Vec::new(),
                false => limits.busy_periods(judge, core, &stalls),
            };
            let from = |start: i64| {
                start
                    ..busy.get(busy.partition_point(|it| it.end < start)).map_or(start, |it| it.end)
            };
            // The time base can be ahead of the machine's clock, or behind it, by the slew.
            limits.stalled.push(stalls.iter().map(|stall| from(stall.start)).collect());
            limits.slept.push(sleeps.into_iter().map(from).collect());
        }
        limits
    }

    fn busy_periods(&self, judge: &Judge, core: usize, stalls: &[Range<i64>]) -> Vec<Range<i64>> {
        let mut spans = stalls.to_vec();
        for (name, _, steps) in judge.bodies(core) {
            let end = |step: &Step| self.overrun(name, step).or(step.end).unwrap_or(step.deadline);
            spans.extend(steps.iter().map(|step| step.release..end(step)));
        }
        // Nothing records when these ran.
        for task in judge.tasks.iter().filter(|it| it.core == core && it.of.body == Body::Burn) {
            let (plan, period) = (&judge.partition.cores[core].plan, task.of.period.0 as usize);
            let planned = plan.tasks().iter().find(|it| it.task.name == task.of.name).unwrap();
            let response = planned.response.unwrap_or_default().0 as i64;
            let end = |release: i64| match stalls
                .iter()
                .any(|it| it.start < release + response && release < it.end + period as i64)
            {
                true => release + task.of.due().0 as i64,
                false => release + response,
            };
            spans.extend((0..judge.end).step_by(period).map(|release| release..end(release)));
            spans.extend(judge.evidence.events.iter().filter_map(|event| match &event.kind {
                EventKind::Miss { task: name, job, .. } if *name == task.of.name => {
                    Some(*job as i64 * period as i64..event.at_ns.0 as i64)
                }
                _ => None,
            }));
        }
        for answer in
            judge.evidence.verdicts.iter().filter(|it| matches!(it.request, Request::Load(_)))
        {
            spans.extend(
                answer.verdict.finish_by_ns.map(|end| answer.verdict.at_ns.0 as i64..end.0 as i64),
            );
        }
        // A load that a stall has made late keeps its core busy past its promise.
        spans.extend(judge.evidence.events.iter().filter_map(|event| match event.kind {
            EventKind::Completion { name: None, late: true, response_ns, .. } => {
                Some((event.at_ns - response_ns).0 as i64..event.at_ns.0 as i64)
            }
            _ => None,
        }));
        spans.sort_unstable_by_key(|span| span.start);
        let mut periods: Vec<Range<i64>> = Vec::new();
        for Range { start, end } in spans {
            match periods.last_mut().filter(|last| start <= last.end) {
                Some(last) => last.end = last.end.max(end + OWN_WORK),
                None => periods.push(start..end + OWN_WORK),
            }
        }
        periods
    }

    /// When the daemon counted this `step` of the body with this `name` as an overrun, if it did.
    pub fn overrun(&self, name: &str, step: &Step) -> Option<i64> {
        self.overruns.get(&(name, step.job)).copied()
    }

    /// Whether it did so beside a faulty step that slept.
    pub fn is_cut_beside_a_sleeper(&self, core: usize, name: &str, step: &Step) -> bool {
        self.overrun(name, step)
            .is_some_and(|at| self.slept[core].iter().any(|it| it.contains(&at)))
    }

    /// Whether a stall may have held up work that had this `span` to be done in.
    pub fn is_stalled(&self, core: usize, span: Range<i64>) -> bool {
        self.stalled[core].iter().any(|it| it.start < span.end && span.start < it.end)
    }
}

impl<'a> Judge<'a> {
    /// The tasks and named alarms of a `core`.
    pub(super) fn bodies(
        &self,
        core: usize,
    ) -> impl Iterator<Item = (&'a str, &'a Params, &'a [Step])> {
        let tasks = self.tasks.iter().map(|it| (it.core, &it.of.name, &it.of.params, it.account));
        let alarms = self.alarms.iter().map(|it| (it.core, &it.of.name, &it.of.params, it.account));
        let own = tasks.chain(alarms).filter(move |&(theirs, ..)| theirs == core);
        own.map(|(_, name, params, account)| (name.as_str(), params, &account.steps[..]))
    }
}
