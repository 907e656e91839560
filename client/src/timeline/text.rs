//! A timeline drawn in characters: a row for each task, and bars as high as its share of a column.

use std::collections::HashMap;
use std::ops::Range;

use clap::builder::styling::Style;
use rtsched_core::{Instant, Nanos, printable};
use rtsched_protocol::{EventKind, Timeline};

use crate::cores;
use crate::output::{BAD, Colour, HEADING, WARNING};
use crate::table::width;

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const COLUMNS_PER_LABEL: usize = 10;
const MARKS: [(char, &str); 7] = [
    ('|', "release"),
    (']', "deadline"),
    ('^', "accepted"),
    ('x', "rejected"),
    ('*', "some of each"),
    ('v', "demoted"),
    ('!', "missed deadline"),
];

/// A part short enough to tell jobs apart, starting at or just before the first event.
pub(crate) fn legible_part(timeline: &Timeline) -> Range<Instant> {
    const SHORTEST_PERIODS: u64 = 20;
    let shortest = timeline.tasks.iter().map(|lane| lane.period_ns).min().unwrap_or(Nanos::MAX);
    let length = shortest * SHORTEST_PERIODS;
    let first = timeline.events.first().map_or(timeline.start_ns, |event| event.at_ns);
    let wanted = Instant(first.0 - first.0 % (shortest * 2).0.max(1));
    let start = wanted.min(timeline.end_ns - length).max(timeline.start_ns);
    start..timeline.end_ns.min(start + length)
}

/// Draws `part` of the timeline within `total_width` columns.
pub(crate) fn draw(
    timeline: &Timeline,
    part: Range<Instant>,
    total_width: usize,
    colour: Colour,
) -> String {
    let indent = names(timeline).iter().map(|name| width(name)).max().unwrap_or(0) + 1;
    let grid = Grid::new(part, total_width.saturating_sub(indent).max(4 * COLUMNS_PER_LABEL));
    let (mut text, mut drawn) = (format!("{:indent$}{}\n", "", grid.axis()), Vec::new());
    for core in cores::of_trace(timeline) {
        text.extend(core.cpu.map(|cpu| colour.paint(HEADING, &format!("CPU {cpu}")) + "\n"));
        let rows = grid.rows(&core);
        for (index, (name, row)) in names(&core).iter().zip(&rows).enumerate() {
            let style = match index < core.tasks.len() {
                true if row.contains(&'!') => BAD,
                true => Style::new(),
                false if row.iter().all(|cell| " ·".contains(*cell)) => continue,
                false => WARNING,
            };
            let (gap, cells) = (indent - width(name), row.iter().collect::<String>());
            text += &format!("{name}{:gap$}{}\n", "", colour.paint(style, cells.trim_end()));
        }
        drawn.extend(rows);
    }
    text + &grid.legend(timeline, &drawn)
}

/// One for each of the [rows](Grid::rows).
fn names(timeline: &Timeline) -> Vec<String> {
    let tasks = timeline.tasks.iter().map(|lane| printable(&lane.name));
    tasks.chain(["alarm".into(), String::new()]).collect()
}

/// What a cell shows when `mark` falls on it too. An arrival hides the drop that may follow at once.
fn overlay(cell: char, mark: char) -> char {
    match (cell, mark) {
        ('^' | 'x' | '*', 'v') => cell,
        ('^' | '*', 'x') | ('x' | '*', '^') => '*',
        _ => mark,
    }
}

/// Columns of equal length that cover a part of a timeline.
struct Grid {
    part: Range<Instant>,
    step: Nanos,
    columns: usize,
}

impl Grid {
    fn new(part: Range<Instant>, most_columns: usize) -> Self {
        let length = (part.end - part.start).0;
        let least = length.div_ceil(most_columns as u64).max(1);
        let decade = 10u64.pow(least.ilog10());
        let round_steps = [10, 20, 25, 50].map(|tenths| (Nanos(decade) * tenths / 10).0);
        let step = round_steps.into_iter().find(|&step| step >= least).unwrap_or(decade * 10);
        Self { part, step: Nanos(step), columns: length.div_ceil(step).max(1) as usize }
    }

    fn start_of(&self, column: usize) -> Instant {
        self.part.start + self.step * column as u64
    }

