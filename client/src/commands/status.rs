//! `rtsched-ctl status`.

use clap::builder::styling::Style;
use rtsched_core::{Nanos, printable};
use rtsched_protocol::{
    AlarmCounts, CoreStatus, MissCounts, RecordingStatus, ReservedStatus, SetpointStatus, Status,
    TaskStatus, on_cpu,
};

use super::{Answer, Context};
use crate::cores::{self, OnCore};
use crate::error::Result;
use crate::output::{BAD, Colour, WARNING};
use crate::table::Table;
use crate::words::{cell, count, cpu_cell, cpu_prefix, cpus, set_table};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl status
  rtsched-ctl status --json | jq '.tasks[] | select(.deadline_misses > 0)'";

/// Show the daemon's sets, tasks and alarms
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let status = context.connect()?.status()?;
        context.output.result(&status, |colour| describe(&status, colour))?;
        Ok(Answer::Yes)
    }
}

fn describe(status: &Status, colour: Colour) -> String {
    let cores = cores::of_status(status);
    let mut sections = vec![
        summary(status, &cores),
        set_table(&status.sets, 0, |index| cores::of_set(status, index), colour),
        task_table(&status.tasks, colour),
        reserved_table(&status.reserved, colour),
        setpoint_table(&status.setpoints, colour),
        alarms(status, &cores, colour),
        warnings(status, &cores).iter().map(|line| colour.paint(WARNING, line) + "\n").collect(),
    ];
    sections.retain(|section| !section.is_empty());
    sections.join("\n")
}

fn summary(status: &Status, cores: &[OnCore<CoreStatus>]) -> String {
    let Status { pid, now_ns, .. } = *status;
    let cpus = cpus(cores.iter().map(|core| core.item.cpu));
    let mut text = format!("rtschedd (pid {pid}) on {cpus}, at t = {now_ns}\n");
    text.extend(cores.iter().map(spare_time));
    if let Some(clock) = status.clock {
        let way = if clock.shift_ns < 0 { "earlier" } else { "later" };
        let (drift, shift) = (clock.drift_ppm, Nanos(clock.shift_ns.unsigned_abs()));
        text += &format!(
            "the time base follows a drift of {drift:+.1} ppm; releases are {shift} {way} by now\n"
        );
    }
    if let Some(RecordingStatus { path, bytes, entries, lost, trouble, .. }) = &status.recording {
        let trouble = trouble
            .as_ref()
            .map(|why| format!("; the last write failed: {why}"))
            .unwrap_or_default();
        text += &printable(&format!(
            "recording to {path}: {entries} entries in {bytes} bytes, {lost} lost{trouble}"
        ));
        text.push('\n');
    }
    text
}

fn spare_time(core: &OnCore<CoreStatus>) -> String {
    let (which, residual) = (cpu_prefix(core.cpu), core.residual_ns);
    let residual = match core.hyperperiod_ns {
        Some(length) => format!("residual time R = {residual} in a hyperperiod of {length}"),
        None if cores::has_no_tasks(core) => "no tasks, so residual time sets no limit".into(),
        None => "the hyperperiod is too long to count, so residual time sets no limit".into(),
    };
    let budget = core.kernel_budget_ns.map(|left| {
        format!("{which}the kernel's real-time budget leaves {left} to alarms just now\n")
    });
    format!("{which}{residual}\n{}", budget.unwrap_or_default())
}

fn setpoint_table(setpoints: &[SetpointStatus], colour: Colour) -> String {
    let mut table = Table::new(["<setpoint", "writes", "refused", "last at", "<?"]);
    for SetpointStatus { name, writes, refused, written_ns, stale, .. } in setpoints {
        let (style, mark) = if *stale { (WARNING, "stale") } else { (Style::new(), "") };
        table.styled_row(
            style,
            [
                name.clone(),
                writes.to_string(),
                refused.to_string(),
                written_ns.to_string(),
                mark.into(),
            ],
        );
    }
    if setpoints.is_empty() { String::new() } else { table.render(colour) }
}

fn task_table(tasks: &[TaskStatus], colour: Colour) -> String {
    let mut table = Table::new([
        "cpu?",
        "prio",
        "<task",
        "deadline?",
        "wcet",
        "longest",
        "blocked",
        "page faults",
        "jobs",
        "missed",
        "skipped",
        "overruns",
        "latency p50",
        "p99",
        "max",
        "<?",
    ]);
    for task in tasks {
        let style = match (task.deadline_misses + task.skipped, task.overruns) {
            (0, 0) => Style::new(),
            (0, _) => WARNING,
            _ => BAD,
        };
        let deadline = Some(task.deadline_ns).filter(|&deadline| deadline < task.period_ns);
        let cells = [
            cpu_cell(task.cpu),
            task.priority.to_string(),
            task.name.clone(),
            deadline.map(|deadline| deadline.to_string()).unwrap_or_default(),
            task.wcet_ns.beside(task.max_execution_ns.unwrap_or_default()),
            cell(task.max_execution_ns.map(|longest| longest.beside(task.wcet_ns))),
            cell(task.max_blocked_ns),
            task.page_faults.to_string(),
            task.jobs.to_string(),
            task.deadline_misses.to_string(),
            task.skipped.to_string(),
            task.overruns.to_string(),
            cell(task.latency_ns.p50),
            cell(task.latency_ns.p99),
            cell(task.latency_ns.max),
            if task.punctual { "punctual" } else { "" }.into(),
        ];
        table.styled_row(style, cells);
    }
    table.render(colour)
}

