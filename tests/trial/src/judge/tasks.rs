//! Every job that keeps to its wcet runs, in time and to its end.

use rtsched_core::Task;
use rtsched_core::model::{Body, OnOverrun, Threads};

use super::limits::Limits;
use super::{Judge, Judgement, Record};
use crate::account::Step;

/// What became of one release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// It was owed its time. If it did not get that, there is a finding.
    Owed,
    /// It was not, since it has a fault, or its task may still have been cut off for an earlier one.
    Forfeit,
    /// It was lost to one of the limits.
    Excused,
}

/// That of each release of each task.
pub(super) type Fates = Vec<Vec<Fate>>;

impl Judge<'_> {
    pub(super) fn jobs(&self, limits: &Limits, judgement: &mut Judgement) -> Fates {
        let mut fates = Fates::new();
        for task in &self.tasks {
            let (name, steps) = (&task.of.name, &task.account.steps);
            judgement.totals.jobs += steps.len();
            self.tally(steps, task.of.wcet, &mut judgement.totals);
            judgement.list(name, "jobs ran out of turn", out_of_turn(task));
            fates.push(self.releases(task, &fates, limits, judgement));
        }
        fates
    }

    /// Those of the tasks `above` it are known.
    fn releases(
        &self,
        task: &Record<Task>,
        above: &Fates,
        limits: &Limits,
        judgement: &mut Judgement,
    ) -> Vec<Fate> {
        let (name, period, due) = (&task.of.name, task.of.period.0 as i64, task.of.due().0 as i64);
        let (mut is_out, mut broken, totals) = (false, Vec::new(), &mut judgement.totals);
        let mut fate = |job: i64| {
            let (step, span) = (task.account.step(job), job * period..job * period + due);
            let is_stalled = limits.is_stalled(task.core, span.clone());
            if task.of.body == Body::Burn {
                // Only the daemon's counters tell of it.
                return if is_stalled || self.is_in_faulty_run(above, job) {
                    Fate::Excused
                } else {
                    Fate::Owed
                };
            }
            let is_accused = step.is_some_and(|step| {
                limits.overrun(name, step).is_some() && !self.may_have_run_over(step, task.of)
            });
            let is_kept = step.is_some_and(|step| !step.is_late() && !is_accused);
            let is_faulty = step.is_some_and(|step| {
                step.faulted
                    || self.may_have_run_over(step, task.of) && limits.overrun(name, step).is_some()
            });
            let was_out = is_out;
            // A task that catches up may do so in time, and yet be cut off.
            is_out = is_faulty
                || step.is_some() && !is_kept
                || was_out && (!is_kept || task.of.on_overrun == OnOverrun::CatchUp);
            if is_faulty || was_out && (!is_kept || is_out) || span.end > self.end && !is_accused {
                return Fate::Forfeit;
            }
            let excuse = match step {
                _ if is_kept => return Fate::Owed,
                _ if is_stalled => &mut totals.in_stalls,
                _ if self.is_in_faulty_run(above, job) => &mut totals.in_faulty_runs,
                Some(step) if limits.is_cut_beside_a_sleeper(task.core, name, step) => {
                    &mut totals.beside_sleepers
                }
                _ => {
                    broken.push((
                        job,
                        if is_accused { "was called an overrun" } else { "was late or lost" },
                        step,
                    ));
                    return Fate::Owed;
                }
            };
            *excuse += 1;
            Fate::Excused
        };
        let fates = (0..=self.end / period).map(&mut fate).collect();
        judgement.list(name, "healthy jobs were not served", broken.into_iter());
        fates
    }

    /// Interrupts can carry a step that has no fault past its wcet.
    fn may_have_run_over(&self, step: &Step, task: &Task) -> bool {
        step.cpu + step.slept + self.unrecorded() > task.wcet.0 as i64
    }

    /// Whether two of the tasks before the next on its thread have been at fault in this `job`.
    fn is_in_faulty_run(&self, above: &Fates, job: i64) -> bool {
        let (core, rank) = self.partition.find_task(above.len());
        let plan = &self.partition.cores[core].plan;
        let mates =
            above.len() - (rank - plan.sets()[plan.tasks()[rank].set].ranks.start)..above.len();
        let is_at_fault = |&mate: &usize| {
            above[mate][job as usize] != Fate::Owed && self.tasks[mate].account.step(job).is_some()
        };
        plan.threads() == Threads::PerSet && mates.filter(is_at_fault).count() >= 2
    }
}

/// The steps that began early, twice or out of order, or were told the wrong period.
fn out_of_turn<'a>(task: &Record<'a, Task>) -> impl Iterator<Item = &'a Step> {
    let (steps, period, due) =
        (&task.account.steps, task.of.period.0 as i64, task.of.due().0 as i64);
    let misplaced = move |step: &&Step| {
        (step.release, step.deadline - step.release) != (step.job * period, due)
            || step.start < step.release
    };
    let repeated = steps.windows(2).filter(|pair| pair[1].job <= pair[0].job);
    steps.iter().filter(misplaced).chain(repeated.map(|pair| &pair[1]))
}
