//! What `check` finds, as `--json` has it.

use std::cmp::min_by_key;
use std::sync::Arc;

use rtsched_core::model::{Alarm, MAX_DURATION, Threads};
use rtsched_core::partition::{Core, Partition};
use rtsched_core::plan::Ordering;
use rtsched_core::scheduler::{Ask, Scheduler};
use rtsched_core::{Diagnostic, Instant, Nanos, Plan, TaskSet};
use rtsched_protocol::Reason;
use serde::Serialize;

use crate::commands::origin::Sources;

/// The effort, in rows of the scheduler's table, that the admissions behind one figure share.
const EFFORT: u64 = 1_000_000;
/// About the most admissions that the search for the longest alarm makes.
const SEARCH_ADMISSIONS: u64 = 48;

/// Its lists go core by core.
#[derive(Serialize)]
pub(super) struct Report<'a> {
    pub schedulable: bool,
    problem: Option<Problem<'a>>,
    warnings: Vec<Problem<'a>>,
    #[serde(flatten)]
    figures: Figures<'a>,
    pub machine: Sources<'a>,
    pub tasks: Vec<TaskReport<'a>>,
    pub sets: Vec<SetReport>,
    pub alarms: Vec<AlarmReport<'a>>,
    #[serde(skip_serializing_if = "is_one")]
    pub cores: Vec<CoreReport<'a>>,
}

fn is_one(cores: &[CoreReport]) -> bool {
    cores.len() == 1
}

#[derive(Serialize)]
pub(super) struct CoreReport<'a> {
    pub cpu: Option<usize>,
    pub schedulable: bool,
    #[serde(flatten)]
    pub figures: Figures<'a>,
    /// As indices into the report's.
    pub sets: Vec<usize>,
}

/// Of one core, or of several [together](Self::and).
#[derive(Clone, Copy, Serialize)]
pub(super) struct Figures<'a> {
    pub fallback_order: bool,
    pub utilization: f64,
    pub budgeted_utilization: f64,
    pub hyperperiod_ns: Option<Nanos>,
    pub longest_alarm_ns: Option<Nanos>,
    /// The file's, or more if there are many sets.
    pub job_overhead_ns: Nanos,
    pub call_overhead_ns: Nanos,
    pub command_overhead_ns: Nanos,
    pub copy_overhead_ns: Nanos,
    pub latency_tolerance_ns: Option<Nanos>,
    /// The task or reserved alarm whose slack limits that, unless the margin does.
    pub latency_limited_by: Option<&'a str>,
    /// Whether `per-task` gives way to a thread a set.
    pub fallback_threads: bool,
}

#[derive(Serialize)]
struct Problem<'a> {
    line: Option<usize>,
    message: &'a str,
    notes: &'a [String],
    help: Option<&'a str>,
}

impl<'a> Problem<'a> {
    fn of(Diagnostic { line, message, notes, help }: &'a Diagnostic) -> Self {
        Self { line: *line, message, notes, help: help.as_deref() }
    }
}

#[derive(Serialize)]
pub(super) struct TaskReport<'a> {
    pub name: &'a str,
    pub priority: usize,
    pub period_ns: Nanos,
    pub wcet_ns: Nanos,
    pub deadline_ns: Nanos,
    pub punctual: bool,
    pub budget_ns: Nanos,
    pub response_ns: Option<Nanos>,
    pub fits: bool,
    pub wcet_growth_ns: Option<Nanos>,
    pub cpu: Option<usize>,
}

#[derive(Serialize)]
pub(super) struct SetReport {
    pub period_ns: Nanos,
    pub deadline_ns: Nanos,
    pub wcet_ns: Nanos,
    pub critical_offset_ns: Option<Nanos>,
    pub tasks: usize,
    pub cpu: Option<usize>,
}

/// The verdict that a named alarm would get at the first release, or a reserved one at any arrival.
#[derive(Serialize)]
pub(super) struct AlarmReport<'a> {
    pub name: &'a str,
    pub wcet_ns: Nanos,
    pub deadline_ns: Option<Nanos>,
    pub reserved: bool,
    pub min_interval_ns: Option<Nanos>,
    pub response_ns: Option<Nanos>,
    pub reason: Option<Reason>,
    pub cpu: Option<usize>,
}

impl<'a> Report<'a> {
    /// A core that `fits` has its figures even if there is a `problem` with another.
    pub fn new(
        (set, partition): (&'a TaskSet, &'a Partition),
        fits: impl Fn(&Plan) -> bool,
        problem: Option<&'a Diagnostic>,
        warnings: &'a [Diagnostic],
    ) -> Self {
        let (mut tasks, mut sets, mut alarms, mut cores) = (vec![], vec![], vec![], vec![]);
        for core @ Core { cpu, plan, .. } in &partition.cores {
            let (fits, first_set) = (fits(plan), sets.len());
            let mut scheduler = fits.then(|| Scheduler::new(Arc::clone(plan)));
            let figures = Figures::new(set, plan, scheduler.as_mut());
            tasks.extend(task_reports(core, fits));
            sets.extend(set_reports(core, fits));
            alarms.extend(alarm_reports(&set.alarms, core, scheduler));
            let sets = (first_set..sets.len()).collect();
            cores.push(CoreReport { cpu: *cpu, schedulable: fits, figures, sets });
        }
        let figures = cores.iter().fold(cores[0].figures, |all, core| all.and(core.figures));
        Self {
            schedulable: problem.is_none(),
            problem: problem.map(Problem::of),
            warnings: warnings.iter().map(Problem::of).collect(),
            figures: Figures {
                hyperperiod_ns: partition.hyperperiod(),
                longest_alarm_ns: figures.longest_alarm_ns.filter(|_| problem.is_none()),
                ..figures
            },
            machine: Sources::new(&set.origin),
            tasks,
            sets,
            alarms,
            cores,
        }
    }
}

