//! How far the time base has been shifted. It moves toward its target at a fixed rate, and so never jumps.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicUsize, fence};

use rtsched_core::{Nanos, Share};

use super::PiMutex;

/// A longer shift is cut to this.
const LONGEST_SHIFT: i64 = 1_000_000_000;
/// The low bits of a version, which say where its course is.
const PLACES: usize = 1 << 8;

/// No reader waits, and no core waits for another: each fills the one of its two courses that is not
/// in use, and then turns all to it.
pub(super) struct Slew {
    pub rate: Share,
    courses: Box<[Course]>,
    version: AtomicUsize,
    /// One for the threads of each core.
    writers: Box<[PiMutex<()>]>,
}

#[derive(Default)]
struct Course {
    target: AtomicI64,
    /// The monotonic clock when that is reached, negated if it is reached from above.
    end: AtomicI64,
}

impl Slew {
    pub fn new(rate: Share, cores: usize) -> Self {
        assert!(cores * 2 <= PLACES);
        Self {
            rate,
            courses: (0..cores * 2).map(|_| Course::default()).collect(),
            version: 0.into(),
            writers: (0..cores).map(|_| PiMutex::new(())).collect(),
        }
    }

    /// The shift when the monotonic clock is `now`.
    #[inline(never)]
    pub fn offset(&self, now: Nanos) -> i64 {
        loop {
            let version = self.version.load(Acquire);
            let course = &self.courses[version % PLACES];
            let (target, end) = (course.target.load(Relaxed), course.end.load(Relaxed));
            fence(Acquire);
            if self.version.load(Relaxed) == version {
                return target
                    - end.signum() * self.rate.of(Nanos(end.unsigned_abs()) - now).0 as i64;
            }
        }
    }

    /// `now` reads the monotonic clock. Says whether the last shift had yet to be reached.
    pub fn shift(&self, core: usize, by: i64, now: impl FnOnce() -> Nanos) -> bool {
        self.writers[core].with(|()| self.shift_at(core, by, now))
    }

    fn shift_at(&self, core: usize, by: i64, now: impl FnOnce() -> Nanos) -> bool {
        let (by, last) = (by.clamp(-LONGEST_SHIFT, LONGEST_SHIFT), self.version.load(Acquire));
        let (place, now) = (core * 2 + usize::from(last % PLACES == core * 2), now());
        let end = now + self.rate.stretch(Nanos(by.unsigned_abs()));
        let (target, course) = (self.offset(now) + by, &self.courses[place]);
        let is_early = now.0 < self.courses[last % PLACES].end.load(Relaxed).unsigned_abs();
        fence(Release);
        course.target.store(target, Relaxed);
        course.end.store(end.0 as i64 * by.signum(), Relaxed);
        // If another core has shifted meanwhile, its shift has taken the place of this one.
        let next = (last - last % PLACES).wrapping_add(PLACES + place);
        let _ = self.version.compare_exchange(last, next, AcqRel, Relaxed);
        is_early
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_shift_is_reached_at_the_rate_and_takes_the_place_of_the_last() {
        let (slew, ms) = (Slew::new(Share::ppm(1_000), 1), Nanos::millis);
        slew.shift_at(0, 5_000, || ms(10));
        assert_eq!([10, 12, 15, 99].map(|at| slew.offset(ms(at))), [0, 2_000, 5_000, 5_000]);
        slew.shift_at(0, -3_000, || ms(12));
        assert_eq!([12, 13, 15, 99].map(|at| slew.offset(ms(at))), [2_000, 1_000, -1_000, -1_000]);
    }

    #[test]
    fn a_core_that_stalls_in_a_shift_neither_holds_up_another_nor_undoes_its_shift() {
        let (slew, ms) = (Slew::new(Share::ppm(1_000), 2), Nanos::millis);
        slew.shift_at(0, -9_000, || {
            [20, 30].into_iter().for_each(|at| _ = slew.shift_at(1, 5_000, || ms(at)));
            ms(10)
        });
        assert_eq!([30, 32, 99].map(|at| slew.offset(ms(at))), [5_000, 7_000, 10_000]);
    }

    #[test]
    fn no_run_of_shifts_moves_it_faster_than_the_rate() {
        let mut random = StdRng::seed_from_u64(1);
        for rate in [1, 137, 1_000, 10_000].map(Share::ppm) {
            let (slew, mut now) = (Slew::new(rate, 3), Nanos::secs(1));
            for _ in 0..10_000 {
                let (before, length) = (slew.offset(now), Nanos(random.random_range(0..5_000_000)));
                let by = random.random::<i64>() >> random.random_range(0..64);
                slew.shift_at(random.random_range(0..3), by, || now);
                assert_eq!(slew.offset(now), before);
                now += length;
                assert!(slew.offset(now).abs_diff(before) <= rate.of(length).0 + 1);
            }
        }
    }
}
