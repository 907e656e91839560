//! `rtsched-ctl check`.

use std::sync::Arc;

use clap::builder::styling::Style;
use rtsched_core::model::{MAX_DURATION, Threads};
use rtsched_core::plan::{MAX_SETS, Ordering};
use rtsched_core::scheduler::{Ask, Promise, Rejection, Scheduler, Snapshot};
use rtsched_core::{Diagnostic, Machine, Nanos, Plan, Share, TaskSet};
use rtsched_protocol::Reason;
use serde::Serialize;

use super::origin::Sources;
use super::source::Source;
use super::{Answer, Context, missing};
use crate::error::Result;
use crate::output::{BAD, Colour, GOOD, complain, warn};
use crate::table::Table;
use crate::view::dot;
use crate::words::{at_least, at_most, cell, count, percent};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl check robot.yaml
  rtsched-ctl check --example paper --ideal
  rtsched-ctl check robot.yaml --dot | dot -Tsvg > graph.svg";

/// The effort, in rows of the scheduler's table, that the admissions behind one figure share.
const EFFORT: u64 = 1_000_000;
/// About the most admissions that the search for the longest alarm makes.
const SEARCH_ADMISSIONS: u64 = 48;

/// Say whether a task file meets every deadline, and with how much to spare
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    source: Source,
    /// Print the graph with its priorities, for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let (set, plan) = self.source.load()?;
        let verdict = if self.source.is_ideal() { plan.verdict() } else { plan.daemon_verdict() };
        let warnings = missing::bodies(&set, self.source.directory());
        let report = Report::new(&set, &plan, verdict.as_ref().err(), &warnings);
        context.output.result(&report, |colour| {
            if self.dot {
                dot::render(&plan, &set.setpoints)
            } else {
                report.describe(&set.machine, colour)
            }
        })?;
        warnings.iter().for_each(|warning| warn(&self.source.name(), warning));
        if let Err(problem) = &verdict {
            complain(Some(&self.source.name()), problem);
        }
        Ok(report.schedulable.into())
    }
}

#[derive(Serialize)]
struct Report<'a> {
    schedulable: bool,
    problem: Option<Problem<'a>>,
    warnings: Vec<Problem<'a>>,
    fallback_order: bool,
    utilization: f64,
    budgeted_utilization: f64,
    hyperperiod_ns: Option<Nanos>,
    longest_alarm_ns: Option<Nanos>,
    /// The file's, or more if there are many sets.
    job_overhead_ns: Nanos,
    call_overhead_ns: Nanos,
    command_overhead_ns: Nanos,
    copy_overhead_ns: Nanos,
    machine: Sources<'a>,
    latency_tolerance_ns: Option<Nanos>,
    /// The task or reserved alarm whose slack limits that, unless the margin does.
    latency_limited_by: Option<&'a str>,
    /// Whether `per-task` gives way to a thread a set.
    fallback_threads: bool,
    tasks: Vec<TaskReport<'a>>,
    sets: Vec<SetReport>,
    alarms: Vec<AlarmReport<'a>>,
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
struct TaskReport<'a> {
    name: &'a str,
    priority: usize,
    period_ns: Nanos,
    wcet_ns: Nanos,
    deadline_ns: Nanos,
    punctual: bool,
    budget_ns: Nanos,
    response_ns: Option<Nanos>,
    fits: bool,
    wcet_growth_ns: Option<Nanos>,
}

#[derive(Serialize)]
struct SetReport {
    period_ns: Nanos,
    deadline_ns: Nanos,
    wcet_ns: Nanos,
    critical_offset_ns: Option<Nanos>,
    tasks: usize,
}

/// The verdict that a named alarm would get at the first release, or a reserved one at any arrival.
#[derive(Serialize)]
struct AlarmReport<'a> {
    name: &'a str,
    wcet_ns: Nanos,
    deadline_ns: Option<Nanos>,
    reserved: bool,
    min_interval_ns: Option<Nanos>,
    response_ns: Option<Nanos>,
    reason: Option<Reason>,
}

