//! The screen of `watch --plot`.

mod trace;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::canvas::{self, Canvas, Context};
use ratatui::widgets::{Block, Borders, Paragraph, Wrap};
use rtsched_core::{Instant, Nanos, printable};
use rtsched_protocol::Sample;
use trace::{HISTORY, Point, Trace};

use super::samples::Selection;

const COLOURS: [Color; MAX_TRACES] = {
    use Color::*;
    [Cyan, Yellow, Green, Magenta, LightBlue, LightRed, Gray, LightGreen]
};
pub(crate) const MAX_TRACES: usize = 8;
const WINDOWS: [Nanos; 9] = {
    let ms = Nanos::millis;
    [ms(100), ms(200), ms(500), ms(1_000), ms(2_000), ms(5_000), ms(10_000), ms(20_000), HISTORY]
};
/// The columns of the scale, and the fewest rows in which a trace has a panel to itself.
const GUTTER: u16 = 10;
const LOWEST_PANEL: u16 = 4;

pub(crate) struct Scope {
    traces: Vec<Trace>,
    now: Instant,
    /// Those two, as they were when the picture was held.
    held: Option<(Vec<Trace>, Instant)>,
    window: usize,
    is_split: bool,
    /// Why no more samples come.
    end: Option<String>,
}

impl Scope {
    pub fn new(selection: Selection) -> Self {
        let traces = selection.columns().map(Trace::new).collect();
        Self { traces, now: Instant::START, held: None, window: 5, is_split: true, end: None }
    }

    pub fn add(&mut self, sample: &Sample) {
        self.advance(sample.release_ns.unwrap_or_default());
        self.traces.iter_mut().for_each(|trace| trace.add(sample, self.now));
    }

    pub fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    pub fn end(&mut self, why: String) {
        self.end = Some(why);
    }

    pub fn press(&mut self, key: KeyCode) {
        match key {
            KeyCode::Char(' ') => {
                self.held = self.held.is_none().then(|| (self.traces.clone(), self.now))
            }
            KeyCode::Char('+' | '=') => self.window = self.window.saturating_sub(1),
            KeyCode::Char('-') => self.window = (self.window + 1).min(WINDOWS.len() - 1),
            KeyCode::Char('s') => self.is_split ^= true,
            _ => {}
        }
    }

    pub fn draw(&self, frame: &mut Frame) {
        let [body, axis, foot] =
            Layout::vertical([Fill(1), Length(1), Length(1)]).areas(frame.area());
        let (traces, now) =
            self.held.as_ref().map_or((&self.traces, self.now), |(traces, now)| (traces, *now));
        let start = now - WINDOWS[self.window];
        let (span, traces) =
            ([start, start + WINDOWS[self.window]], Vec::from_iter(traces.iter().zip(COLOURS)));
        let can_split = traces.len() > 1 && body.height >= LOWEST_PANEL * traces.len() as u16;
        let is_split = self.is_split && can_split;
        let panels = traces.chunks(if is_split { 1 } else { MAX_TRACES });
        let areas = Layout::vertical(panels.clone().map(|_| Fill(1))).split(body);
        panels.zip(areas.iter()).for_each(|(traces, &area)| panel(frame, area, traces, span));

        let [_, axis] = Layout::horizontal([Length(GUTTER), Fill(1)]).areas(axis);
        let time = |at: Instant| Line::raw(format!("{:.2} s", at.0 as f64 / 1e9));
        let times = [
            time(span[0]),
            time(start + WINDOWS[self.window] / 2).centered(),
            time(span[1]).right_aligned(),
        ];
        let shown: &[usize] = match (usize::from(axis.width) + 1) / (times[2].width() + 1) {
            0 => &[],
            1 => &[2],
            2 | 3 => &[0, 2],
            _ => &[0, 1, 2],
        };
        shown.iter().for_each(|&place| frame.render_widget(&times[place], axis));
        let hold = if self.held.is_some() { "go on" } else { "hold" };
        let scale = match (can_split, is_split) {
            (false, _) => "",
            (true, false) => "  s split",
            (true, true) => "  s one scale",
        };
        let keys = format!(" q quit  space {hold}  + - window ({}){scale}", WINDOWS[self.window]);
        let words = self.end.as_ref().map_or(keys, |why| format!(" q quit  {}", printable(why)));
        frame.render_widget(Line::raw(words).reversed(), foot);
    }
}

