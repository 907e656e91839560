//! One stretch of time: the rows, who ran in them, and the axis.

use std::ops::Range;

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{EventKind, Slice, Timeline};

use super::canvas::{Canvas, PADDING, WIDTH, round, set_class, text_width};
use super::legend::{Legend, Symbol};
use super::rows::{Row, Rows};
use super::scale::Scale;
use crate::cores::OnCore;

/// Releases that are closer than this, in pixels, would hide the jobs.
const CLOSEST_RELEASES: f64 = 8.0;
/// The width over which a load is averaged.
const COLUMN: f64 = 2.0;
const ALARM_ROW: f64 = 36.0;

/// Where a timeline comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Live,
    /// Every job keeps to its budget there, so a miss has none of the daemon's causes.
    Simulated,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Detail {
    /// A bar for each slice.
    Jobs(Origin),
    /// Bars as high as the row's share of the core.
    Load,
}

/// A row of the panel: the alarms', or the one with this index.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Place {
    Alarms,
    Tasks(usize),
}

pub(super) struct Panel<'a> {
    /// What one core did.
    pub timeline: &'a OnCore<Timeline>,
    pub rows: &'a Rows<'a>,
    pub scale: Scale,
    pub detail: Detail,
    /// Where the rows start, below any notes.
    pub top: f64,
    has_alarms: bool,
    pitch: f64,
}

impl<'a> Panel<'a> {
    pub fn new(
        timeline: &'a OnCore<Timeline>,
        rows: &'a Rows<'a>,
        part: Range<Instant>,
        left: f64,
        top: f64,
        detail: Detail,
    ) -> Self {
        let has_alarms = timeline.slices.iter().any(|slice| slice.alarm.is_some())
            || timeline.events.iter().any(|event| matches!(event.kind, EventKind::Verdict { .. }));
        let pitch = if rows.rows.len() <= 12 && detail != Detail::Load { 26.0 } else { 17.0 };
        let scale = Scale { part, pixels: left..WIDTH - PADDING - 16.0 };
        Self { timeline, rows, scale, detail, top, has_alarms, pitch }
    }

    /// Draws who ran, and the releases.
    pub fn work(&self, canvas: &mut Canvas, legend: &mut Legend) {
        match self.detail {
            Detail::Jobs(_) => self.jobs(canvas),
            Detail::Load => self.load(canvas, legend),
        }
        for (index, row) in self.rows.rows.iter().enumerate() {
            self.releases(canvas, legend, index, row);
        }
    }

    /// Draws a frame around `part`.
    pub fn frame(&self, canvas: &mut Canvas, part: Range<Instant>) {
        if let Some(x) = self.scale.span(part) {
            canvas.rect(
                "window",
                x.start - 1.0..x.end + 1.0,
                self.top - 2.0..self.height().end + 2.0,
            );
        }
    }

    /// From the top of the first row to the bottom of the last.
    pub fn height(&self) -> Range<f64> {
        self.top..self.band(Place::Tasks(self.rows.rows.len())).start
    }

    /// From the top down to the last row of `set`, which is all that its critical time protects.
    pub fn height_to(&self, set: usize) -> Range<f64> {
        let rows = self.rows.rows.iter().take_while(|row| row.set <= set).count();
        self.top..self.band(Place::Tasks(rows)).start
    }

    fn band(&self, place: Place) -> Range<f64> {
        let alarms = if self.has_alarms { ALARM_ROW } else { 0.0 };
        match place {
            Place::Alarms => self.top..self.top + alarms,
            Place::Tasks(index) => {
                let top = self.top + alarms + index as f64 * self.pitch;
                top..top + self.pitch
            }
        }
    }

    /// The height of a row's bars. The alarms' leave room above for their marks.
    pub fn bar(&self, place: Place) -> Range<f64> {
        let (band, inset) = (self.band(place), (self.pitch / 6.0).round());
        band.end - self.pitch + inset..band.end - inset
    }

    pub fn axis(&self, canvas: &mut Canvas) {
        let (height, mut free) = (self.height(), 0.0);
        for (at, label) in self.scale.ticks() {
            let (x, half) = (self.scale.x(at), text_width(&label) / 2.0);
            canvas.vertical("grid", x, height.start..height.end + 4.0);
            if x - half >= free && x + half < WIDTH {
                canvas.text("muted middle", x, height.end + 14.0, &label);
                free = x + half + 6.0;
            }
        }
    }

