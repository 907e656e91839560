//! An accepted alarm runs once and to its end by the time promised, and the counters are true.

use std::collections::BTreeMap;

use rtsched_core::model::Alarm;
use rtsched_core::{Share, TaskSet};
use rtsched_protocol::{Event, EventKind, Outcome, Reason, Status};

use super::{Judgement, TaskRecord, fault, is_late, is_within};
use crate::harness::Site;
use crate::harness::probe::Step;
use crate::trial::{Answer, Evidence, Trial};

/// A named alarm, and what its handler wrote down.
pub(super) struct HandlerRecord<'a> {
    alarm: &'a Alarm,
    steps: Vec<Step>,
}

pub(super) fn records<'a>(site: &Site, set: &'a TaskSet) -> Vec<HandlerRecord<'a>> {
    let record = |alarm: &'a Alarm| HandlerRecord { alarm, steps: site.account(&alarm.name).steps };
    set.alarms.iter().map(record).collect()
}

pub(super) fn judge(
    handlers: &[HandlerRecord],
    evidence: &Evidence,
    report: &Status,
    (end, slew): (i64, Share),
    judgement: &mut Judgement,
) {
    for handler in handlers {
        judgement.totals.alarms_run += handler.steps.len();
        judgement.tally(&handler.steps, handler.alarm.wcet.0);
        handler.judge_runs(&evidence.events, end, judgement);
        handler.judge_promises(evidence, end, judgement);
        handler.judge_reservation(&evidence.verdicts, judgement);
    }
    judge_counters(handlers, report, end, judgement);
    judge_answers(&evidence.verdicts, report.epoch_ns, slew, judgement);
}

/// A verdict is made between the asking and the hearing.
/// With a `slew`, the time base may have run ahead.
fn judge_answers(answers: &[Answer], epoch: u64, slew: Share, judgement: &mut Judgement) {
    let made = |answer: &Answer| epoch + answer.verdict.at_ns.0;
    let ahead = |answer: &Answer| slew.of(answer.verdict.at_ns.since_start()).0;
    let misdated =
        answers.iter().filter(|it| !(it.asked..=it.heard + ahead(it)).contains(&made(it)));
    judgement.list("clients", "verdicts were not made when they say", misdated);
}