impl<'a> Report<'a> {
    fn new(
        set: &'a TaskSet,
        plan: &'a Arc<Plan>,
        problem: Option<&'a Diagnostic>,
        warnings: &'a [Diagnostic],
    ) -> Self {
        let fits = problem.is_none();
        let mut scheduler = fits.then(|| Scheduler::new(Arc::clone(plan)));
        let is_limited = fits && plan.latency_tolerance() < set.machine.margin / 2;
        Self {
            schedulable: fits,
            problem: problem.map(Problem::of),
            warnings: warnings.iter().map(Problem::of).collect(),
            fallback_order: plan.ordering() == Ordering::Fallback,
            utilization: plan.utilization(),
            budgeted_utilization: plan.budgeted_utilization(),
            hyperperiod_ns: plan.hyperperiod(),
            longest_alarm_ns: scheduler.as_mut().and_then(longest_alarm),
            job_overhead_ns: plan.machine().job_overhead,
            call_overhead_ns: plan.machine().call_overhead(),
            command_overhead_ns: plan.machine().command_overhead(),
            copy_overhead_ns: plan.machine().copy_overhead(),
            machine: Sources::new(&set.origin),
            latency_tolerance_ns: fits.then(|| plan.latency_tolerance()),
            latency_limited_by: is_limited.then(|| plan.tightest()).flatten().map(|it| it.name),
            fallback_threads: set.threads == Threads::PerTask && plan.threads() == Threads::PerSet,
            tasks: task_reports(plan, fits),
            sets: set_reports(plan, fits),
            alarms: alarm_reports(set, plan, scheduler),
        }
    }

    fn describe(&self, machine: &Machine, colour: Colour) -> String {
        let mut sections = vec![self.task_table(colour), self.set_table(colour)];
        if !self.alarms.is_empty() {
            sections.push(self.alarm_table(colour));
        }
        sections.push(self.summary(machine, colour));
        sections.join("\n")
    }

    fn task_table(&self, colour: Colour) -> String {
        let mut table = Table::new([
            "prio",
            "<task",
            "period",
            "deadline?",
            "wcet",
            "response",
            "wcet can grow by",
            "<",
        ]);
        for task in &self.tasks {
            let (style, remark) = match task.fits {
                true => (Style::new(), if task.punctual { "punctual" } else { "" }),
                false => (BAD, "misses"),
            };
            let deadline = Some(task.deadline_ns).filter(|&it| it < task.period_ns);
            let cells = [
                task.priority.to_string(),
                task.name.into(),
                format!("{:#}", task.period_ns),
                deadline.map(|deadline| format!("{deadline:#}")).unwrap_or_default(),
                format!("{:#}", task.wcet_ns),
                cell(task.response_ns.map(at_least)),
                cell(task.wcet_growth_ns.map(at_most)),
                remark.into(),
            ];
            table.styled_row(style, cells);
        }
        table.render(colour)
    }

    fn set_table(&self, colour: Colour) -> String {
        let mut table = Table::new(["set", "tasks", "period T", "wcet e", "critical offset C"]);
        for (number, set) in (1u64..).zip(&self.sets) {
            table.row([
                number.to_string(),
                set.tasks.to_string(),
                format!("{:#}", set.period_ns),
                set.wcet_ns.beside(set.period_ns),
                cell(set.critical_offset_ns),
            ]);
        }
        table.render(colour)
    }

    fn alarm_table(&self, colour: Colour) -> String {
        let is_reserved = self.alarms.iter().all(|alarm| alarm.reserved);
        let when = if is_reserved { "<whenever it comes" } else { "<if it came at t = 0" };
        let mut table = Table::new(["<alarm", "wcet", "deadline", "min-interval?", when]);
        for alarm in &self.alarms {
            let always = if alarm.reserved && !is_reserved { ", as at any time" } else { "" };
            let verdict = match alarm.response_ns {
                Some(response) => format!("finishes within {}{always}", at_least(response)),
                None if alarm.reserved => "may never finish".into(),
                None => "is rejected".into(),
            };
            table.row([
                alarm.name.into(),
                format!("{:#}", alarm.wcet_ns),
                cell(alarm.deadline_ns.map(|deadline| format!("{deadline:#}"))),
                alarm.min_interval_ns.map(|it| format!("{it:#}")).unwrap_or_default(),
                verdict,
            ]);
        }
        table.render(colour)
    }

    fn summary(&self, machine: &Machine, colour: Colour) -> String {
        let mut load = percent(self.utilization);
        if self.budgeted_utilization > self.utilization {
            load += &format!(" ({} with overheads)", percent(self.budgeted_utilization));
        }
        let hyperperiod = self.hyperperiod_ns.map_or("over 500 years".into(), |h| h.to_string());
        let mut text = format!("utilization    {load}\nhyperperiod    {hyperperiod}\n");
        text += &format!("machine        {}\n", describe_machine(machine));
        if *machine != Machine::IDEAL {
            let (call, command) = (machine.call_overhead(), machine.command_overhead());
            let copy = machine.copy_overhead();
            text += &format!(
                "               call-overhead {call}, command-overhead {command}, copy-overhead {copy}\n"
            );
            text +=
                &format!("figures        {}\n", self.machine.describe().join("\n               "));
        }
        if self.job_overhead_ns > machine.job_overhead {
            let (overhead, sets) = (self.job_overhead_ns, self.sets.len());
            let is_reserving = self.alarms.iter().any(|alarm| alarm.reserved);
            let and = if is_reserving { " beside reserved alarms" } else { "" };
            text +=
                &format!("job-overhead   counts as {overhead}, since there are {sets} sets{and}\n");
        }
        if self.fallback_order {
            text += "priorities     the fallback order, since the paper's misses a deadline\n";
        }
        if !self.schedulable {
            return text + &colour.paint(BAD, "not schedulable") + "\n";
        }
        if self.fallback_threads {
            text += &format!(
                "threads        one a set, since the tasks outnumber the {MAX_SETS} priority levels\n"
            );
        }
        text += &self.describe_latency(machine);
        text += &match self.longest_alarm_ns.map(at_most) {
            Some(wcet) => format!("longest alarm  {wcet}, at t = 0 and with no deadline\n"),
            None => "longest alarm  none: the tasks leave no time\n".into(),
        };
        let (verdict, tasks) = (colour.paint(GOOD, "schedulable"), self.tasks.len() as u64);
        text + &format!("{verdict}: {}, and every deadline is met\n", count(tasks, "task"))
    }