    /// The end of the part counts as in its last column.
    fn column(&self, at: Instant) -> usize {
        (((at - self.part.start).0 / self.step.0) as usize).min(self.columns - 1)
    }

    fn axis(&self) -> String {
        let mut axis = String::new();
        for column in (0..self.columns).step_by(COLUMNS_PER_LABEL) {
            if column == 0 || axis.len() < column {
                axis = format!("{axis:column$}{}", self.start_of(column));
            }
        }
        axis
    }

    /// A row for each task, then the alarms' row, then the row of their marks.
    fn rows(&self, timeline: &Timeline) -> Vec<Vec<char>> {
        let names = timeline.tasks.iter().map(|lane| lane.name.as_str());
        let lanes: HashMap<_, _> = names.zip(0..).collect();
        let times = timeline.tasks.iter().map(|lane| (lane.period_ns, lane.deadline_ns));
        let periods = times.chain([(Nanos::ZERO, None)]);
        let busy = self.busy_times(timeline, &lanes);
        let mut rows: Vec<_> = busy.iter().zip(periods).map(|(b, p)| self.row(b, p)).collect();
        rows.push(vec![' '; self.columns]);
        let shown = self.part.start..=self.part.end;
        for event in timeline.events.iter().filter(|event| shown.contains(&event.at_ns)) {
            let (row, mark) = match &event.kind {
                EventKind::Verdict { accepted: true, .. } => (rows.last_mut(), '^'),
                EventKind::Verdict { .. } => (rows.last_mut(), 'x'),
                EventKind::Demotion { .. } => (rows.last_mut(), 'v'),
                EventKind::Miss { task, .. } => {
                    (lanes.get(task.as_str()).and_then(|&lane| rows.get_mut(lane)), '!')
                }
                _ => continue,
            };
            if let Some(cell) = row.map(|row| &mut row[self.column(event.at_ns)]) {
                *cell = overlay(*cell, mark);
            }
        }
        rows
    }

    /// How long each task, and last the alarms, ran in each column.
    fn busy_times(&self, timeline: &Timeline, lanes: &HashMap<&str, usize>) -> Vec<Vec<Nanos>> {
        let alarms = timeline.tasks.len();
        let mut busy = vec![vec![Nanos::ZERO; self.columns]; alarms + 1];
        for slice in &timeline.slices {
            let task = lanes.get(slice.name.as_str()).filter(|_| slice.alarm.is_none());
            let row = &mut busy[task.copied().unwrap_or(alarms)];
            let touched = row.iter_mut().enumerate().take(self.column(slice.end_ns) + 1);
            for (column, time) in touched.skip(self.column(slice.start_ns)) {
                let (start, end) = (self.start_of(column), self.start_of(column + 1));
                *time += slice.end_ns.min(end).min(self.part.end) - slice.start_ns.max(start);
            }
        }
        busy
    }

    fn row(&self, busy: &[Nanos], (period, deadline): (Nanos, Option<Nanos>)) -> Vec<char> {
        let falls_in = |column, offset: Nanos| {
            let release = (self.start_of(column) - offset).0.checked_next_multiple_of(period.0);
            release.is_some_and(|release| Instant(release) + offset < self.start_of(column + 1))
        };
        let cell = |(column, &time): (usize, &Nanos)| match (time * 8).0.div_ceil(self.step.0) {
            0 if falls_in(column, Nanos::ZERO) => '|',
            0 if deadline.is_some_and(|deadline| falls_in(column, deadline)) => ']',
            0 => '·',
            eighths => BARS[eighths.min(8) as usize - 1],
        };
        busy.iter().enumerate().map(cell).collect()
    }

    fn legend(&self, timeline: &Timeline, rows: &[Vec<char>]) -> String {
        let used = MARKS.iter().filter(|(mark, _)| rows.iter().any(|row| row.contains(mark)));
        let marks: String = used.map(|(mark, meaning)| format!("  {mark} {meaning}")).collect();
        let mut legend = format!("█ runs for {}{marks}\n", self.step);
        if self.part != (timeline.start_ns..timeline.end_ns) {
            let Range { start, end } = self.part;
            legend += &format!("this is {start} to {end} only; --until draws a run whole\n");
        }
        legend
    }
}
