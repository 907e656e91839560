//! Events on a panel, as symbols.

use std::collections::HashSet;
use std::ops::Range;

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{Event, EventKind};

use super::canvas::Canvas;
use super::legend::{Legend, Symbol};
use super::panel::{Detail, Origin, Panel, Place};
use crate::view::event::{headline, sentence, subject};

/// The most marks on a panel. Beyond it, one stands for its like nearby.
const MOST_MARKS: usize = 1_000;
/// With more critical times than this, they are ticks on the alarms' row and cross no task's.
const MOST_FULL_LINES: usize = 24;
const CROSS_WIDTH: f64 = 10.0;

pub(super) struct Mark<'a> {
    pub symbol: Symbol,
    pub place: Place,
    pub x: Range<f64>,
    pub event: &'a Event,
    pub simulated: bool,
}

impl Mark<'_> {
    fn tooltip(&self) -> String {
        let Event { at_ns, kind, .. } = self.event;
        let words = match kind {
            EventKind::Miss { task, job, .. } if self.simulated => format!("{task} job {job}"),
            _ => sentence(self.event),
        };
        format!("{} at {at_ns}: {words}", headline(kind).0)
    }
}

/// What an event puts on the panel, in view or not.
fn symbols(panel: &Panel, event: &Event) -> Vec<(Symbol, Place, Range<Instant>)> {
    let now = event.at_ns;
    let (place, period, due) = match subject(&event.kind).and_then(|name| panel.rows.find(name)) {
        Some((row, lane)) => (Place::Tasks(row), lane.period_ns, lane.deadline_ns),
        None => (Place::Alarms, Nanos::ZERO, None),
    };
    let release = |job: u64, later: u64| Instant::START + period * job + period * later;
    let point = |symbol, at| (symbol, place, at..at);
    match event.kind {
        EventKind::Verdict { finish_by_ns: Some(finish), .. } => {
            vec![point(Symbol::Accepted, now), point(Symbol::Promise, finish)]
        }
        EventKind::Verdict { .. } => vec![point(Symbol::Rejected, now)],
        EventKind::Demotion { set: Some(_), .. } => vec![point(Symbol::Critical, now)],
        EventKind::Demotion { set: None, .. } => vec![point(Symbol::Throttled, now)],
        EventKind::Completion { response_ns, late, .. } => {
            let waiting = (Symbol::Waiting, place, now - response_ns..now);
            [waiting].into_iter().chain(late.then(|| point(Symbol::Late, now))).collect()
        }
        EventKind::Miss { job, .. } => {
            let deadline = release(job, 0) + due.unwrap_or(period);
            vec![(Symbol::Window, place, release(job, 0)..deadline), point(Symbol::Miss, deadline)]
        }
        EventKind::Skip { job, count, .. } => {
            vec![(Symbol::Skipped, place, release(job, 0)..release(job, count))]
        }
        EventKind::Stall { length_ns } => vec![(Symbol::Stall, place, now - length_ns..now)],
        EventKind::Overrun { .. } => vec![point(Symbol::Overrun, now)],
        EventKind::Crash { .. } => vec![point(Symbol::Crash, now)],
        _ => Vec::new(),
    }
}

/// The marks in view, thinned until there are few enough.
pub(super) fn in_view<'a>(panel: &Panel<'a>) -> Vec<Mark<'a>> {
    let (scale, simulated) = (&panel.scale, panel.detail == Detail::Jobs(Origin::Simulated));
    let mut marks = Vec::new();
    for event in &panel.timeline.events {
        marks.extend(symbols(panel, event).into_iter().filter_map(|(symbol, place, span)| {
            let x = match symbol {
                _ if panel.detail == Detail::Load && symbol.is_detail() => None,
                _ if symbol.is_span() => scale.span(span),
                _ => scale.shows(span.start).then(|| scale.x(span.start)..scale.x(span.start)),
            };
            Some(Mark { symbol, place, x: x?, event, simulated })
        }));
    }
    for grain in (1..=10).map(|power| f64::from(1 << power)) {
        let mut taken = HashSet::new();
        marks.retain(|Mark { symbol, place, x, .. }| {
            let grain = if *symbol == Symbol::Miss { grain.max(CROSS_WIDTH) } else { grain };
            taken.insert((*symbol, *place, (x.start / grain) as u32, (x.end / grain) as u32))
        });
        if marks.len() <= MOST_MARKS {
            break;
        }
    }
    marks
}

pub(super) fn draw_behind(panel: &Panel, marks: &[Mark], canvas: &mut Canvas, legend: &mut Legend) {
    for mark @ &Mark { symbol, place, ref x, .. } in marks.iter().filter(|m| m.symbol.is_span()) {
        let bar = panel.bar(place);
        let middle = bar.start.midpoint(bar.end);
        let y = match symbol {
            Symbol::Stall => panel.height(),
            Symbol::Skipped => middle - 1.0..middle + 1.0,
            _ => bar,
        };
        canvas.titled(&mark.tooltip(), |canvas| canvas.rect(symbol.look().1, x.clone(), y));
        legend.add(symbol);
    }
}

pub(super) fn draw_in_front(
    panel: &Panel,
    marks: &[Mark],
    canvas: &mut Canvas,
    legend: &mut Legend,
) {
    let few =
        marks.iter().filter(|mark| mark.symbol == Symbol::Critical).count() <= MOST_FULL_LINES;
    for mark in marks.iter().filter(|mark| !mark.symbol.is_span()) {
        let ((_, class, outline), bar, x) =
            (mark.symbol.look(), panel.bar(mark.place), mark.x.start);
        canvas.titled(&mark.tooltip(), |canvas| match (&mark.event.kind, mark.place) {
            (&EventKind::Demotion { set: Some(set), .. }, _) if few => {
                canvas.vertical(class, x, panel.height_to(set))
            }
            (_, Place::Alarms) => canvas.shape(class, x, bar.start - 6.0, outline),
            (_, Place::Tasks(_)) => {
                for class in ["halo", class] {
                    canvas.shape(class, x, bar.start.midpoint(bar.end), outline);
                }
            }
        });
        legend.add(mark.symbol);
    }
}