fn reserved_table(alarms: &[ReservedStatus], colour: Colour) -> String {
    let mut table = Table::new([
        "cpu?",
        "<reserved alarm",
        "wcet",
        "min-interval",
        "deadline",
        "longest response",
        "accepted",
        "rejected",
        "late",
        "aborted",
        "<device?",
    ]);
    for alarm in alarms {
        let is_bad = alarm.late + alarm.aborted > 0 || alarm.device_up == Some(false);
        let device = alarm.device_up.map(|is_up| match (is_up, alarm.device_faults) {
            (true, 0) => "up".into(),
            (true, faults) => format!("up, after {}", count(faults, "fault")),
            (false, _) => "down".into(),
        });
        let cells = [
            cpu_cell(alarm.cpu),
            alarm.name.clone(),
            alarm.wcet_ns.to_string(),
            alarm.min_interval_ns.to_string(),
            alarm.deadline_ns.to_string(),
            cell(alarm.max_response_ns),
            alarm.accepted.to_string(),
            alarm.rejected.to_string(),
            alarm.late.to_string(),
            alarm.aborted.to_string(),
            device.unwrap_or_default(),
        ];
        table.styled_row(if is_bad { BAD } else { Style::new() }, cells);
    }
    if alarms.is_empty() { String::new() } else { table.render(colour) }
}

fn alarms(status: &Status, cores: &[OnCore<CoreStatus>], colour: Colour) -> String {
    let counts = |core: &OnCore<CoreStatus>| {
        let AlarmCounts { accepted, rejected, completed, late, aborted } = core.alarms;
        format!(
            "alarms{}: {accepted} accepted, {rejected} rejected, {completed} completed, {late} late, \
             {aborted} aborted\n",
            on_cpu(core.cpu)
        )
    };
    let counts: String = cores.iter().map(counts).collect();
    if status.queue.is_empty() {
        return counts;
    }
    let mut table = Table::new(["cpu?", "id", "<alarm", "remaining", "finishes by", "<place"]);
    for alarm in &status.queue {
        table.row([
            cpu_cell(cores::of_alarm(status, alarm.id)),
            alarm.id.to_string(),
            alarm.name.clone().unwrap_or_else(|| "(synthetic)".into()),
            alarm.remaining_ns.to_string(),
            alarm.finish_by_ns.to_string(),
            if alarm.on_top { "on top" } else { "waiting" }.into(),
        ]);
    }
    counts + &table.render(colour)
}

fn warnings(status: &Status, cores: &[OnCore<CoreStatus>]) -> Vec<String> {
    let mut lines = Vec::new();
    if status.best_effort {
        lines
            .push("best effort: the tasks run without SCHED_FIFO, so nothing is guaranteed".into());
    }
    for core in cores.iter().filter(|core| core.stalls > 0) {
        let (times, longest) = (count(core.stalls, "time"), core.longest_stall_ns);
        let which = core.cpu.map_or("the core".into(), |cpu| format!("CPU {cpu}"));
        lines.push(format!("the kernel or host stalled {which} {times}, for up to {longest}"));
    }
    lines.extend(status.tasks.iter().filter_map(troubles));
    if status.dropped_records > 0 {
        lines.push(format!("latencies lack {}", count(status.dropped_records, "dropped record")));
    }
    lines
}

/// What the table has no room for: why a task missed, and how its body fared.
fn troubles(task: &TaskStatus) -> Option<String> {
    let MissCounts { overrun, late_producer, late_wakeup } = task.miss_causes;
    let troubles = [
        (overrun, "miss", " by its own overrun"),
        (late_producer, "miss", " by a late producer"),
        (late_wakeup, "miss", " by a late wake-up (kernel or host)"),
        (task.failures, "failed step", ""),
        (task.crashes, "death", " of its process"),
    ];
    let met = troubles.iter().filter(|(number, ..)| *number > 0);
    let told: Vec<_> = met.map(|(number, noun, cause)| count(*number, noun) + cause).collect();
    (!told.is_empty()).then(|| format!("{}: {}", task.name, told.join(", ")))
}
