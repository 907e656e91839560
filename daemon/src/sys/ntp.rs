//! How much faster than its hardware NTP has the monotonic clock run.
//!
//! The kernel arms a timer at the hardware's own rate, so each sleep ends late by that share of its length.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use nix::time::ClockId;
use rtsched_core::{Nanos, Share};

/// Anything less may be the error of a reading.
const LEAST_PPM: u32 = 20;

static PPM: AtomicU32 = AtomicU32::new(0);

/// As last [measured](Gauge::measure).
#[inline]
pub fn haste() -> Share {
    Share::ppm(PPM.load(Relaxed))
}

/// The monotonic clock and the raw one, at one instant.
pub struct Gauge(Nanos, Nanos);

impl Gauge {
    pub fn new() -> Self {
        let read = |clock: ClockId| Nanos::from(clock.now().map_or(Duration::ZERO, Duration::from));
        let [monotonic, raw] = [ClockId::CLOCK_MONOTONIC, ClockId::CLOCK_MONOTONIC_RAW];
        // An interrupt may come between the clocks, and is unlikely to do so every time.
        let readings = [(); 3].map(|()| [monotonic, raw, monotonic].map(read));
        let closest = readings.into_iter().min_by_key(|&[before, _, after]| after - before);
        let [before, raw, _] = closest.expect("there are readings");
        Self(before, raw)
    }

    /// Measures it since the last call.
    pub fn measure(&mut self) {
        let then = std::mem::replace(self, Self::new());
        let (passed, raw) = (self.0 - then.0, self.1 - then.1);
        let ppm = ((passed - raw).0 as f64 * 1e6 / passed.0 as f64) as u32;
        PPM.store(if ppm < LEAST_PPM { 0 } else { ppm }, Relaxed);
    }
}
