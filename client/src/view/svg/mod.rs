//! A timeline, live or simulated, as a picture whose size does not grow with its length.
//!
//! A short timeline is one panel with every job. A long one is two: the load over the whole of it,
//! and a close-up of the moment that matters most. Several cores each have their own, one below the other.

mod canvas;
mod legend;
mod marks;
mod notes;
mod panel;
mod rows;
mod scale;

use std::ops::Range;

use canvas::{Canvas, PADDING, WIDTH, text_width};
use legend::Legend;
use notes::Notes;
pub(crate) use panel::Origin;
use panel::{Detail, Panel};
use rows::Rows;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{EventKind, Timeline};

use super::event::summary;
use crate::cores::{self, OnCore};

/// Beyond this many of the shortest period, jobs blur into each other.
const MOST_PERIODS: u64 = 40;
const CLOSE_UP_PERIODS: u64 = 16;
/// The most slices that are drawn one by one.
const MOST_SLICES: usize = 2_000;
const ROWS: usize = 48;
const OVERVIEW_ROWS: usize = 12;
/// Cores share those rows, but each has so many.
const LEAST_ROWS: usize = 4;

pub(crate) fn render(timeline: &Timeline, origin: Origin) -> String {
    let whole = timeline.start_ns..timeline.end_ns.max(timeline.start_ns);
    let (mut canvas, mut legend) = (Canvas::default(), Legend::default());
    let (cores, close_up) = (cores::of_trace(timeline), close_up(timeline));
    let rows = rows_of(&cores, ROWS);
    let adjective = if origin == Origin::Live { "Live" } else { "Simulated" };
    let title = format!("{adjective} schedule, {}", whole.end - whole.start);
    let summary = summary(timeline);
    canvas.text("heading", PADDING, 26.0, &title);
    let mut top = if text_width(&summary) < WIDTH * 0.6 { 44.0 } else { 62.0 };
    canvas.text("muted end", WIDTH - PADDING, top - 18.0, &summary);

    if let Some(part) = &close_up {
        let folded = rows_of(&cores, OVERVIEW_ROWS);
        let left = gutter(&rows).max(gutter(&folded));
        for (core, folded) in cores.iter().zip(&folded) {
            let mut overview = Panel::new(core, folded, whole.clone(), left, top, Detail::Load);
            top = draw_panel(&mut overview, &mut canvas, &mut legend);
            overview.frame(&mut canvas, part.clone());
        }
        top += 36.0;
        let heading = format!("Close-up of the {} in the frame", part.end - part.start);
        canvas.text("heading", PADDING, top - 18.0, &heading);
    }
    let (part, left) = (close_up.unwrap_or(whole), gutter(&rows));
    for (core, rows) in cores.iter().zip(&rows) {
        let mut jobs = Panel::new(core, rows, part.clone(), left, top, Detail::Jobs(origin));
        top = draw_panel(&mut jobs, &mut canvas, &mut legend);
    }
    let height = legend.draw(&mut canvas, top + 16.0) + PADDING;
    canvas.finish(&format!("{title}: {summary}"), height)
}

/// Draws its layers from the back to the front, and returns the height at which it ends.
fn draw_panel(panel: &mut Panel, canvas: &mut Canvas, legend: &mut Legend) -> f64 {
    if let Some(cpu) = panel.timeline.cpu {
        canvas.text("heading", PADDING, panel.top + 8.0, &format!("CPU {cpu}"));
        panel.top += 22.0;
    }
    let marks = marks::in_view(panel);
    let notes = Notes::new(if panel.detail != Detail::Load { &marks } else { &[] });
    panel.top += notes.height();
    panel.axis(canvas);
    panel.labels(canvas);
    marks::draw_behind(panel, &marks, canvas, legend);
    panel.work(canvas, legend);
    notes.draw(panel, canvas);
    marks::draw_in_front(panel, &marks, canvas, legend);
    panel.height().end + 28.0
}

fn rows_of(cores: &[OnCore<Timeline>], room: usize) -> Vec<Rows<'_>> {
    cores.iter().map(|core| Rows::new(core, (room / cores.len()).max(LEAST_ROWS))).collect()
}

/// Where the rows' labels and periods end.
fn gutter(cores: &[Rows]) -> f64 {
    let rows = cores.iter().flat_map(|core| &core.rows);
    let widest = rows.map(|row| text_width(&row.label)).fold(40.0, f64::max);
    (PADDING + widest * 1.1 + 68.0).round()
}

/// The part to draw job by job, if the whole is too much.
fn close_up(timeline: &Timeline) -> Option<Range<Instant>> {
    let whole = timeline.end_ns - timeline.start_ns;
    let shortest = timeline.tasks.iter().map(|lane| lane.period_ns).min().unwrap_or(Nanos::MAX);
    if whole <= shortest * MOST_PERIODS && timeline.slices.len() <= MOST_SLICES {
        return None;
    }
    let (focus, quarters_before) = focus(timeline);
    let mut length = whole.min(shortest * CLOSE_UP_PERIODS);
    loop {
        let start = (focus - length / 4 * quarters_before).min(timeline.end_ns - length);
        let start = start.max(timeline.start_ns);
        let part = start..start + length;
        let slices = timeline.slices.iter();
        if slices.filter(|s| s.start_ns < part.end && s.end_ns > part.start).count() <= MOST_SLICES
            || length.is_zero()
        {
            return Some(part);
        }
        length = length / 2;
    }
}

/// The instant that matters most, and how many quarters of the close-up come before it: a fault
/// is explained by what went before, and an alarm by what follows.
fn focus(timeline: &Timeline) -> (Instant, u64) {
    let events = || timeline.events.iter();
    let miss = events().rfind(|event| matches!(event.kind, EventKind::Miss { .. }));
    let fault = events().rfind(|event| {
        use EventKind::{Completion, Crash, Overrun, Skip};
        matches!(
            event.kind,
            Skip { .. } | Overrun { .. } | Crash { .. } | Completion { late: true, .. }
        )
    });
    let alarm = events().find(|event| matches!(event.kind, EventKind::Verdict { .. }));
    match (miss.or(fault), alarm) {
        (Some(fault), _) => (fault.at_ns, 3),
        (None, Some(alarm)) => (alarm.at_ns, 1),
        (None, None) => (timeline.start_ns, 0),
    }
}