impl<'a> Figures<'a> {
    /// There is a `scheduler` if the `plan` fits.
    fn new(set: &TaskSet, plan: &'a Plan, scheduler: Option<&mut Scheduler>) -> Self {
        let fits = scheduler.is_some();
        let is_limited = fits && plan.latency_tolerance() < set.machine.margin / 2;
        Self {
            fallback_order: plan.ordering() == Ordering::Fallback,
            // The sum of nothing is -0.
            utilization: plan.utilization().abs(),
            budgeted_utilization: plan.budgeted_utilization().abs(),
            hyperperiod_ns: plan.hyperperiod(),
            longest_alarm_ns: scheduler.and_then(longest_alarm),
            job_overhead_ns: plan.machine().job_overhead,
            call_overhead_ns: plan.machine().call_overhead(),
            command_overhead_ns: plan.machine().command_overhead(),
            copy_overhead_ns: plan.machine().copy_overhead(),
            latency_tolerance_ns: fits.then(|| plan.latency_tolerance()),
            latency_limited_by: is_limited.then(|| plan.tightest()).flatten().map(|it| it.name),
            fallback_threads: set.threads == Threads::PerTask && plan.threads() == Threads::PerSet,
        }
    }

    /// The worse of each, but the longer alarm: a load goes to whichever core can take it.
    fn and(self, other: Self) -> Self {
        let tighter = min_by_key(self, other, |it| it.latency_tolerance_ns);
        Self {
            fallback_order: self.fallback_order || other.fallback_order,
            utilization: self.utilization.max(other.utilization),
            budgeted_utilization: self.budgeted_utilization.max(other.budgeted_utilization),
            longest_alarm_ns: self.longest_alarm_ns.max(other.longest_alarm_ns),
            job_overhead_ns: self.job_overhead_ns.max(other.job_overhead_ns),
            call_overhead_ns: self.call_overhead_ns.max(other.call_overhead_ns),
            command_overhead_ns: self.command_overhead_ns.max(other.command_overhead_ns),
            copy_overhead_ns: self.copy_overhead_ns.max(other.copy_overhead_ns),
            fallback_threads: self.fallback_threads || other.fallback_threads,
            ..tighter
        }
    }
}

fn task_reports(Core { cpu, plan, .. }: &Core, fits: bool) -> Vec<TaskReport<'_>> {
    let growth = if fits { plan.growth() } else { Vec::new() };
    let reports = (1..).zip(plan.tasks()).map(|(priority, planned)| TaskReport {
        name: &planned.task.name,
        priority,
        period_ns: planned.task.period,
        wcet_ns: planned.task.wcet,
        deadline_ns: planned.task.due(),
        punctual: planned.task.punctual,
        budget_ns: planned.budget,
        response_ns: planned.response,
        fits: planned.fits(),
        wcet_growth_ns: growth.get(planned.set).copied().flatten(),
        cpu: *cpu,
    });
    reports.collect()
}

fn set_reports(Core { cpu, plan, .. }: &Core, fits: bool) -> Vec<SetReport> {
    let offsets = fits.then(|| Scheduler::new(Arc::clone(plan)).critical_times());
    let reports = plan.sets().iter().enumerate().map(|(index, set)| SetReport {
        period_ns: set.period,
        deadline_ns: set.deadline,
        wcet_ns: set.wcet,
        critical_offset_ns: offsets.as_ref().and_then(|all| all[index]).map(Instant::since_start),
        tasks: set.ranks.len(),
        cpu: *cpu,
    });
    reports.collect()
}

/// The search is exact as far as it sees. One rejection, with all the effort, sees much further.
fn longest_alarm(scheduler: &mut Scheduler) -> Option<Nanos> {
    scheduler.effort = EFFORT / SEARCH_ADMISSIONS;
    let found = scheduler.longest_alarm();
    scheduler.effort = EFFORT;
    let wcet = scheduler.residual().min(MAX_DURATION);
    match scheduler.quote(Ask { wcet, deadline: None }).admission.verdict {
        Ok(_) => Some(wcet).filter(|wcet| !wcet.is_zero()),
        Err(rejection) => found.max(rejection.offer.max_wcet),
    }
}

/// With no `scheduler`, because the plan does not fit, only the reserved alarms have an answer.
fn alarm_reports<'a>(
    all: &'a [Alarm],
    Core { cpu, plan, alarms, .. }: &Core,
    mut scheduler: Option<Scheduler>,
) -> Vec<AlarmReport<'a>> {
    scheduler.iter_mut().for_each(|it| it.effort = EFFORT / alarms.len().max(1) as u64);
    let reports =
        alarms.iter().map(|&index| &all[index]).enumerate().filter_map(|(index, alarm)| {
            let reserved = plan.reserved().iter().find(|each| each.index == index);
            let (response_ns, reason) = match reserved {
                Some(reserved) => (reserved.response, None),
                None => {
                    let wcet = alarm.wcet + plan.machine().round_trip(&alarm.body);
                    let verdict = scheduler
                        .as_mut()?
                        .quote(Ask { wcet, deadline: alarm.deadline })
                        .admission
                        .verdict;
                    let response = verdict.ok().map(|promise| promise.finish_by.since_start());
                    (response, verdict.err().map(|rejection| rejection.reason))
                }
            };
            Some(AlarmReport {
                name: &alarm.name,
                wcet_ns: alarm.wcet,
                deadline_ns: alarm.deadline,
                reserved: reserved.is_some(),
                min_interval_ns: alarm.min_interval,
                response_ns,
                reason,
                cpu: *cpu,
            })
        });
    reports.collect()
}
