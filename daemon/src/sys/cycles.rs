//! The time between short steps, from the CPU's own counter. That takes a tenth of the instructions
//! of the monotonic clock, which the kernel derives from the same counter.

use std::sync::OnceLock;

use rtsched_core::{Instant, Nanos};

use super::{Clock, monotonic};

/// The kernel may slew its clock against the counter, so no longer step is timed by that.
const LONGEST_STEP: Nanos = Nanos::micros(20);
/// So much of a spin goes by the counter: more than a reading of the clock takes.
const END_OF_A_SPIN: Nanos = Nanos::micros(1);
/// The counter's rate is known well enough after this long.
const SHORTEST_BASELINE: Nanos = Nanos::millis(5);

static FIRST: OnceLock<(u64, Nanos)> = OnceLock::new();

/// Call early, so that nobody has to wait for the rate.
pub fn begin_baseline() {
    FIRST.get_or_init(reading);
}

#[derive(Clone, Copy)]
pub struct Cycles {
    /// In nanoseconds a cycle, times 2^32. 0 where there is no counter to trust.
    rate: u64,
    known: (u64, Instant),
}

impl Cycles {
    /// It may sleep for a moment.
    pub fn new() -> Self {
        static RATE: OnceLock<u64> = OnceLock::new();
        let measured = || *RATE.get_or_init(|| measure_rate().unwrap_or(0));
        let rate = if super::calls::has_steady_counter() { measured() } else { 0 };
        Self { rate, known: Default::default() }
    }

    /// The longest step that [`now`](Self::now) is true enough for.
    #[inline]
    pub fn longest(&self) -> Nanos {
        if self.rate == 0 { Nanos::MAX } else { LONGEST_STEP }
    }

    /// Says that it is `now`.
    #[inline]
    pub fn set(&mut self, now: Instant) {
        self.known = (counter(), now);
    }

    #[inline]
    pub fn now(&self, clock: &Clock) -> Instant {
        if self.rate == 0 {
            return clock.now();
        }
        let passed = u128::from(counter().wrapping_sub(self.known.0)) * u128::from(self.rate);
        Instant(self.known.1.0.wrapping_add((passed >> 32) as u64))
    }

    /// Spins to `at`, and overshoots by less than a spin on the clock would. Returns the present.
    #[inline]
    pub fn spin_until(&mut self, clock: &Clock, at: Instant) -> Instant {
        let mut now = clock.spin_until(if self.rate == 0 { at } else { at - END_OF_A_SPIN });
        self.set(now);
        while now < at {
            now = self.now(clock);
        }
        now
    }
}

fn measure_rate() -> Option<u64> {
    let first = *FIRST.get_or_init(reading);
    std::thread::sleep((first.1 + SHORTEST_BASELINE - monotonic()).into());
    let last = reading();
    let cycles = last.0.checked_sub(first.0)?;
    (u128::from((last.1 - first.1).0) << 32).checked_div(cycles.into())?.try_into().ok()
}

/// The counter and the clock at one instant: the closest of a few tries.
fn reading() -> (u64, Nanos) {
    let tries = [(); 5].map(|()| (counter(), monotonic(), counter()));
    let closest = tries.into_iter().min_by_key(|(before, _, after)| after.wrapping_sub(*before));
    closest.map(|(before, time, _)| (before, time)).unwrap_or_default()
}

#[inline]
fn counter() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it only reads a register, as the C library's clock does.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(target_arch = "aarch64")]
    {
        let count;
        // SAFETY: it only reads a register, as the C library's clock does.
        unsafe { std::arch::asm!("isb", "mrs {}, cntvct_el0", out(reg) count, options(nostack)) };
        count
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_keeps_to_the_monotonic_clock() {
        let (clock, mut cycles) = (Clock::default(), Cycles::new());
        let (earliest, latest) = (clock.now(), {
            cycles.set(Instant::START);
            clock.now()
        });
        std::thread::sleep(std::time::Duration::from_millis(50));
        let (before, now, after) = (clock.now(), cycles.now(&clock), clock.now());
        let passed = if cycles.rate == 0 { now - latest } else { now.since_start() };
        assert!((before - latest) * 99 / 100 < passed && passed < (after - earliest) * 101 / 100);
    }
}