fn panel(frame: &mut Frame, area: Rect, traces: &[(&Trace, Color)], span: [Instant; 2]) {
    let legend = Line::from_iter(traces.iter().flat_map(|&(trace, colour)| legend(trace, colour)));
    let rows = legend.width().div_ceil(area.width.saturating_sub(GUTTER).max(1).into()) as u16;
    let [top, rest] = Layout::vertical([Length(rows.min(area.height / 2)), Fill(1)]).areas(area);
    let [[_, top], [scale, plot]] =
        [top, rest].map(|it| Layout::horizontal([Length(GUTTER), Fill(1)]).areas(it));
    frame.render_widget(Paragraph::new(legend).wrap(Wrap { trim: true }), top);
    let points = Vec::from_iter(
        traces.iter().map(|(trace, _)| trace.within(span, 2 * u64::from(plot.width))),
    );
    let [least, most] = bounds(points.iter().flatten());
    let ticks =
        [0, scale.height.saturating_sub(1), scale.height / 2].into_iter().zip(labels(least, most));
    let has_middle = scale.height >= 5 && scale.height % 2 == 1;
    for (row, label) in
        ticks.take(2 + usize::from(has_middle)).filter(|&(row, _)| row < scale.height)
    {
        frame.render_widget(
            Line::raw(label).right_aligned(),
            Rect { y: scale.y + row, height: 1, ..scale },
        );
    }
    let place = |at: Instant, value: f64| {
        (
            (at - span[0]).ratio(span[1] - span[0]),
            ((value / 2.0 - least / 2.0) / (most / 2.0 - least / 2.0)).clamp(0.0, 1.0),
        )
    };
    let paint = |context: &mut Context| {
        points
            .iter()
            .zip(traces)
            .for_each(|(points, &(_, colour))| stroke(context, points, colour, place));
    };
    let canvas = Canvas::default().block(Block::new().borders(Borders::LEFT)).paint(paint);
    frame.render_widget(canvas.x_bounds([0.0, 1.0]).y_bounds([0.0, 1.0]), plot);
}

/// For the top, the bottom and the middle of a scale. If there is no room for the digits in which they
/// differ, the others say how far they are above the bottom.
fn labels(least: f64, most: f64) -> [String; 3] {
    let fitting = |sign: &str, value: f64, digits: usize| {
        let mut texts = (1..=digits).rev().map(|digits| format!("{sign}{}", brief(value, digits)));
        texts.find(|text| text.len() <= GUTTER.into()).unwrap_or_default()
    };
    let digits =
        (least.abs().max(most.abs()) / (most - least)).log10().clamp(0.0, 6.0) as usize + 3;
    let [top, bottom, middle] =
        [most, least, least.midpoint(most)].map(|it| fitting("", it, digits));
    if top != middle && middle != bottom {
        return [top, bottom, middle];
    }
    [fitting("+", most - least, 3), bottom, fitting("+", (most - least) / 2.0, 3)]
}

fn legend(trace: &Trace, colour: Color) -> Vec<Span<'static>> {
    let value = trace.latest.map_or("-".into(), |value| brief(value, 5));
    let marks = [
        trace.is_stale.then(|| "stale  ".into()),
        (trace.missed > 0).then(|| format!("{} missed  ", trace.missed)),
    ];
    let marks = marks.into_iter().flatten().map(|mark: String| mark.red().bold());
    [trace.pick.label().fg(colour).bold(), format!("\u{A0}{value}  ").into()]
        .into_iter()
        .chain(marks)
        .collect()
}

fn stroke(
    context: &mut Context,
    points: &[Point],
    colour: Color,
    place: impl Fn(Instant, f64) -> (f64, f64),
) {
    let mut line = |(x1, y1), (x2, y2)| context.draw(&canvas::Line::new(x1, y1, x2, y2, colour));
    points.iter().for_each(|point| line(place(point.at, point.least), place(point.at, point.most)));
    for pair in points.windows(2).filter(|pair| pair[1].is_joined) {
        line(place(pair[0].at, pair[0].last), place(pair[1].at, pair[1].first));
    }
}

/// Round numbers that enclose the `points`, so that the scale seldom moves.
fn bounds<'a>(points: impl Iterator<Item = &'a Point>) -> [f64; 2] {
    let ends = points
        .map(|point| [point.least, point.most])
        .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
    let [least, most] = ends.unwrap_or_default();
    let spread = if least < most { most - least } else { least.abs().max(1.0) };
    let power = 10_f64.powf((spread / 4.0).log10().floor());
    let step =
        power * [5.0, 2.0].into_iter().find(|step| step * power <= spread / 4.0).unwrap_or(1.0);
    let room = if least < most { 0.0 } else { step };
    let round = [((least - room) / step).floor() * step, ((most + room) / step).ceil() * step];
    if round.iter().all(|end| end.is_finite()) && round[0] < round[1] {
        round
    } else if least < most {
        [least, most]
    } else {
        [f64::MIN, f64::MAX]
    }
}

