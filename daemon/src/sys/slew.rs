//! How far the time base has been shifted. It moves toward its target at a fixed rate, and so never jumps.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicUsize, fence};

use rtsched_core::{Nanos, Share};

use super::{PiMutex, monotonic};

/// A longer shift is cut to this.
const LONGEST_SHIFT: i64 = 1_000_000_000;

/// A reader never waits: a writer fills the course that is not in use, and then turns to it.
pub(super) struct Slew {
    pub rate: Share,
    courses: [Course; 2],
    version: AtomicUsize,
    writer: PiMutex<()>,
}

#[derive(Default)]
struct Course {
    target: AtomicI64,
    /// The monotonic clock when that is reached, negated if it is reached from above.
    end: AtomicI64,
}

impl Slew {
    pub fn new(rate: Share) -> Self {
        Self { rate, courses: Default::default(), version: 0.into(), writer: PiMutex::new(()) }
    }

    /// The shift when the monotonic clock is `now`.
    #[inline(never)]
    pub fn offset(&self, now: Nanos) -> i64 {
        loop {
            let version = self.version.load(Acquire);
            let course = &self.courses[version % 2];
            let (target, end) = (course.target.load(Relaxed), course.end.load(Relaxed));
            fence(Acquire);
            if self.version.load(Relaxed) == version {
                return target
                    - end.signum() * self.rate.of(Nanos(end.unsigned_abs()) - now).0 as i64;
            }
        }
    }

    pub fn shift(&self, by: i64) {
        self.writer.with(|()| self.shift_at(monotonic(), by));
    }

    fn shift_at(&self, now: Nanos, by: i64) {
        let (by, version) =
            (by.clamp(-LONGEST_SHIFT, LONGEST_SHIFT), self.version.load(Relaxed) + 1);
        let end = now + self.rate.stretch(Nanos(by.unsigned_abs()));
        let (target, course) = (self.offset(now) + by, &self.courses[version % 2]);
        fence(Release);
        course.target.store(target, Relaxed);
        course.end.store(end.0 as i64 * by.signum(), Relaxed);
        self.version.store(version, Release);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_shift_is_reached_at_the_rate_and_takes_the_place_of_the_last() {
        let (slew, ms) = (Slew::new(Share::ppm(1_000)), Nanos::millis);
        slew.shift_at(ms(10), 5_000);
        assert_eq!([10, 12, 15, 99].map(|at| slew.offset(ms(at))), [0, 2_000, 5_000, 5_000]);
        slew.shift_at(ms(12), -3_000);
        assert_eq!([12, 13, 15, 99].map(|at| slew.offset(ms(at))), [2_000, 1_000, -1_000, -1_000]);
    }

    #[test]
    fn no_run_of_shifts_moves_it_faster_than_the_rate() {
        let mut random = StdRng::seed_from_u64(1);
        for rate in [1, 137, 1_000, 10_000].map(Share::ppm) {
            let (slew, mut now) = (Slew::new(rate), Nanos::secs(1));
            for _ in 0..10_000 {
                let (before, length) = (slew.offset(now), Nanos(random.random_range(0..5_000_000)));
                slew.shift_at(now, random.random::<i64>() >> random.random_range(0..64));
                assert_eq!(slew.offset(now), before);
                now += length;
                assert!(slew.offset(now).abs_diff(before) <= rate.of(length).0 + 1);
            }
        }
    }
}
