//! The daemon's counters are true.

use std::ops::RangeInclusive;

use rtsched_core::model::{Body, OnOverrun};
use rtsched_core::{Machine, Task};
use rtsched_protocol::TaskStatus;

use super::limits::Limits;
use super::tasks::{Fate, Fates};
use super::{Judge, Judgement, Record, fault};
use crate::account::Step;
use crate::output_size;

/// What is known of one task's jobs.
struct Jobs<'a> {
    judge: &'a Judge<'a>,
    task: &'a Record<'a, Task>,
    fates: &'a [Fate],
    limits: &'a Limits<'a>,
    /// The last that began before the stop.
    last_begun: i64,
}

impl Judge<'_> {
    /// So many alarms `may_be_late`.
    pub(super) fn counters(
        &self,
        limits: &Limits,
        fates: &Fates,
        may_be_late: usize,
        judgement: &mut Judgement,
    ) {
        let mut settled_raises = 0;
        for (task, fates) in self.tasks.iter().zip(fates) {
            let last_begun = task
                .account
                .steps
                .iter()
                .rfind(|step| step.start < self.end)
                .map_or(-1, |step| step.job);
            let jobs = Jobs { judge: self, task, fates, limits, last_begun };
            jobs.judge(
                self.report.tasks.iter().find(|it| it.name == task.of.name).unwrap(),
                judgement,
            );
            settled_raises += task
                .account
                .steps
                .iter()
                .filter(|step| jobs.is_settled(step))
                .map(|step| step.raised)
                .sum::<usize>();
        }
        judgement.totals.overruns = self.report.tasks.iter().map(|it| it.overruns as usize).sum();
        self.alarm_counters(may_be_late, judgement);
        self.verdict_count(settled_raises, judgement);
        let stalls = self.trial.stalls.len() * self.partition.cores.len();
        judgement.counter("the daemon", "stalls", self.report.stalls, 0..=stalls);
        // That count is the whole process's, and a simulation shares one with other tests.
        if !self.rig.is_simulated {
            judgement.counter("the daemon", "rt_allocations", self.report.rt_allocations, 0..=0);
        }
    }

    fn alarm_counters(&self, may_be_late: usize, judgement: &mut Judgement) {
        let runs = || {
            self.alarms.iter().flat_map(|it| it.account.steps.iter().map(move |step| (it.of, step)))
        };
        let is_settled =
            |step: &Step| step.end.is_some_and(|ended| ended.max(step.deadline) < self.end);
        let is_cut_off = |id: i64| {
            self.evidence.events.iter().any(|event| {
            matches!(event.kind, rtsched_protocol::EventKind::Completion { id: of, outcome: rtsched_protocol::Outcome::Overrun, .. } if of as i64 == id)
        })
        };
        let is_sure = |step: &Step| {
            !step.faulted && is_settled(step) && (may_be_late == 0 || !is_cut_off(step.job))
        };
        let certain =
            || runs().filter(|(alarm, step)| self.is_within(step, alarm.wcet) && is_sure(step));
        let in_time = self
            .loads()
            .filter(|it| it.verdict.finish_by_ns.is_some_and(|end| (end.0 as i64) < self.end));
        let least = certain().count() + in_time.count();
        let most = runs().filter(|(_, step)| step.end.is_some()).count()
            + self.loads().count()
            + self.trial.clients.len();
        let counted = self.report.alarms;
        let accounted_for = (counted.completed + counted.aborted) as usize;
        let least = if self.trial.stalls.is_empty() { least } else { 0 };
        judgement.counter("alarms", "completed", counted.completed, least..=most);
        judgement.counter(
            "alarms",
            "late",
            counted.late,
            certain().filter(|(_, step)| step.is_late()).count().min(least)..=may_be_late,
        );
        let accepted = accounted_for..=accounted_for + self.open_turns();
        judgement.counter("alarms", "accepted", counted.accepted, accepted);
        judgement.totals.alarms_rejected += counted.rejected as usize;
    }

    /// The report is written before a stuck library is frozen, while each reserved alarm can still have a
    /// turn under way and one waiting.
    fn open_turns(&self) -> usize {
        let tasks = self.tasks.iter().map(|it| (&it.of.body, it.account));
        let unreserved = self.alarms.iter().filter(|it| it.of.min_interval.is_none());
        let mut bodies = tasks.chain(unreserved.clone().map(|it| (&it.of.body, it.account)));
        let is_stuck = bodies.any(|(body, account)| {
            !body.has_process() && account.steps.last().is_some_and(|step| step.end.is_none())
        });
        let is_early = is_stuck && !self.rig.is_simulated;
        if is_early { 2 * (self.alarms.len() - unreserved.count()) } else { 0 }
    }

    /// Every raise and every submission got a verdict, unless the daemon was stopping.
    fn verdict_count(&self, settled_raises: usize, judgement: &mut Judgement) {
        let accounts =
            self.tasks.iter().map(|it| it.account).chain(self.alarms.iter().map(|it| it.account));
        let raises: usize = accounts.flat_map(|it| &it.steps).map(|step| step.raised).sum();
        let triggered = self.alarms.iter().filter(|it| it.of.params.contains_key("device"));
        let answered = self.evidence.verdicts.len()
            + triggered.clone().map(|it| it.account.steps.len()).sum::<usize>();
        let unrun: usize = triggered.map(|it| self.turns_of_the_dead(it).count()).sum();
        let under_way = self.trial.clients.len() + self.trial.devices.len() + unrun;
        // What is on its way to another core's decider at the stop is never decided on.
        let least = if self.partition.cores.len() > 1 { 0 } else { settled_raises };
        let counted = self.report.alarms.accepted + self.report.alarms.rejected;
        judgement.counter(
            "alarms",
            "accepted + rejected",
            counted,
            least + answered..=raises + answered + under_way,
        );
    }
}

