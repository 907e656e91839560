//! A healthy task runs every job in time, and every task's counters are true.

use std::ops::RangeInclusive;

use rtsched_core::model::{Body, OnOverrun};
use rtsched_protocol::{Status, TaskStatus};

use super::{Judgement, TaskRecord, fault, is_late, is_within, unrecorded};
use crate::harness::probe::Step;

/// A command's socket calls, which the daemon cannot tell from its step.
const ROUND_TRIP: i64 = 160_000;
const ROUND_TRIP_A_BYTE: i64 = 21;
/// The interrupt by which a step is preempted, which the kernel books to that step.
const INTERRUPT: i64 = 20_000;
/// The `call-overhead`, which the daemon cannot tell from a library's step.
const CALL: i64 = 3_000;
/// The releases that `catch-up` may still owe when the run ends.
const MAX_OWED: usize = 8;

pub(super) fn judge(record: &TaskRecord, report: &Status, end: i64, judgement: &mut Judgement) {
    let (name, steps) = (&record.task.name, &record.account.steps);
    judgement.totals.jobs += steps.len();
    judgement.tally(steps, record.task.wcet.0);
    judgement.list(name, "jobs ran out of turn", record.out_of_turn());
    if record.healthy {
        let absent =
            record.absent(end / record.period()).filter(|job| !record.forfeit.contains(job));
        judgement.list(name, "healthy jobs never ran", absent);
        let late = steps.iter().filter(|step| step.deadline <= end && is_late(step));
        judgement.list(name, "healthy jobs were late", late);
    }
    judge_counters(record, crate::harness::task(report, name), end, judgement);
}

fn judge_counters(record: &TaskRecord, counted: &TaskStatus, end: i64, judgement: &mut Judgement) {
    let causes = counted.miss_causes;
    let explained = (causes.overrun + causes.late_producer + causes.late_wakeup) as usize;
    for (name, counted, truth) in [
        ("jobs", counted.jobs, record.jobs(end)),
        ("skipped", counted.skipped, record.skips(end)),
        ("deadline_misses", counted.deadline_misses, record.misses(end)),
        ("overruns", counted.overruns, record.overruns(end)),
        ("crashes", counted.crashes, record.crashes(end)),
        ("deadline_misses, against its causes,", counted.deadline_misses, explained..=explained),
        ("misses blamed on the kernel", causes.late_wakeup, 0..=0),
    ] {
        judgement.counter(&record.task.name, name, counted, truth);
    }
}

impl TaskRecord<'_> {
    fn period(&self) -> i64 {
        self.task.period.0 as i64
    }

    fn round_trip(&self) -> i64 {
        ROUND_TRIP + ROUND_TRIP_A_BYTE * self.data_size as i64
    }

    fn count(&self, holds: impl Fn(&Step) -> bool) -> usize {
        self.account.steps.iter().filter(|step| holds(step)).count()
    }

    /// Those that began early, twice or out of order, or were told the wrong period.
    fn out_of_turn(&self) -> impl Iterator<Item = &Step> {
        let (steps, period, due) = (&self.account.steps, self.period(), self.task.due().0 as i64);
        let misplaced = move |step: &&Step| {
            (step.release, step.deadline - step.release) != (step.job * period, due)
                || step.start < step.release
        };
        let repeated = steps.windows(2).filter(|pair| pair[1].job <= pair[0].job);
        steps.iter().filter(misplaced).chain(repeated.map(|pair| &pair[1]))
    }

    /// Which of the first `releases` have no step.
    fn absent(&self, releases: i64) -> impl Iterator<Item = i64> {
        (0..releases).filter(|&job| self.account.step(job).is_none())
    }

    /// Whether the daemon must have seen it return before the run ended.
    pub(super) fn is_settled(&self, step: &Step, end: i64) -> bool {
        let mut latest_first = self.account.steps.iter().rev();
        let last_begun = latest_first.find(|other| other.start < end);
        let in_time = step.deadline <= end && !is_late(step) && is_within(step, self.task.wcet.0);
        step.end.is_some() && (in_time || last_begun.is_some_and(|last| step.job < last.job))
    }

    fn has_fault(&self, step: &Step, kind: &str) -> bool {
        step.faulted && fault(&self.task.params) == Some(kind)
    }

    /// It never returned, and the daemon had a whole period past its deadline to notice.
    fn is_stuck(&self, step: &Step, end: i64) -> bool {
        let hangs = self.has_fault(step, "loop") || self.has_fault(step, "block");
        hangs && step.deadline + self.period() <= end
    }

    fn jobs(&self, end: i64) -> RangeInclusive<usize> {
        self.count(|step| self.is_settled(step, end))
            ..=self.count(|step| step.end.is_some() || self.has_fault(step, "crash"))
    }

    fn skips(&self, end: i64) -> RangeInclusive<usize> {
        let (due, released) = (end / self.period(), (end - 1) / self.period() + 1);
        let last = self.account.steps.last().map_or(-1, |step| step.job);
        let trailing = self.absent(due).filter(|&job| job > last).count();
        // One more may have been begun, by a thread that never got the core again.
        let unsure = match self.task.on_overrun {
            _ if self.healthy => 0,
            OnOverrun::CatchUp => MAX_OWED + 1,
            _ => 1,
        };
        self.absent(due).count() - trailing.min(unsure)..=self.absent(released).count()
    }

    fn misses(&self, end: i64) -> RangeInclusive<usize> {
        let certain =
            |step: &Step| is_late(step) && self.is_settled(step, end) || self.is_stuck(step, end);
        let possible = |step: &Step| is_late(step) || self.may_have_returned_late(step);
        self.count(certain)..=self.count(possible)
    }

    /// A job that was cut off, or is being caught up on, runs as an ordinary thread. It can lose the
    /// core between its last clock reading and the daemon's. Unless it ended close to its deadline,
    /// the next release is then skipped or caught up on.
    fn may_have_returned_late(&self, step: &Step) -> bool {
        let is_close = step.end.is_some_and(|end| end + self.round_trip() > step.deadline);
        let catches_up = self.task.on_overrun == OnOverrun::CatchUp;
        let held_up = catches_up || self.account.step(step.job + 1).is_none();
        let was_owed = catches_up && self.account.step(step.job - 1).is_some_and(is_late);
        was_owed || step.faulted && (is_close || held_up)
    }

    fn overruns(&self, end: i64) -> RangeInclusive<usize> {
        let wcet = self.task.wcet.0;
        let unseen = |step: &Step| match self.task.body {
            Body::Command(_) => self.round_trip(),
            _ => {
                step.end
                    .map_or(0, |end| end - step.start - step.cpu + unrecorded())
                    .clamp(0, INTERRUPT)
                    + CALL
            }
        };
        let certain = |step: &Step| {
            step.cpu > wcet as i64 + unseen(step)
                && (self.is_settled(step, end) || self.is_stuck(step, end))
        };
        // A step with no fault that the stop caught has not passed its wcet for that.
        let is_innocent = |step: &Step| {
            let stopped = step.end.is_none() && !step.faulted;
            is_within(step, wcet) || stopped && step.cpu + step.slept <= wcet as i64
        };
        self.count(certain)..=self.count(|step| !is_innocent(step))
    }

    fn crashes(&self, end: i64) -> RangeInclusive<usize> {
        let crashes = self.count(|step| self.has_fault(step, "crash"));
        let last_begun = self.account.steps.iter().rev().find(|step| step.start < end);
        let survived = |step: &Step| last_begun.is_some_and(|last| step.job < last.job);
        self.count(|step| self.has_fault(step, "crash") && survived(step))..=crashes
    }
}
