//! Judges a trial by the bodies' own records, and then holds the daemon's report against them.
//!
//! The records cannot say on which side of the daemon's stop some last steps fell. A counter must
//! therefore lie between what certainly happened and what may have.

mod alarms;
mod reads;
mod tasks;

use std::fmt::{self, Debug};
use std::ops::{AddAssign, RangeInclusive};

use rtsched_core::model::{Params, Threads};
use rtsched_core::partition::Partition;
use rtsched_core::{Task, TaskSet};
use rtsched_protocol::Status;

use crate::harness::Site;
use crate::harness::probe::{self, Account, Step};
use crate::trial::{Evidence, Trial};

/// The CPU time of a step before the probe's first clock reading and after its last.
fn unrecorded() -> i64 {
    3_000 + probe::turns(2) as i64
}

#[derive(Default)]
pub struct Judgement {
    /// Each broken promise and untrue counter, in words.
    pub findings: Vec<String>,
    pub totals: Totals,
}

/// How much was put to the test.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub jobs: usize,
    pub reads: usize,
    pub stale_reads: usize,
    pub alarms_run: usize,
    pub alarms_rejected: usize,
    pub faults: usize,
    /// Steps with no fault that interrupts carried past their wcet.
    pub carried_over: usize,
    /// The most in any one trial.
    pub load_from_above: f64,
}

/// A task, and what its body wrote down.
struct TaskRecord<'a> {
    task: &'a Task,
    account: Account,
    /// It has no fault.
    healthy: bool,
    /// The jobs that may be skipped, since two tasks before it on its thread have a fault in them.
    forfeit: Vec<i64>,
    /// The size of its inputs and output together.
    data_size: usize,
}

pub fn judge(trial: &Trial, site: &Site, evidence: &Evidence) -> Judgement {
    let mut judgement = Judgement::default();
    if evidence.exit_status != Some(0) {
        let last_words = site.log().lines().last().unwrap_or_default().to_owned();
        judgement.find(format!("the daemon exited with {:?}: {last_words}", evidence.exit_status));
    }
    let Some(report) = &evidence.report else {
        judgement.find("the daemon wrote no report".into());
        return judgement;
    };
    let (set, end) = (site.task_set(), report.now_ns.0.min(trial.length) as i64);
    if evidence.exit_status == Some(0) && report.now_ns.0 < trial.length {
        judgement.find(format!("the daemon stopped early, at {end} ns"));
    }
    let records = task_records(site, &set);
    for record in &records {
        tasks::judge(record, report, end, &mut judgement);
        reads::judge(record, &records, &mut judgement);
    }
    let handlers = alarms::records(site, &set);
    alarms::judge(&handlers, evidence, report, (end, set.machine.clock_slew), &mut judgement);
    alarms::judge_verdict_count(
        (&records, &handlers),
        trial,
        evidence,
        report,
        end,
        &mut judgement,
    );
    judge_daemon(report, &mut judgement);
    judgement.totals.load_from_above = evidence.load_from_above;
    judgement
}

fn judge_daemon(report: &Status, judgement: &mut Judgement) {
    judgement.counter("the daemon", "stalls", report.stalls, 0..=0);
    judgement.counter("the daemon", "rt_allocations", report.rt_allocations, 0..=0);
}

fn task_records<'a>(site: &Site, set: &'a TaskSet) -> Vec<TaskRecord<'a>> {
    let partition = Partition::new(set).unwrap();
    let record = |task: &'a Task| {
        let place = partition.tasks.iter().position(|it| it.name == task.name).unwrap();
        let ((core, rank), mut faults) = (partition.find_task(place), Vec::new());
        let plan = &partition.cores[core].plan;
        let before = &plan.tasks()[plan.sets()[plan.tasks()[rank].set].ranks.start..rank];
        for mate in before
            .iter()
            .filter(|it| set.threads == Threads::PerSet && fault(&it.task.params).is_some())
        {
            faults.extend(
                site.account(&mate.task.name)
                    .steps
                    .iter()
                    .filter(|step| step.faulted)
                    .map(|step| step.job),
            );
        }
        faults.sort_unstable();
        let forfeit =
            faults.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect();
        let healthy = fault(&task.params).is_none();
        let producers = task.inputs.iter().chain(&task.delayed_inputs).map(|&it| &set.tasks[it]);
        let data_size = producers.chain([task]).map(probe::size).sum();
        TaskRecord { task, account: site.account(&task.name), healthy, forfeit, data_size }
    };
    set.tasks.iter().map(record).collect()
}

/// The fault that the probe was given.
fn fault(params: &Params) -> Option<&str> {
    params.get("fault").map(String::as_str)
}

fn is_late(step: &Step) -> bool {
    step.end.is_none_or(|end| end > step.deadline)
}

/// By its own record it returned, having run and slept for no longer than `wcet`.
fn is_within(step: &Step, wcet: u64) -> bool {
    step.end.is_some() && step.cpu + step.slept + unrecorded() <= wcet as i64
}

impl Judgement {
    fn find(&mut self, finding: String) {
        self.findings.push(finding);
    }

    /// One finding for all the `cases` of one `complaint`, if there are any.
    fn list<T: Debug>(&mut self, who: &str, complaint: &str, cases: impl Iterator<Item = T>) {
        let cases: Vec<_> = cases.collect();
        if let Some(first) = cases.first() {
            self.find(format!("{who}: {} {complaint}; the first: {first:?}", cases.len()));
        }
    }

    fn counter(&mut self, who: &str, name: &str, counted: u64, truth: RangeInclusive<usize>) {
        if !truth.contains(&(counted as usize)) {
            self.find(format!("{who}: {name} is {counted}, and should be {truth:?}"));
        }
    }

    fn tally(&mut self, steps: &[Step], wcet: u64) {
        let carried = |step: &&Step| !step.faulted && step.end.is_some() && !is_within(step, wcet);
        self.totals.faults += steps.iter().filter(|step| step.faulted).count();
        self.totals.carried_over += steps.iter().filter(carried).count();
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.jobs += other.jobs;
        self.reads += other.reads;
        self.stale_reads += other.stale_reads;
        self.alarms_run += other.alarms_run;
        self.alarms_rejected += other.alarms_rejected;
        self.faults += other.faults;
        self.carried_over += other.carried_over;
        self.load_from_above = self.load_from_above.max(other.load_from_above);
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { jobs, reads, stale_reads, alarms_run, alarms_rejected, faults, .. } = self;
        write!(
            f,
            "{jobs} jobs, {reads} reads ({stale_reads} stale), {alarms_run} alarms run \
             ({alarms_rejected} rejected), {faults} faults, {} steps carried past their wcet, \
             up to {:.1}% from above",
            self.carried_over,
            100.0 * self.load_from_above
        )
    }
}