impl HandlerRecord<'_> {
    fn step(&self, id: u64) -> Option<&Step> {
        self.steps.iter().find(|step| step.job == id as i64)
    }

    fn is_within(&self, step: &Step) -> bool {
        is_within(step, self.alarm.wcet.0)
    }

    fn judge_runs(&self, events: &[Event], end: i64, judgement: &mut Judgement) {
        let name = &self.alarm.name;
        let healthy = self.steps.iter().filter(|step| !step.faulted && step.deadline <= end);
        judgement.list(name, "healthy alarms were late", healthy.filter(|step| is_late(step)));
        let cut_off = events.iter().filter_map(|event| match event.kind {
            EventKind::Completion { id, outcome: Outcome::Overrun, .. } => self.step(id),
            _ => None,
        });
        let cut_off = cut_off.filter(|step| self.is_within(step));
        judgement.list(name, "alarms were cut off within their wcet", cut_off);
        let repeated = self.steps.windows(2).filter(|pair| pair[1].job <= pair[0].job);
        judgement.list(name, "alarms ran twice or out of order", repeated);
    }

    fn judge_promises(&self, evidence: &Evidence, end: i64, judgement: &mut Judgement) {
        let (name, promises) = (&self.alarm.name, self.promises(evidence));
        let deadline = self.alarm.deadline.map_or(i64::MAX, |deadline| deadline.0 as i64);
        // A reserved alarm's deadline counts from its turn, if it may have been sent in good time.
        let interval = self.alarm.min_interval.map(|interval| interval.0 as i64);
        let mut turn = i64::MIN;
        let too_far = self.steps.iter().filter(|step| {
            turn = interval.map_or(step.release, |it| step.release.max(turn + it));
            let promised = step.deadline - turn;
            turn = turn.max(step.start);
            promised > deadline
        });
        judgement.list(name, "promises lay beyond the deadline", too_far);
        let changed = promises
            .iter()
            .filter(|&(&id, &promise)| self.step(id).is_some_and(|step| step.deadline != promise));
        judgement.list(name, "promises (id, time) were not what the handler was told", changed);
        // Those that wait behind a fault in their own handler are cancelled.
        if fault(&self.alarm.params).is_none() {
            let lost = promises
                .iter()
                .filter(|&(&id, &promise)| promise <= end && self.step(id).is_none());
            judgement.list(name, "alarms (id, promise) never ran", lost);
        }
    }

    /// A reserved alarm is only ever too soon, and has no more steps than its interval allows.
    fn judge_reservation(&self, answers: &[Answer], judgement: &mut Judgement) {
        let (name, Some(interval)) = (&self.alarm.name, self.alarm.min_interval) else { return };
        let is_refused = |it: &&Answer| it.verdict.reason.is_some_and(|why| why != Reason::TooSoon);
        let refused = answers.iter().filter(|it| it.alarm == *name).filter(is_refused);
        judgement.list(name, "reserved alarms were refused", refused);
        // The slowest time base shows 99% of it.
        let turn = |number: usize| number as i64 * interval.0 as i64 * 99 / 100;
        let early =
            self.steps.iter().enumerate().filter(|(number, step)| step.start < turn(*number));
        judgement.list(name, "steps were beyond the reservation", early);
    }

    /// By id, as clients were told them and as the events give them.
    fn promises(&self, evidence: &Evidence) -> BTreeMap<u64, i64> {
        let told =
            evidence.verdicts.iter().map(|it| (&it.alarm, it.verdict.id, it.verdict.finish_by_ns));
        let published = evidence.events.iter().filter_map(|event| match &event.kind {
            EventKind::Verdict { name: Some(name), id, finish_by_ns, .. } => {
                Some((name, *id, *finish_by_ns))
            }
            _ => None,
        });
        let own = published.chain(told).filter(|(name, ..)| **name == self.alarm.name);
        own.filter_map(|(_, id, promise)| Some((id?, promise?.0 as i64))).collect()
    }
}

fn judge_counters(handlers: &[HandlerRecord], report: &Status, end: i64, into: &mut Judgement) {
    let runs = || handlers.iter().flat_map(|it| it.steps.iter().map(move |step| (it, step)));
    let last_start = runs().map(|(_, step)| step.start).filter(|&start| start < end).max();
    let is_settled = |step: &Step| {
        step.end.is_some_and(|ended| ended.max(step.deadline) < end || Some(ended) < last_start)
    };
    let certain = || runs().filter(|(it, step)| it.is_within(step) && is_settled(step));
    let possible = || runs().filter(|(_, step)| step.end.is_some());
    let late = certain().filter(|(_, step)| is_late(step)).count()
        ..=possible().filter(|(_, step)| is_late(step) || step.faulted).count();
    let counted = report.alarms;
    let accounted_for = (counted.completed + counted.aborted) as usize + report.queue.len();
    into.counter("alarms", "completed", counted.completed, certain().count()..=possible().count());
    into.counter("alarms", "late", counted.late, late);
    into.counter("alarms", "accepted", counted.accepted, accounted_for..=accounted_for);
    into.totals.alarms_rejected += counted.rejected as usize;
}

/// Every raise and every submission got a verdict, unless the daemon was stopping.
pub(super) fn judge_verdict_count(
    (tasks, handlers): (&[TaskRecord], &[HandlerRecord]),
    trial: &Trial,
    evidence: &Evidence,
    report: &Status,
    end: i64,
    judgement: &mut Judgement,
) {
    let steps = || tasks.iter().flat_map(|it| it.account.steps.iter().map(move |step| (it, step)));
    let raises = || steps().filter(|(_, step)| step.raised);
    let settled = raises().filter(|(task, step)| task.is_settled(step, end)).count();
    let triggered = handlers.iter().filter(|it| it.alarm.params.contains_key("device"));
    let answered = evidence.verdicts.len() + triggered.map(|it| it.steps.len()).sum::<usize>();
    let under_way = trial.clients.len() + trial.devices.len();
    let asked = settled + answered..=raises().count() + answered + under_way;
    let counted = report.alarms.accepted + report.alarms.rejected;
    judgement.counter("alarms", "accepted + rejected", counted, asked);
}
