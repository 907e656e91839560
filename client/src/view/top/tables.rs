//! The tables of `top`: tasks, sets and the alarm queue.

use std::ops::Range;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Row, Table};
use rtsched_core::Nanos;
use rtsched_protocol::{MissCounts, QueuedAlarm, SetStatus, Status, TaskStatus};

use super::figures::{BAD, WARNING, bar, brief, counter};
use crate::cores;
use crate::view::shorten;
use crate::words::{cell, cpu_cell};

/// A heading, a width, and how to fill a cell. A heading that starts with `<` is over words.
type Column<'a, T> = (&'static str, u16, &'a dyn Fn(&T) -> Span<'static>);

/// What the column CPU takes, which is there only with several cores.
pub(super) fn cpu_width(status: &Status) -> u16 {
    if status.cores.is_empty() { 0 } else { 4 }
}

/// The `columns`, of which the first is CPU, less that one if there is one core.
fn for_cores<'a, T>(status: &Status, columns: &'a [Column<'a, T>]) -> &'a [Column<'a, T>] {
    &columns[usize::from(status.cores.is_empty())..]
}

/// Draws as many of the columns as fit, from the left.
fn draw<T>(frame: &mut Frame, area: Rect, columns: &[Column<T>], items: impl Iterator<Item = T>) {
    let ends = columns.iter().scan(0, |used, &(_, width, _)| {
        *used += width + 1;
        Some(*used - 1)
    });
    let columns = &columns[..ends.take_while(|&end| end <= area.width).count()];
    let align = |heading: &str, span: Span<'static>| match heading.starts_with('<') {
        true => Line::from(span),
        false => Line::from(span).right_aligned(),
    };
    let headings =
        columns.iter().map(|(name, ..)| align(name, name.trim_start_matches('<').into()));
    let row = |item| Row::new(columns.iter().map(|(name, _, fill)| align(name, fill(&item))));
    let table = Table::new(items.map(row), columns.iter().map(|&(_, width, _)| width));
    frame.render_widget(table.header(Row::new(headings).bold().underlined()), area);
}

/// How many of `total` rows to draw. If not all fit, the last line says so.
fn fit(frame: &mut Frame, area: Rect, total: usize) -> usize {
    let room = usize::from(area.height.saturating_sub(1));
    if total <= room || room < 2 {
        return total.min(room);
    }
    let last_line = Rect { y: area.bottom() - 1, height: 1, ..area };
    frame.render_widget(Line::raw(format!("and {} more", total - room + 1)), last_line);
    room - 1
}

fn length(length: Option<Nanos>) -> Span<'static> {
    cell(length.map(brief)).into()
}

pub(super) fn tasks(frame: &mut Frame, area: Rect, status: &Status, tasks: &[&TaskStatus]) {
    // What the columns up to CAUSE leave of 80, and a share of any more.
    let name_width = (18 - cpu_width(status) + area.width.saturating_sub(133)).min(40);
    let columns: [Column<&TaskStatus>; 18] = [
        ("CPU", 3, &|task| cpu_cell(task.cpu).into()),
        ("PRIO", 5, &|task| task.priority.to_string().into()),
        ("<TASK", name_width, &|task| shorten(&task.name, name_width.into()).into()),
        ("WCET", 6, &|task| length(Some(task.wcet_ns))),
        ("<LAST", 6, &|task| usage(task, task.last_execution_ns, |share| bar(share, 6))),
        ("MAX", 5, &|task| usage(task, task.max_execution_ns, percent)),
        ("LAT99", 6, &|task| length(task.latency_ns.p99)),
        ("LATMAX", 6, &|task| length(task.latency_ns.max)),
        ("SKIP", 5, &|task| counter(task.skipped, BAD)),
        ("MISS", 5, &|task| counter(task.deadline_misses, BAD)),
        ("<CAUSE", 9, &|task| Span::styled(cause(task.miss_causes), BAD)),
        ("PERIOD", 6, &|task| length(Some(task.period_ns))),
        ("DUE", 6, &|task| length(Some(task.deadline_ns))),
        ("OVERRUN", 7, &|task| counter(task.overruns, WARNING)),
        ("JOBS", 6, &|task| counter(task.jobs, Style::new())),
        ("LAT50", 6, &|task| length(task.latency_ns.p50)),
        ("BLOCKED", 7, &|task| length(task.max_blocked_ns)),
        ("PGFAULT", 7, &|task| counter(task.page_faults, WARNING)),
    ];
    draw(frame, area, for_cores(status, &columns), tasks.iter().copied());
}

