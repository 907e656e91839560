//! One number's recent past.

use std::collections::VecDeque;

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Sample;

use crate::view::samples::{Pick, number};

/// How far back a trace goes.
pub(super) const HISTORY: Nanos = Nanos::secs(60);
/// Samples that are this close become one point.
const GRAIN: Nanos = Nanos::micros(250);

/// All the values of a stretch of time, so that no peak falls between two dots.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub at: Instant,
    pub first: f64,
    pub last: f64,
    pub least: f64,
    pub most: f64,
    /// Whether nothing is missing between it and the one before.
    pub is_joined: bool,
}

impl Point {
    fn new(at: Instant, value: f64, is_joined: bool) -> Self {
        Self { at, first: value, last: value, least: value, most: value, is_joined }
    }

    fn absorb(&mut self, next: Self) {
        (self.least, self.most, self.last) =
            (self.least.min(next.least), self.most.max(next.most), next.last);
    }
}

#[derive(Clone)]
pub(super) struct Trace {
    pub pick: Pick,
    points: VecDeque<Point>,
    pub latest: Option<f64>,
    pub is_stale: bool,
    pub missed: u64,
}

impl Trace {
    pub fn new(pick: Pick) -> Self {
        Self { pick, points: VecDeque::new(), latest: None, is_stale: false, missed: 0 }
    }

    /// It is `now` by the time that the `sample` is read.
    pub fn add(&mut self, sample: &Sample, now: Instant) {
        let (Some(value), Some(at)) = (self.pick.of(sample).and_then(number), sample.release_ns)
        else {
            return;
        };
        let held = self.held();
        // A setpoint keeps its value up to the next write, or until it expires.
        if let Some(held) = held.filter(|_| self.pick.is_setpoint) {
            self.push(Point::new(if sample.stale { now } else { at }, held, true));
        }
        (self.latest, self.is_stale, self.missed) =
            (Some(value), sample.stale, self.missed + sample.missed);
        if self.held().is_some() {
            self.push(Point::new(at, value, held.is_some() && sample.missed == 0));
        }
    }

    fn held(&self) -> Option<f64> {
        self.latest.filter(|value| value.is_finite() && !self.is_stale)
    }

    fn push(&mut self, point: Point) {
        match self.points.back_mut() {
            Some(last) if point.at < last.at + GRAIN => last.absorb(point),
            _ => self.points.push_back(point),
        }
        let oldest = point.at - HISTORY;
        while self.points.get(1).is_some_and(|next| next.at < oldest) {
            self.points.pop_front();
        }
    }

    /// At most one point for each of so many `dots` from `start` to `end`.
    pub fn within(&self, [start, end]: [Instant; 2], dots: u64) -> Vec<Point> {
        let (grain, first) = (
            ((end - start).0 / dots.max(1)).max(1),
            self.points.partition_point(|it| it.at < start),
        );
        let held =
            self.held().filter(|_| self.pick.is_setpoint).map(|value| Point::new(end, value, true));
        let all = self.points.range(first..).copied().chain(held);
        let mut points = Vec::<Point>::new();
        for point in all.filter(|point| point.at <= end) {
            if points.is_empty() && point.is_joined && first > 0 {
                let before = self.points[first - 1];
                let part = (start - before.at).ratio(point.at - before.at);
                points.push(Point::new(
                    start,
                    before.last * (1.0 - part) + point.first * part,
                    false,
                ));
            }
            match points.last_mut() {
                Some(last) if last.at.0 / grain == point.at.0 / grain => last.absorb(point),
                _ => points.push(point),
            }
        }
        points
    }
}