/// With so many significant `digits` at most, and no zeros at the end of its decimals.
fn brief(value: f64, digits: usize) -> String {
    let text = format!("{value:.*e}", digits - 1);
    let rounded: f64 = text.parse().unwrap_or(value);
    match rounded.abs() {
        0.0 => "0".into(),
        f64::INFINITY => text,
        1e-4..1e7 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use serde_json::{Value, from_value, json};

    use super::*;

    fn scope(samples: impl IntoIterator<Item = (u64, Value, u64)>) -> Scope {
        let signal = json!({"name": "arm", "fields": [{"name": "x", "type": "f64", "offset": 0}]});
        let mut selection = Selection::default();
        selection.add(&from_value(signal).unwrap(), None).unwrap();
        let mut scope = Scope::new(selection);
        for (job, x, missed) in samples {
            let sample = json!({"name": "arm", "job": job, "release_ns": job * 100_000, "missed": missed, "value": {"x": x}});
            scope.add(&from_value(sample).unwrap());
        }
        scope
    }

    fn rows(scope: &Scope, width: u16, height: u16) -> Vec<String> {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let cells = terminal.draw(|frame| scope.draw(frame)).unwrap().buffer.content.clone();
        cells
            .chunks(width.max(1).into())
            .map(|row| row.iter().map(|cell| cell.symbol()).collect())
            .collect()
    }

    fn dots(row: &str) -> usize {
        row.chars().filter(|c| ('\u{2801}'..='\u{28FF}').contains(c)).count()
    }

    #[test]
    fn one_peak_among_fifty_thousand_samples_is_drawn() {
        let rows = rows(
            &scope((0..50_000).map(|job| (job, json!(if job == 31_234 { 8 } else { 0 }), 0))),
            60,
            12,
        );
        assert!(
            rows[1].trim_start().starts_with('8') && dots(&rows[1]) == 1 && dots(&rows[9]) == 49,
            "{rows:#?}"
        );
    }

    #[test]
    fn what_was_missed_is_counted_and_not_drawn_over() {
        let jobs = (0..10_000).chain(40_000..50_000);
        let rows = rows(
            &scope(jobs.map(|job| (job, json!(1), 30_000 * u64::from(job == 40_000)))),
            60,
            12,
        );
        let drawn: usize = rows.iter().map(|row| dots(row)).sum();
        assert!(rows[0].contains("30000 missed") && (19..=22).contains(&drawn), "{rows:#?}");
    }

    #[test]
    fn the_ends_of_a_scale_differ_and_fit() {
        assert_eq!(labels(-2.0, 8.0), ["8", "-2", "3"]);
        assert_eq!(labels(1e9 - 0.25, 1e9 + 0.25), ["+0.5", "1e9", "+0.25"]);
        assert_eq!(labels(-1.234_568e-300, -1.234_567e-300), ["+1e-306", "-1.23e-300", "+5e-307"]);
        let rows = rows(&scope([(0, json!(1e9 - 1e-6), 0), (9_000, json!(1e9 + 1e-6), 0)]), 80, 24);
        assert!(rows[1].contains(" +2") && rows[21].contains(" 1e9"), "{rows:#?}");
    }

    #[test]
    fn the_key_that_splits_is_offered_only_where_it_does() {
        let mut scope = scope([(0, json!(1), 0)]);
        assert!(!rows(&scope, 80, 24)[23].contains("  s "));
        scope.traces = vec![scope.traces[0].clone(); MAX_TRACES];
        assert!(!rows(&scope, 80, 24)[23].contains("  s "));
        assert!(rows(&scope, 80, 34)[33].contains("s one scale"));
        scope.press(KeyCode::Char('s'));
        assert!(rows(&scope, 80, 34)[33].contains("s split"));
    }

    #[test]
    fn times_are_whole_and_apart_at_any_width() {
        let scope = scope([(120_000, json!(1), 0)]);
        for width in 17..60 {
            let row = &rows(&scope, width, 5)[3];
            let words = Vec::from_iter(row.split_whitespace());
            let is_time = |it: &[&str]| matches!(it, ["7.00" | "9.50" | "12.00", "s"]);
            assert!(row.ends_with("12.00 s") && words.chunks(2).all(is_time), "{row}");
        }
    }

    #[test]
    fn any_numbers_are_drawn_in_any_terminal() {
        let odd = [
            json!(f64::MAX),
            json!(f64::MIN),
            json!("NaN"),
            json!("-Infinity"),
            json!(5e-324),
            json!(0),
        ];
        for (first, second) in
            odd.iter().flat_map(|first| odd.iter().map(move |second| (first, second)))
        {
            let scope = scope([(0, first.clone(), 0), (9_000, second.clone(), 0)]);
            for (width, height) in [(0, 0), (1, 1), (9, 3), (11, 4), (12, 2)] {
                assert_eq!(rows(&scope, width, height).len(), usize::from(height));
            }
            let rows = rows(&scope, 80, 24);
            assert!(rows[0].contains("arm.x") && !rows[1..].concat().contains("inf"), "{rows:#?}");
        }
    }
}