/// A job's CPU time against its task's wcet.
fn usage(task: &TaskStatus, time: Option<Nanos>, show: fn(f64) -> String) -> Span<'static> {
    let Some(share) = time.map(|time| time.ratio(task.wcet_ns)) else { return "-".into() };
    // A task that only burns its wcet always takes a little more, and that is no overrun.
    let style = match (share > 1.0, task.overruns) {
        (false, _) => Style::new().green(),
        (true, 0) => Style::new(),
        (true, _) => WARNING,
    };
    Span::styled(show(share), style)
}

fn percent(share: f64) -> String {
    if share < 99.0 { format!("{:.0}%", share * 100.0) } else { ">99x".into() }
}

/// The commonest cause, with a `+` if there were others.
fn cause(counts: MissCounts) -> String {
    let MissCounts { overrun, late_producer, late_wakeup } = counts;
    let mut causes = [(overrun, "overrun"), (late_producer, "producer"), (late_wakeup, "wake-up")];
    causes.sort_unstable();
    match causes {
        [.., (0, _)] => String::new(),
        [_, (0, _), (_, only)] => only.into(),
        [.., (_, commonest)] => format!("{commonest}+"),
    }
}

pub(super) fn first_sets(frame: &mut Frame, area: Rect, status: &Status) {
    let shown = fit(frame, area, status.sets.len());
    sets(frame, area, status, 0..shown);
}

pub(super) fn sets(frame: &mut Frame, area: Rect, status: &Status, rows: Range<usize>) {
    let columns: [Column<(usize, &SetStatus)>; 8] = [
        ("CPU", 3, &|(number, _)| cpu_cell(cores::of_set(status, number - 1)).into()),
        ("SET", 5, &|(number, _)| number.to_string().into()),
        ("PERIOD", 6, &|(_, set)| length(Some(set.period_ns))),
        ("WCET", 6, &|(_, set)| length(Some(set.wcet_ns))),
        ("DONE", 6, &|(_, set)| length(Some(set.progress_ns))),
        ("CRITICAL IN", 12, &|(_, set)| length(set.critical_ns.map(|at| at - status.now_ns))),
        ("OFFSET", 7, &|(_, set)| length(set.critical_offset_ns)),
        ("JOBS LEFT", 12, &|(_, set)| cell(set.jobs_left).into()),
    ];
    draw(frame, area, for_cores(status, &columns), (rows.start + 1..).zip(&status.sets[rows]));
}

pub(super) fn queue(frame: &mut Frame, area: Rect, status: &Status) {
    let name = |alarm: &QueuedAlarm| alarm.name.clone().unwrap_or_else(|| format!("#{}", alarm.id));
    let columns: [Column<&QueuedAlarm>; 5] = [
        ("CPU", 3, &|alarm| cpu_cell(cores::of_alarm(status, alarm.id)).into()),
        ("<QUEUED ALARM", 15, &|alarm| shorten(&name(alarm), 15).into()),
        ("LEFT", 6, &|alarm| length(Some(alarm.remaining_ns))),
        ("ENDS IN", 7, &|alarm| length(Some(alarm.finish_by_ns - status.now_ns))),
        ("<PLACE", 7, &|alarm| if alarm.on_top { "on top" } else { "waiting" }.into()),
    ];
    let shown = fit(frame, area, status.queue.len());
    draw(frame, area, for_cores(status, &columns), status.queue[..shown].iter());
}
