//! The screen of `top`: what it holds, and how keys change it.

mod figures;
mod tables;

use std::cmp::Reverse;

use figures::{BAD, WARNING, brief};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Paragraph, Wrap};
use rtsched_core::printable;
use rtsched_protocol::{AlarmCounts, CoreStatus, Status, TaskStatus};

use crate::cores::{self, OnCore};
use crate::words::{count, cpus, percent};

#[derive(Default)]
pub(crate) struct Screen {
    /// The latest status, which stays on show while the daemon is away.
    status: Option<Status>,
    /// Why the latest attempt to get one failed.
    trouble: Option<String>,
    restarts: u64,
    worst_first: bool,
    /// Whether the list that scrolls is of sets and not of tasks.
    lists_sets: bool,
    first_row: usize,
    rows_in_view: usize,
}

impl Screen {
    pub fn update(&mut self, news: Result<Status, String>) {
        self.trouble = news.as_ref().err().cloned();
        if let Ok(status) = news {
            let restarted = self.status.as_ref().is_some_and(|old| old.epoch_ns != status.epoch_ns);
            self.restarts += u64::from(restarted);
            self.status = Some(status);
        }
    }

    pub fn press(&mut self, key: KeyCode) {
        let (row, page) = (self.first_row, self.rows_in_view);
        self.worst_first ^= key == KeyCode::Char('w');
        self.lists_sets ^= key == KeyCode::Char('s');
        self.first_row = match key {
            KeyCode::Down | KeyCode::Char('j') => row.saturating_add(1),
            KeyCode::Up | KeyCode::Char('k') => row.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => row.saturating_add(page),
            KeyCode::PageUp | KeyCode::Char('b') => row.saturating_sub(page),
            KeyCode::Home | KeyCode::Char('g' | 'w' | 's') => 0,
            KeyCode::End | KeyCode::Char('G') => usize::MAX,
            _ => row,
        };
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let [body, foot] = Layout::vertical([Fill(1), Length(1)]).areas(frame.area());
        let position = if let Some(status) = self.status.take() {
            let position = self.draw_status(frame, body, &status);
            self.status = Some(status);
            position
        } else {
            let why = printable(self.trouble.as_deref().unwrap_or_default());
            let text = format!("Waiting for rtschedd.\n{why}");
            frame.render_widget(Paragraph::new(text).wrap(Wrap { trim: true }), body);
            String::new()
        };
        let order = if self.worst_first { "by priority" } else { "worst first" };
        let list = if self.lists_sets { "tasks" } else { "all sets" };
        let keys = format!(" q quit  ↑↓ PgUp PgDn scroll  w {order}  s {list}");
        frame.render_widget(Line::raw(keys).reversed(), foot);
        frame.render_widget(Line::raw(position).right_aligned(), foot);
    }

    /// Returns which rows of the list are in view.
    fn draw_status(&mut self, frame: &mut Frame, area: Rect, status: &Status) -> String {
        let most_sets = usize::from(area.height / 5).max(1);
        let upper = status.sets.len().max(3).min(most_sets) as u16 + 1;
        let mut lines = vec![self.title(status)];
        lines.extend(core_lines(status, most_sets));
        lines.extend([faults(status), alarms(status.alarms)]);
        let heights = [Length(lines.len() as u16), Length(upper), Fill(1)];
        let [head, upper, list] = Layout::vertical(heights).spacing(1).areas(area);
        frame.render_widget(Text::from_iter(lines), head);
        let widths = [Length(39 + tables::cpu_width(status)), Fill(1)];
        let [left, right] = Layout::horizontal(widths).spacing(3).areas(upper);
        tables::first_sets(frame, left, status);
        tables::queue(frame, right, status);

        let total = if self.lists_sets { status.sets.len() } else { status.tasks.len() };
        self.rows_in_view = list.height.saturating_sub(1).into();
        self.first_row = self.first_row.min(total.saturating_sub(self.rows_in_view));
        let rows = self.first_row..total.min(self.first_row + self.rows_in_view);
        if self.lists_sets {
            tables::sets(frame, list, status, rows.clone());
        } else {
            tables::tasks(frame, list, status, &self.sorted(&status.tasks)[rows.clone()]);
        }
        format!("{}-{} of {total} ", rows.end.min(rows.start + 1), rows.end)
    }