impl Jobs<'_> {
    fn judge(&self, counted: &TaskStatus, judgement: &mut Judgement) {
        let causes = counted.miss_causes;
        let explained = (causes.overrun + causes.late_producer + causes.late_wakeup) as usize;
        let excused = self.fates.iter().filter(|&&fate| fate == Fate::Excused).count();
        // Nobody can see a sleep that others have the core for, or a very short overrun.
        let is_excused = |step: &Step| {
            step.faulted
                && (step.slept > 0 || step.cpu <= self.task.of.wcet.0 as i64 + self.unseen())
                || self.is_stalled(step)
                || self.fates.get(step.job as usize) == Some(&Fate::Excused)
        };
        let truths = if self.task.of.body == Body::Burn {
            let due = self.fates.len() - 1;
            [
                due.saturating_sub(excused)..=due + 1,
                0..=excused,
                0..=excused,
                0..=0,
                0..=0,
                0..=excused,
            ]
        } else {
            [
                self.jobs(),
                self.skips(),
                self.misses(),
                self.overruns(),
                self.crashes(),
                0..=self.count(is_excused),
            ]
        };
        let counts = [
            ("jobs", counted.jobs),
            ("skipped", counted.skipped),
            ("deadline_misses", counted.deadline_misses),
            ("overruns", counted.overruns),
            ("crashes", counted.crashes),
            ("misses blamed on others", causes.late_wakeup + causes.late_producer),
        ];
        for ((name, counted), truth) in counts.into_iter().zip(truths) {
            judgement.counter(&self.task.of.name, name, counted, truth);
        }
        judgement.counter(
            &self.task.of.name,
            "the sum of the causes",
            counted.deadline_misses,
            explained..=explained,
        );
    }

    fn period(&self) -> i64 {
        self.task.of.period.0 as i64
    }

    fn machine(&self) -> &Machine {
        self.judge.partition.cores[self.task.core].plan.machine()
    }

    /// What is allowed for a command's socket calls, which the daemon cannot tell from its step.
    fn round_trip(&self) -> i64 {
        let Task { inputs, delayed_inputs, .. } = self.task.of;
        let producers = inputs.iter().chain(delayed_inputs).map(|&it| self.judge.tasks[it].of);
        let bytes: usize = producers.chain([self.task.of]).map(output_size).sum();
        let overhead = self.machine().job_overhead;
        (self.machine().command_overhead() + overhead / 6 + overhead * bytes as u64 / 2_900).0
            as i64
    }

    /// How far a step can pass its wcet before the daemon is sure to see that.
    fn unseen(&self) -> i64 {
        if self.task.of.body.has_process() {
            self.round_trip()
        } else {
            self.machine().job_overhead.0 as i64
        }
    }

    fn count(&self, holds: impl Fn(&Step) -> bool) -> usize {
        self.task.account.steps.iter().filter(|step| holds(step)).count()
    }

    /// Which of the first `releases` have no step.
    fn absent(&self, releases: i64) -> impl Iterator<Item = i64> {
        (0..releases).filter(|&job| self.task.account.step(job).is_none())
    }

    fn is_owed(&self, job: i64) -> bool {
        self.fates.get(job as usize) == Some(&Fate::Owed)
    }

    fn is_stalled(&self, step: &Step) -> bool {
        self.limits
            .is_stalled(self.task.core, step.release..step.end.unwrap_or(0).max(step.deadline))
    }

    /// When the daemon must have seen it return. One that is being caught up on has no priority, nor has
    /// the thread that books it. That comes before the task's next step.
    fn seen_by(&self, step: &Step) -> i64 {
        let end = step.end.unwrap_or(0).max(step.deadline);
        if self.is_owed(step.job) || self.task.of.on_overrun != OnOverrun::CatchUp {
            return end;
        }
        let next = self.task.account.steps.iter().find(|next| next.job > step.job);
        end.max(next.map_or(self.judge.end, |next| next.start))
    }

    /// Whether the daemon must have seen it return before the run ended.
    fn is_settled(&self, step: &Step) -> bool {
        step.end.is_some()
            && (self.is_owed(step.job) && !self.is_stalled(step) || step.job < self.last_begun)
    }

    fn has_fault(&self, step: &Step, kinds: &[&str]) -> bool {
        step.faulted && fault(&self.task.of.params).is_some_and(|it| kinds.contains(&it))
    }

    /// It never returned, and the daemon has had the time to notice.
    fn is_stuck(&self, step: &Step) -> bool {
        let noticed = step.deadline + self.period() * 2 + 2_000_000;
        self.has_fault(step, &["loop", "babble", "block"])
            && noticed <= self.judge.end
            && self.judge.trial.stalls.is_empty()
    }

    fn jobs(&self) -> RangeInclusive<usize> {
        self.count(|step| self.is_settled(step))
            ..=self.count(|step| step.end.is_some() || self.has_fault(step, &["crash", "scribble"]))
    }

    fn skips(&self) -> RangeInclusive<usize> {
        let (due, released) =
            (self.judge.end / self.period(), (self.judge.end - 1) / self.period() + 1);
        let last = self.task.account.steps.last().map_or(-1, |step| step.job);
        let trailing = self.absent(due).filter(|&job| job > last && !self.is_owed(job)).count();
        // One more may have been begun, by a thread that never got the core again. A hang has 2 ms to be
        // noticed.
        let unsure = match self.judge.trial.stalls.is_empty() {
            false => trailing,
            true => 2 + (2_000_000 / self.period()) as usize,
        };
        self.absent(due).count() - trailing.min(unsure)..=self.absent(released).count()
    }

    fn misses(&self) -> RangeInclusive<usize> {
        let certain = |step: &Step| step.is_late() && self.is_settled(step) || self.is_stuck(step);
        let possible = |step: &Step| {
            step.is_late() || self.may_have_returned_late(step) || self.is_stalled(step)
        };
        // One that is being caught up on may never have had the core, and so have left no record.
        let unrecorded = usize::from(
            self.task.of.on_overrun == OnOverrun::CatchUp && self.count(|it| it.faulted) > 0,
        );
        self.count(certain)..=self.count(possible) + unrecorded
    }

    /// A job that was cut off, or is being caught up on, runs as an ordinary thread. It can lose the
    /// core between its last clock reading and the daemon's. That has come before the next job begins.
    fn may_have_returned_late(&self, step: &Step) -> bool {
        let is_close = |at: i64| (at - step.deadline).abs() < self.round_trip();
        let next_is_prompt =
            self.task.account.step(step.job + 1).is_some_and(|next| is_close(next.start));
        !self.is_owed(step.job)
            && (step.end.is_some_and(is_close)
                || !next_is_prompt
                || self.task.of.on_overrun == OnOverrun::CatchUp)
    }

    fn overruns(&self) -> RangeInclusive<usize> {
        let (wcet, unseen) = (self.task.of.wcet.0 as i64, self.unseen());
        let certain = |step: &Step| {
            step.cpu > wcet + unseen
                && (self.is_settled(step) || self.is_stuck(step))
                && !self.limits.is_stalled(self.task.core, step.release..self.seen_by(step))
        };
        // One that is counted without reason is a finding in itself, where the events show it.
        let possible = |step: &Step| {
            step.faulted
                || self.limits.overrun(&self.task.of.name, step).is_some()
                || step.cpu + step.slept + self.judge.unrecorded() > wcet
        };
        self.count(certain)..=self.count(possible)
    }

    fn crashes(&self) -> RangeInclusive<usize> {
        let has_crashed = |step: &Step| self.has_fault(step, &["crash", "scribble"]);
        self.count(|step| has_crashed(step) && step.job < self.last_begun)..=self.count(has_crashed)
    }
}