    pub fn labels(&self, canvas: &mut Canvas) {
        let middle = |place| self.bar(place).start.midpoint(self.bar(place).end);
        if self.has_alarms {
            canvas.text("name", PADDING, middle(Place::Alarms), "alarms");
        }
        let mut index = 0;
        for set in self.rows.rows.chunk_by(|a, b| a.set == b.set) {
            let (first, last) = (Place::Tasks(index), Place::Tasks(index + set.len() - 1));
            let y = self.band(first).start + 1.0..self.band(last).end - 1.0;
            canvas.rect("band", PADDING - 8.0..self.scale.pixels.end, y.clone());
            canvas.rect(&set_class(set[0].set), PADDING - 8.0..PADDING - 5.0, y);
            for row in set {
                let y = middle(Place::Tasks(index));
                canvas.text("name", PADDING, y, &row.label);
                if let Some(period) = row.period {
                    canvas.text(
                        "muted end",
                        self.scale.pixels.start - 10.0,
                        y,
                        &period.to_string(),
                    );
                }
                index += 1;
            }
        }
    }

    fn releases(&self, canvas: &mut Canvas, legend: &mut Legend, index: usize, row: &Row) {
        let apart = |period: &Nanos| self.scale.width(*period) >= CLOSEST_RELEASES;
        let Some(period) = row.period.filter(|_| self.detail != Detail::Load).filter(apart) else {
            return;
        };
        let bar = self.bar(Place::Tasks(index));
        let (foot, length) = (bar.end, bar.end - bar.start + 2.0);
        let arrow =
            |at| format!("M{} {foot}v-{length}m-2.5 3l2.5-3 2.5 3", round(self.scale.x(at)));
        canvas.path("release", &self.scale.multiples(period).map(arrow).collect::<String>());
        legend.add(Symbol::Release);
        if let Some(deadline) = row.deadline {
            let earlier = self.scale.part.start.0 / period.0 * period.0;
            let dues = (0..).map(|job| Instant(earlier) + period * job + deadline);
            let dues = dues.take_while(|&due| due <= self.scale.part.end);
            let arrow = |at| {
                format!(
                    "M{} {}v{length}m-2.5-3l2.5 3 2.5-3",
                    round(self.scale.x(at)),
                    foot - length
                )
            };
            let arrows: String = dues.filter(|&due| self.scale.shows(due)).map(arrow).collect();
            canvas.path("release", &arrows);
            legend.add(Symbol::Deadline);
        }
    }

    fn place_of(&self, slice: &Slice) -> Option<Place> {
        match slice.alarm {
            Some(_) => Some(Place::Alarms),
            None => self.rows.find(&slice.name).map(|(index, _)| Place::Tasks(index)),
        }
    }

    fn class_of(&self, place: Place) -> String {
        match place {
            Place::Alarms => "alarm".into(),
            Place::Tasks(index) => set_class(self.rows.rows[index].set),
        }
    }

    fn jobs(&self, canvas: &mut Canvas) {
        for slice in &self.timeline.slices {
            let Slice { name, start_ns, end_ns, .. } = slice;
            let Some(x) = self.scale.span(*start_ns..*end_ns) else { continue };
            let Some(place) = self.place_of(slice) else { continue };
            let title = format!("{name} runs {} from {start_ns}", *end_ns - *start_ns);
            canvas.titled(&title, |canvas| canvas.rect(&self.class_of(place), x, self.bar(place)));
        }
    }

    fn load(&self, canvas: &mut Canvas, legend: &mut Legend) {
        let Range { start: left, end: right } = self.scale.pixels;
        let columns = ((right - left) / COLUMN) as usize;
        let tasks = self.rows.rows.len();
        let mut shares = vec![vec![0.0; columns]; tasks + 1];
        for slice in &self.timeline.slices {
            let row = match self.place_of(slice) {
                Some(Place::Tasks(index)) => index,
                Some(Place::Alarms) => tasks,
                None => continue,
            };
            let [from, to] =
                [slice.start_ns, slice.end_ns].map(|at| (self.scale.x(at) - left) / COLUMN);
            let touched = shares[row].iter_mut().enumerate().take(to.ceil() as usize);
            for (column, share) in touched.skip(from as usize) {
                *share += to.min(column as f64 + 1.0) - from.max(column as f64);
            }
        }
        for (place, shares) in (0..tasks).map(Place::Tasks).chain([Place::Alarms]).zip(shares) {
            canvas.path(&self.class_of(place), &skyline(&shares, left, self.bar(place)));
        }
        legend.add(Symbol::Load);
    }
}

/// The outline of columns as high as their shares, in whole pixels, so that any work shows.
fn skyline(shares: &[f64], left: f64, bar: Range<f64>) -> String {
    let height = |share: &f64| (share.clamp(0.0, 1.0) * (bar.end - bar.start)).ceil();
    let steps = shares.chunk_by(|a, b| height(a) == height(b));
    let step =
        |run: &[f64]| format!("V{}h{}", bar.end - height(&run[0]), run.len() as f64 * COLUMN);
    format!("M{left} {0}{1}V{0}z", bar.end, steps.map(step).collect::<String>())
}
