//! A timeline, live or simulated, as a picture whose size does not grow with its length.
//!
//! A short timeline is one panel with every job. A long one is two: the load over the whole of it,
//! and a close-up of the moment that matters most.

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
use panel::{Detail, Panel};
use rows::Rows;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{DetailedTimeline, EventKind};

use super::event::summary;

/// Beyond this many of the shortest period, jobs blur into each other.
const MOST_PERIODS: u64 = 40;
const CLOSE_UP_PERIODS: u64 = 16;
/// The most slices that are drawn one by one.
const MOST_SLICES: usize = 2_000;
const ROWS: usize = 48;
const OVERVIEW_ROWS: usize = 12;

/// Where a timeline comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Live,
    /// Every job keeps to its budget there, so a miss has none of the daemon's causes.
    Simulated,
}

pub(crate) fn render(timeline: &DetailedTimeline, origin: Origin) -> String {
    let whole = timeline.start_ns..timeline.end_ns.max(timeline.start_ns);
    let (mut canvas, mut legend) = (Canvas::default(), Legend::default());
    let (rows, close_up) = (Rows::new(timeline, ROWS), close_up(timeline));
    let adjective = if origin == Origin::Live { "Live" } else { "Simulated" };
    let title = format!("{adjective} schedule, {}", whole.end - whole.start);
    let summary = summary(timeline);
    canvas.text("heading", PADDING, 26.0, &title);
    let mut top = if text_width(&summary) < WIDTH * 0.6 { 44.0 } else { 62.0 };
    canvas.text("muted end", WIDTH - PADDING, top - 18.0, &summary);

    if let Some(part) = &close_up {
        let folded = Rows::new(timeline, OVERVIEW_ROWS);
        let left = gutter(&rows).max(gutter(&folded));
        let mut overview = Panel::new(timeline, &folded, whole.clone(), left, top, Detail::Load);
        top = overview.draw(&mut canvas, &mut legend) + 36.0;
        overview.frame(&mut canvas, part.clone());
        let heading = format!("Close-up of the {} in the frame", part.end - part.start);
        canvas.text("heading", PADDING, top - 18.0, &heading);
    }
    let part = close_up.unwrap_or(whole);
    let mut jobs = Panel::new(timeline, &rows, part, gutter(&rows), top, Detail::Jobs(origin));
    top = jobs.draw(&mut canvas, &mut legend);
    let height = legend.draw(&mut canvas, top + 16.0) + PADDING;
    canvas.finish(&format!("{title}: {summary}"), height)
}

/// Where the rows' labels and periods end.
fn gutter(rows: &Rows) -> f64 {
    let widest = rows.rows.iter().map(|row| text_width(&row.label)).fold(40.0, f64::max);
    (PADDING + widest * 1.1 + 68.0).round()
}

/// The part to draw job by job, if the whole is too much.
fn close_up(timeline: &DetailedTimeline) -> Option<Range<Instant>> {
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
fn focus(timeline: &DetailedTimeline) -> (Instant, u64) {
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