    /// Says nothing of the ideal machine, which has no kernel.
    fn describe_latency(&self, machine: &Machine) -> String {
        let Some(most) = self.latency_tolerance_ns.filter(|_| *machine != Machine::IDEAL) else {
            return String::new();
        };
        let limit = match self.latency_limited_by {
            Some(name) => format!("limited by the slack of \"{name}\""),
            None => "half the margin".into(),
        };
        let mut text = format!(
            "latency        the kernel may add up to {}, which is {limit}\n",
            at_most(most)
        );
        if most.is_zero() {
            text += "               so a job that is held up at all can be late, or be cut off\n";
        }
        text
    }
}

fn describe_machine(machine: &Machine) -> String {
    if *machine == Machine::IDEAL {
        return "ideal".into();
    }
    let Machine { margin, job_overhead, headroom, kernel_budget, wake_ahead, clock_slew, .. } =
        machine;
    let slew = (*clock_slew > Share::NONE).then(|| format!(", clock-slew {clock_slew}"));
    let spin =
        if wake_ahead.is_zero() { String::new() } else { format!(", wake-ahead {wake_ahead}") };
    format!(
        "margin {margin}, job-overhead {job_overhead}, headroom {headroom}, \
         kernel-budget {kernel_budget}{spin}{}",
        slew.unwrap_or_default()
    )
}

fn task_reports(plan: &Plan, fits: bool) -> Vec<TaskReport<'_>> {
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
    });
    reports.collect()
}

fn set_reports(plan: &Arc<Plan>, fits: bool) -> Vec<SetReport> {
    let snapshot = fits.then(|| Snapshot::new(plan));
    let reports = plan.sets().iter().enumerate().map(|(index, set)| SetReport {
        period_ns: set.period,
        deadline_ns: set.deadline,
        wcet_ns: set.wcet,
        critical_offset_ns: snapshot.as_ref().and_then(|start| start.critical_offsets()[index]),
        tasks: set.ranks.len(),
    });
    reports.collect()
}

/// The search is exact as far as it sees. One rejection, with all the effort, sees much further.
fn longest_alarm(scheduler: &mut Scheduler) -> Option<Nanos> {
    scheduler.limit_effort(EFFORT / SEARCH_ADMISSIONS);
    let found = scheduler.longest_alarm();
    scheduler.limit_effort(EFFORT);
    let wcet = scheduler.residual().min(MAX_DURATION);
    match try_alarm(scheduler, Ask { wcet, deadline: None }) {
        Ok(_) => Some(wcet).filter(|wcet| !wcet.is_zero()),
        Err(rejection) => found.max(rejection.max_wcet),
    }
}

/// The verdict on `ask`, with the scheduler left as it was.
fn try_alarm(scheduler: &mut Scheduler, ask: Ask) -> Result<Promise, Rejection> {
    scheduler.submit(ask).verdict.inspect(|&promise| scheduler.withdraw(promise))
}

/// With no `scheduler`, because the plan does not fit, only the reserved alarms have an answer.
fn alarm_reports<'a>(
    set: &'a TaskSet,
    plan: &Plan,
    mut scheduler: Option<Scheduler>,
) -> Vec<AlarmReport<'a>> {
    scheduler.iter_mut().for_each(|it| it.limit_effort(EFFORT / set.alarms.len().max(1) as u64));
    let reports = set.alarms.iter().enumerate().filter_map(|(index, alarm)| {
        let reserved = plan.reserved().iter().find(|each| each.index == index);
        let (response_ns, reason) = match reserved {
            Some(reserved) => (reserved.response, None),
            None => {
                let wcet = alarm.wcet + plan.machine().round_trip(&alarm.body);
                let verdict =
                    try_alarm(scheduler.as_mut()?, Ask { wcet, deadline: alarm.deadline });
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
        })
    });
    reports.collect()
}
