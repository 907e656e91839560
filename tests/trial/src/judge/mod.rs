//! Judges a trial by the bodies' own records, and then holds the daemon's report against them.
//!
//! The records cannot say on which side of the daemon's stop some last steps fell. A counter must
//! therefore lie between what certainly happened and what may have.

mod alarms;
mod counters;
mod limits;
mod reads;
mod tasks;
mod totals;

use std::fmt::Debug;
use std::ops::RangeInclusive;

use rtsched_core::model::{Alarm, Params};
use rtsched_core::partition::Partition;
use rtsched_core::plan::KERNEL_WINDOW;
use rtsched_core::{Nanos, Task, TaskSet};
use rtsched_protocol::Status;

use crate::account::{Account, Step};
use crate::{Evidence, Rig, Trial};
use limits::Limits;
pub use totals::Totals;

#[derive(Default)]
pub struct Judgement {
    /// Each broken promise and untrue counter, in words.
    pub findings: Vec<String>,
    pub totals: Totals,
}

struct Judge<'a> {
    rig: &'a Rig,
    trial: &'a Trial,
    evidence: &'a Evidence,
    report: &'a Status,
    partition: &'a Partition,
    /// When the daemon stopped.
    end: i64,
    /// In the partition's order.
    tasks: Vec<Record<'a, Task>>,
    alarms: Vec<Record<'a, Alarm>>,
}

/// A task or a named alarm, and what its body wrote down.
struct Record<'a, T> {
    of: &'a T,
    core: usize,
    account: &'a Account,
}

pub fn judge(rig: &Rig, trial: &Trial, set: &TaskSet, evidence: &Evidence) -> Judgement {
    let mut judgement = Judgement::default();
    judgement.findings.extend(evidence.failure.clone());
    let Some(report) = &evidence.report else {
        judgement.findings.push("the daemon wrote no report".into());
        return judgement;
    };
    if report.now_ns.0 < trial.length {
        judgement.findings.push(format!("the daemon stopped early, at {}", report.now_ns));
    }
    let (partition, none) = (&Partition::new(set).unwrap(), Account::default());
    let account = |name| evidence.accounts.get(name).unwrap_or(&none);
    let tasks = partition.tasks.iter().enumerate();
    let tasks = tasks.map(|(place, of)| Record {
        of,
        core: partition.find_task(place).0,
        account: account(&of.name),
    });
    let alarms = partition.alarms.iter().enumerate();
    let alarms = alarms.map(|(place, of)| Record {
        of,
        core: partition.find_alarm(place).0,
        account: account(&of.name),
    });
    let end = report.now_ns.0.min(trial.length) as i64;
    let judge = Judge {
        rig,
        trial,
        evidence,
        report,
        partition,
        end,
        tasks: tasks.collect(),
        alarms: alarms.collect(),
    };

    let limits = Limits::new(&judge);
    let owed = judge.jobs(&limits, &mut judgement);
    judge.reads(&limits, &owed, &mut judgement);
    let late_alarms = judge.promises(&limits, &mut judgement);
    judge.counters(&limits, &owed, late_alarms, &mut judgement);
    let most = set.machine.kernel_budget.of(KERNEL_WINDOW)
        + Nanos(trial.stalls.iter().map(|it| it.end - it.start).sum());
    if evidence.busiest_second > most {
        judgement
            .findings
            .push(format!("real-time threads had {} of a second", evidence.busiest_second));
    }
    judgement
}

impl Judge<'_> {
    /// The CPU time of a step before the probe's first clock reading and after its last.
    fn unrecorded(&self) -> i64 {
        3_000 + 2 * self.rig.turn as i64
    }

    /// By its own record it returned, having run and slept for no longer than `wcet`.
    fn is_within(&self, step: &Step, wcet: Nanos) -> bool {
        step.end.is_some() && step.cpu + step.slept + self.unrecorded() <= wcet.0 as i64
    }

    fn tally(&self, steps: &[Step], wcet: Nanos, totals: &mut Totals) {
        let carried =
            |step: &&Step| !step.faulted && step.end.is_some() && !self.is_within(step, wcet);
        totals.faults += steps.iter().filter(|step| step.faulted).count();
        totals.carried_over += steps.iter().filter(carried).count();
    }
}

/// The fault that the probe was given.
fn fault(params: &Params) -> Option<&str> {
    params.get("fault").map(String::as_str)
}

impl Judgement {
    /// One finding for all the `cases` of one `complaint`, if there are any.
    fn list<T: Debug>(&mut self, who: &str, complaint: &str, mut cases: impl Iterator<Item = T>) {
        if let Some(first) = cases.next() {
            let count = 1 + cases.count();
            self.findings.push(format!("{who}: {count} {complaint}; the first: {first:?}"));
        }
    }

    fn counter(&mut self, who: &str, name: &str, counted: u64, truth: RangeInclusive<usize>) {
        if !truth.contains(&(counted as usize)) {
            self.findings.push(format!("{who}: {name} is {counted}, and should be {truth:?}"));
        }
    }
}
