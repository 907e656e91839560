//! The rate at which steps have been shifting the time base.

use std::collections::VecDeque;

use rtsched_core::Nanos;
use rtsched_protocol::ClockStatus;

use crate::sys::{self, Clock};

/// The drift is the mean over about this long.
const WINDOW: Nanos = Nanos::secs(4);
const SPACING: Nanos = Nanos::millis(100);

/// The monotonic clock and the shift, oldest first.
#[derive(Default)]
pub struct Drift(VecDeque<(Nanos, i64)>);

impl Drift {
    pub fn sample(&mut self, clock: &Clock) {
        let now = sys::monotonic();
        if clock.can_shift() && self.0.back().is_none_or(|&(last, _)| now >= last + SPACING) {
            self.0.push_back((now, shift(clock)));
            while self.0.get(1).is_some_and(|&(next, _)| next + WINDOW <= now) {
                self.0.pop_front();
            }
        }
    }

    /// `None` if the time base cannot be shifted.
    pub fn status(&self, clock: &Clock) -> Option<ClockStatus> {
        let (now, mut status) = (sys::monotonic(), clock.can_shift().then(ClockStatus::default)?);
        status.shift_ns = shift(clock);
        if let Some(&(then, before)) = self.0.front().filter(|&&(then, _)| then < now) {
            let drift = (before - status.shift_ns) as f64 / (now - then).0 as f64;
            status.drift_ppm = (drift * 1e8).round() / 100.0;
        }
        Some(status)
    }
}

fn shift(clock: &Clock) -> i64 {
    clock.epoch().0.wrapping_sub(clock.first_epoch().0) as i64
}