    fn sorted<'a>(&self, tasks: &'a [TaskStatus]) -> Vec<&'a TaskStatus> {
        let mut tasks: Vec<_> = tasks.iter().collect();
        if self.worst_first {
            tasks.sort_by_key(|task| {
                let used = task.max_execution_ns.unwrap_or_default().ratio(task.wcet_ns);
                Reverse((task.deadline_misses, task.overruns, task.skipped, (used * 1e3) as u64))
            });
        }
        tasks
    }

    fn title(&self, status: &Status) -> Line<'static> {
        if let Some(trouble) = &self.trouble {
            return Line::styled(format!("STALE, retrying: {}", printable(trouble)), BAD)
                .reversed();
        }
        let Status { pid, now_ns, .. } = *status;
        let on = match cores::of_status(status) {
            few if few.len() <= 4 => cpus(few.iter().map(|core| core.item.cpu)),
            many => count(many.len() as u64, "CPU"),
        };
        let up = figures::clock(now_ns.since_start());
        let mut line =
            Line::from_iter(["rtschedd".bold(), format!(" {pid} on {on}, up {up}").into()]);
        if let Some(clock) = status.clock {
            line.push_span(format!(", drift {:+.1} ppm", clock.drift_ppm));
        }
        if self.restarts > 0 {
            line.push_span(Span::styled(format!(", {}", count(self.restarts, "restart")), WARNING));
        }
        if status.best_effort {
            line.push_span(Span::styled(", best effort: no guarantee", WARNING));
        }
        line
    }
}

/// A line for each core. If there is no `room` for all, the busiest have one.
fn core_lines(status: &Status, room: usize) -> Vec<Line<'static>> {
    let share =
        |task: &TaskStatus| task.last_execution_ns.unwrap_or_default().ratio(task.period_ns);
    let load = |cpu| status.tasks.iter().filter(|task| task.cpu == cpu).map(share).sum::<f64>();
    let mut cores =
        Vec::from_iter(cores::of_status(status).into_iter().map(|it| (load(it.cpu), it)));
    let (room, mut more) = (room.max(2), None);
    if cores.len() > room {
        cores.sort_by(|a, b| b.0.total_cmp(&a.0));
        let rest = cores.split_off(room - 1);
        let most = percent(rest[0].0.abs());
        more =
            Some(format!("{:8}and {} more, where tasks use up to {most}", "", rest.len()).into());
    }
    cores.iter().map(|(load, core)| spare_time(core, *load)).chain(more).collect()
}

fn spare_time(core: &OnCore<CoreStatus>, load: f64) -> Line<'static> {
    let mut text = match cores::has_no_tasks(core) {
        true => "no tasks".into(),
        false => format!("tasks use {}", percent(load)),
    };
    text += &match core.hyperperiod_ns {
        Some(whole) => format!(", residual time {} of {}", brief(core.residual_ns), brief(whole)),
        None => ", residual time sets no limit".into(),
    };
    text.extend(core.kernel_budget_ns.map(|left| format!(", kernel budget {}", brief(left))));
    let name = core.cpu.map_or("core".into(), |cpu| format!("CPU {cpu}"));
    Line::from_iter([format!("{name:7} ").bold(), text.into()])
}

fn faults(status: &Status) -> Line<'static> {
    let sum =
        |read: fn(&TaskStatus) -> u64| status.tasks.iter().map(read).fold(0, u64::saturating_add);
    let longest = format!("stalled (max {})", brief(status.longest_stall_ns));
    let mut counts = vec![
        (sum(|task| task.deadline_misses), "missed", BAD),
        (sum(|task| task.skipped), "skipped", BAD),
        (sum(|task| task.overruns), "overran", WARNING),
        (status.stalls, if status.stalls > 0 { &longest } else { "stalled" }, WARNING),
    ];
    let devices_down = status.reserved.iter().filter(|alarm| alarm.device_up == Some(false));
    let rare = [
        (sum(|task| task.crashes), "crashed", BAD),
        (sum(|task| task.failures), "failed", WARNING),
        (devices_down.count() as u64, "devices down", BAD),
        (status.dropped_records, "records dropped", WARNING),
    ];
    counts.extend(rare.into_iter().filter(|&(number, ..)| number > 0));
    tally("faults  ", &counts)
}

fn alarms(counts: AlarmCounts) -> Line<'static> {
    let counts = [
        (counts.accepted, "accepted", Style::new()),
        (counts.rejected, "rejected", WARNING),
        (counts.completed, "completed", Style::new()),
        (counts.late, "late", BAD),
        (counts.aborted, "aborted", BAD),
    ];
    tally("alarms  ", &counts)
}

/// Counts in a row, each in its style unless it is zero.
fn tally(heading: &'static str, counts: &[(u64, &str, Style)]) -> Line<'static> {
    let mut line = Line::from(heading.bold());
    for (index, &(number, what, style)) in counts.iter().enumerate() {
        line.push_span(if index > 0 { ", " } else { "" });
        line.push_span(figures::counter(number, style));
        line.push_span(format!(" {what}"));
    }
    line
}
