//! What `check` finds, in words and tables.

use clap::builder::styling::Style;
use rtsched_core::plan::MAX_SETS;
use rtsched_core::{Machine, Share};

use super::report::{AlarmReport, CoreReport, Report};
use crate::output::{BAD, Colour, GOOD, HEADING};
use crate::table::Table;
use crate::words::{at_least, at_most, cell, count, percent};

pub(super) fn describe(report: &Report, machine: &Machine, colour: Colour) -> String {
    let section = |core| Section { report, core, machine, colour };
    let (figures, verdict) = (figures(report, machine), verdict(report, colour));
    if let [only] = &report.cores[..] {
        return section(only).describe(&figures) + &verdict;
    }
    let headed = report.cores.iter().map(|core| {
        let heading = colour.paint(HEADING, &format!("CPU {}", cell(core.cpu)));
        let mark = if core.schedulable { "" } else { ": not schedulable" };
        format!("{heading}{mark}\n{}\n", section(core).describe(""))
    });
    headed.chain([figures, verdict]).collect()
}

/// The machine's, and where they came from.
fn figures(report: &Report, machine: &Machine) -> String {
    let mut text = format!("machine        {}\n", describe_machine(machine));
    if *machine != Machine::IDEAL {
        let (call, command) = (machine.call_overhead(), machine.command_overhead());
        let copy = machine.copy_overhead();
        text += &format!(
            "               call-overhead {call}, command-overhead {command}, copy-overhead {copy}\n"
        );
        text +=
            &format!("figures        {}\n", report.machine.describe().join("\n               "));
    }
    text
}

fn verdict(report: &Report, colour: Colour) -> String {
    if !report.schedulable {
        return colour.paint(BAD, "not schedulable") + "\n";
    }
    let (verdict, tasks) = (colour.paint(GOOD, "schedulable"), report.tasks.len() as u64);
    let cores = (report.cores.len() > 1).then(|| format!(" on {} cores", report.cores.len()));
    let (tasks, cores) = (count(tasks, "task"), cores.unwrap_or_default());
    format!("{verdict}: {tasks}{cores}, and every deadline is met\n")
}

/// One core's part of the text.
struct Section<'a> {
    report: &'a Report<'a>,
    core: &'a CoreReport<'a>,
    machine: &'a Machine,
    colour: Colour,
}

impl Section<'_> {
    /// The lines of the machine's `figures` go among its own.
    fn describe(&self, figures: &str) -> String {
        let mut parts = Vec::new();
        if !self.core.sets.is_empty() {
            parts.extend([self.task_table(), self.set_table()]);
        }
        parts.extend(self.alarms().next().map(|_| self.alarm_table()));
        parts.push(self.load() + figures + &self.summary());
        parts.join("\n")
    }

    fn alarms(&self) -> impl Iterator<Item = &AlarmReport<'_>> {
        self.report.alarms.iter().filter(|alarm| alarm.cpu == self.core.cpu)
    }

    fn task_table(&self) -> String {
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
        for task in self.report.tasks.iter().filter(|task| task.cpu == self.core.cpu) {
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
        table.render(self.colour)
    }

    fn set_table(&self) -> String {
        let mut table = Table::new(["set", "tasks", "period T", "wcet e", "critical offset C"]);
        for &index in &self.core.sets {
            let set = &self.report.sets[index];
            table.row([
                (index + 1).to_string(),
                set.tasks.to_string(),
                format!("{:#}", set.period_ns),
                set.wcet_ns.beside(set.period_ns),
                cell(set.critical_offset_ns),
            ]);
        }
        table.render(self.colour)
    }

    fn alarm_table(&self) -> String {
        let is_reserved = self.alarms().all(|alarm| alarm.reserved);
        let when = if is_reserved { "<whenever it comes" } else { "<if it came at t = 0" };
        let mut table = Table::new(["<alarm", "wcet", "deadline", "min-interval?", when]);
        for alarm in self.alarms() {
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
        table.render(self.colour)
    }

    fn load(&self) -> String {
        let figures = &self.core.figures;
        let mut load = percent(figures.utilization);
        if figures.budgeted_utilization > figures.utilization {
            load += &format!(" ({} with overheads)", percent(figures.budgeted_utilization));
        }
        let hyperperiod = match figures.hyperperiod_ns {
            Some(length) => length.to_string(),
            None if self.core.sets.is_empty() => "none: the core has no tasks".into(),
            None => "over 500 years".into(),
        };
        format!("utilization    {load}\nhyperperiod    {hyperperiod}\n")
    }

    fn summary(&self) -> String {
        let (figures, machine, mut text) = (&self.core.figures, self.machine, String::new());
        if figures.job_overhead_ns > machine.job_overhead {
            let (overhead, sets) = (figures.job_overhead_ns, self.core.sets.len());
            let is_reserving = self.alarms().any(|alarm| alarm.reserved);
            let and = if is_reserving { " beside reserved alarms" } else { "" };
            text +=
                &format!("job-overhead   counts as {overhead}, since there are {sets} sets{and}\n");
        }
        if figures.fallback_order {
            text += "priorities     the fallback order, since the paper's misses a deadline\n";
        }
        if !self.core.schedulable {
            return text;
        }
        if figures.fallback_threads {
            text += &format!(
                "threads        one a set, since the tasks outnumber the {MAX_SETS} priority levels\n"
            );
        }
        text += &self.describe_latency();
        text += &match figures.longest_alarm_ns.map(at_most) {
            Some(wcet) => format!("longest alarm  {wcet}, at t = 0 and with no deadline\n"),
            None => "longest alarm  none: the tasks leave no time\n".into(),
        };
        text
    }

    /// Says nothing of the ideal machine, which has no kernel.
    fn describe_latency(&self) -> String {
        let (figures, machine) = (&self.core.figures, self.machine);
        let Some(most) = figures.latency_tolerance_ns.filter(|_| *machine != Machine::IDEAL) else {
            return String::new();
        };
        let limit = match figures.latency_limited_by {
            Some(name) => format!("limited by the slack of \"{name}\""),
            None => "half the margin".into(),
        };
        format!("latency        the kernel may add up to {}, which is {limit}\n", at_most(most))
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
