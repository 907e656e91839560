//! The words above a panel that spell out as many of its marks as there is room for.

use std::cmp::{Ordering, Reverse};

use rtsched_protocol::{EventKind, MissCause};

use super::canvas::{Canvas, PADDING, WIDTH, text_width};
use super::legend::Symbol;
use super::marks::Mark;
use super::panel::Panel;
use crate::view::event::miss_cause;
use crate::view::shorten;

const LINES: usize = 3;
const LINE: f64 = 16.0;

/// A note stands on a leader, which rises from its mark.
struct Note<'a> {
    mark: &'a Mark<'a>,
    text: String,
    /// Counted upwards from the rows.
    line: usize,
    centre: f64,
}

impl Note<'_> {
    fn half_width(&self) -> f64 {
        text_width(&self.text) / 2.0 + 3.0
    }

    fn covers(&self, x: f64) -> bool {
        (x - self.centre).abs() < self.half_width()
    }

    fn clashes_with(&self, other: &Self) -> bool {
        match self.line.cmp(&other.line) {
            Ordering::Less => self.covers(other.mark.x.start),
            Ordering::Greater => other.covers(self.mark.x.start),
            Ordering::Equal => {
                (self.centre - other.centre).abs() < self.half_width() + other.half_width()
            }
        }
    }
}

pub(super) struct Notes<'a>(Vec<Note<'a>>);

impl<'a> Notes<'a> {
    /// Places the gravest first, each as low and as central as it fits.
    pub fn new(marks: &'a [Mark<'a>]) -> Self {
        let mut marks: Vec<_> =
            marks.iter().filter_map(|mark| Some((mark, wording(mark)?))).collect();
        marks.sort_by_key(|(mark, _)| urgency(mark));
        // A noisy host stalls all the time, and only the longest is worth words.
        marks.dedup_by(|(a, _), (b, _)| a.symbol == Symbol::Stall && b.symbol == Symbol::Stall);
        let mut notes = Vec::new();
        for (mark, text) in marks {
            let aside = text_width(&text) / 2.0 - 8.0;
            let spots = (0..LINES).flat_map(|line| [0.0, -aside, aside].map(|shift| (line, shift)));
            let place = |(line, shift)| Note {
                mark,
                text: text.clone(),
                line,
                centre: mark.x.start + shift,
            };
            let clear = spots.map(place).find(|note| {
                (note.centre - WIDTH / 2.0).abs() + note.half_width() < (WIDTH - PADDING) / 2.0
                    && !notes.iter().any(|other| note.clashes_with(other))
            });
            notes.extend(clear);
        }
        Self(notes)
    }

    pub fn height(&self) -> f64 {
        self.0.iter().map(|note| note.line + 1).max().unwrap_or(0) as f64 * LINE
    }

    pub fn draw(&self, panel: &Panel, canvas: &mut Canvas) {
        for Note { mark, text, line, centre } in &self.0 {
            let y = panel.height().start - (*line as f64 + 0.5) * LINE;
            canvas.vertical("leader", mark.x.start, y + 7.0..panel.bar(mark.place).start);
            canvas.text(&format!("note middle {}", note_class(mark.symbol)), *centre, y, text);
        }
    }
}

/// The longest stall; then misses, culprits before victims and the latest first; then the alarms.
fn urgency(mark: &Mark) -> (u8, Reverse<u64>) {
    match mark.event.kind {
        EventKind::Stall { length_ns } => (0, Reverse(length_ns.0)),
        EventKind::Miss { cause: MissCause::Overrun, .. } => (1, Reverse(mark.event.at_ns.0)),
        EventKind::Miss { .. } => (2, Reverse(mark.event.at_ns.0)),
        EventKind::Verdict { .. } => (3, Reverse(0)),
        _ => (4, Reverse(0)),
    }
}

fn wording(mark: &Mark) -> Option<String> {
    let short = |name| shorten(name, 24);
    Some(match (mark.symbol, &mark.event.kind) {
        (Symbol::Accepted | Symbol::Rejected, EventKind::Verdict { name, wcet_ns, .. }) => {
            let verdict = if mark.symbol == Symbol::Rejected { " rejected" } else { "" };
            format!("{wcet_ns} {}{verdict}", short(name.as_deref().unwrap_or("alarm")))
        }
        (Symbol::Promise, EventKind::Verdict { finish_by_ns: Some(finish), .. }) => {
            format!("promised by {finish}")
        }
        (Symbol::Critical, _) => format!("critical time {}", mark.event.at_ns),
        (Symbol::Miss, EventKind::Miss { task, .. }) if mark.simulated => {
            format!("{} missed", short(task))
        }
        (Symbol::Miss, EventKind::Miss { task, cause, .. }) => {
            format!("{} missed: {}", short(task), miss_cause(*cause))
        }
        (Symbol::Stall, EventKind::Stall { length_ns }) => format!("stall of {length_ns}"),
        _ => return None,
    })
}

fn note_class(symbol: Symbol) -> &'static str {
    match symbol {
        Symbol::Critical => "warm",
        Symbol::Miss => "bad",
        _ => "ink",
    }
}
