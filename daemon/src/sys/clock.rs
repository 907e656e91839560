//! The monotonic clock, counted from the first release, and CPU-time clocks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::time::ClockId;
use nix::unistd::Pid;
use rtsched_core::{Instant, Nanos, Share};

use super::calls::{self, read_clock as read};
use super::ntp;
use super::slew::Slew;

/// `CLOCK_MONOTONIC`, which steps of the wall clock do not move.
#[inline]
pub fn monotonic() -> Nanos {
    read(ClockId::CLOCK_MONOTONIC)
}

/// A timer that the time base can move by no more than this is set once.
const CLOSE_ENOUGH: Nanos = Nanos::micros(10);

/// One core's view of the time base, which turns the monotonic clock into [`Instant`]s and back.
#[derive(Default)]
pub struct Clock {
    first_epoch: AtomicU64,
    slew: Option<Arc<Slew>>,
    core: usize,
}

impl Clock {
    /// One for each of so many `cores`. Any of them can shift all, by up to this share of the time.
    pub fn for_cores(cores: usize, slew: Share) -> impl Iterator<Item = Self> {
        let slew = (slew > Share::NONE).then(|| Arc::new(Slew::new(slew, cores)));
        (0..cores).map(move |core| Self { slew: slew.clone(), core, ..Self::default() })
    }

    /// Fixes the first release, before any real-time thread reads the clock.
    pub fn start_at(&self, epoch: Nanos) {
        self.first_epoch.store(epoch.0, Relaxed);
    }

    /// The monotonic clock at the first release.
    #[inline]
    pub fn first_epoch(&self) -> Nanos {
        Nanos(self.first_epoch.load(Relaxed))
    }

    /// The same instant, in nanoseconds since 1970.
    pub fn first_epoch_of_day(&self) -> Nanos {
        read(ClockId::CLOCK_REALTIME) + self.first_epoch() - monotonic()
    }

    /// The first epoch, with all that the time base has been shifted by.
    #[inline]
    pub fn epoch(&self) -> Nanos {
        if self.can_shift() { self.read().1 } else { self.first_epoch() }
    }

    #[inline]
    pub fn can_shift(&self) -> bool {
        self.slew.is_some()
    }

    /// Has all instants come `by` so many nanoseconds later, in place of what is left of the last shift.
    /// Says whether anything was.
    pub fn shift(&self, by: i64) -> bool {
        self.slew.as_ref().is_some_and(|slew| slew.shift(self.core, by, monotonic))
    }

    /// The instant at which the monotonic clock reads `time`, as the time base now stands.
    pub fn instant(&self, time: Nanos) -> Instant {
        Instant::START + (time - self.epoch())
    }

    /// The monotonic clock and the epoch.
    #[inline]
    fn read(&self) -> (Nanos, Nanos) {
        let (now, first) = (monotonic(), self.first_epoch());
        let shifted = |slew: &Slew| Nanos(first.0.wrapping_add_signed(slew.offset(now)));
        (now, self.slew.as_deref().map_or(first, shifted))
    }

    /// The present, or the first release if that is still to come.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now_or_early().0
    }

    /// An instant after every release so far.
    pub fn soonest(&self) -> Instant {
        self.now() + Nanos(1)
    }

    /// Has `block` wait for `early` before `at`, until that has come or it returns `false`.
    ///
    /// A timer is never late for the fastest rate of the time base, or for [NTP](ntp). It is then set
    /// again, or the last moments are spun.
    #[inline]
    pub(super) fn wait(&self, at: Instant, early: Nanos, mut block: impl FnMut(Nanos) -> bool) {
        let rates = [ntp::haste(), self.slew.as_deref().map_or(Share::NONE, |slew| slew.rate)];
        if rates == [Share::NONE; 2] || at == Instant::NEVER {
            block(self.first_epoch() + at.since_start() - early);
            return;
        }
        loop {
            let (now, epoch) = self.read();
            let end = epoch + at.since_start() - early;
            let doubt: Nanos = rates.iter().map(|rate| rate.of(end - now)).sum();
            let is_last = doubt <= CLOSE_ENOUGH;
            if !block(if is_last { end } else { end - doubt }) {
                return;
            }
            if is_last {
                while self.until(at) > early {}
                return;
            }
        }
    }

    /// Sleeps to `at`. The timer is absolute, so lateness never adds up.
    pub fn sleep_until(&self, at: Instant) {
        self.sleep_until_before(at, Nanos::ZERO);
    }

    /// Sleeps to `early` before `at`, even if that is before the first release.
    #[inline]
    pub fn sleep_until_before(&self, at: Instant, early: Nanos) {
        self.wait(at, early, |wake| {
            calls::sleep_until(wake);
            true
        });
    }

    /// [`now`](Self::now), and how long it is until the first release.
    #[inline]
    pub fn now_or_early(&self) -> (Instant, Nanos) {
        let (now, epoch) = self.read();
        (Instant((now - epoch).0), epoch - now)
    }

    /// How long it is until `at`, even before the first release.
    pub fn until(&self, at: Instant) -> Nanos {
        let (now, epoch) = self.read();
        epoch + at.since_start() - now
    }

    /// Spins to `at`, if that is still to come. Returns the present.
    #[inline]
    pub fn spin_until(&self, at: Instant) -> Instant {
        loop {
            let (now, epoch) = self.read();
            if let Some(now) = now.0.checked_sub(epoch.0).filter(|&now| now >= at.0) {
                return Instant(now);
            }
            calls::spin(epoch + at.since_start() - now);
        }
    }
}

/// The CPU time of a thread or process.
#[derive(Clone, Copy, Debug)]
pub struct CpuClock(pub ClockId);

impl CpuClock {
    /// The calling thread's clock, which its siblings can read too.
    pub fn of_this_thread() -> Self {
        Self(calls::own_clock())
    }

    /// The clock of a whole process: its threads' own clocks cannot be read from outside.
    pub fn of_process(pid: Pid) -> nix::Result<Self> {
        ClockId::pid_cpu_clock_id(pid).map(Self)
    }

    /// Zero once the owner is gone.
    pub fn read(self) -> Nanos {
        read(self.0)
    }
}
