//! The monotonic clock, counted from the first release, and CPU-time clocks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};
use nix::unistd::Pid;
use rtsched_core::{Instant, Nanos};

#[inline]
fn read(clock: ClockId) -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes the time there, or nothing.
    unsafe { libc::clock_gettime(clock.as_raw(), &raw mut time) };
    Nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// `CLOCK_MONOTONIC`, which steps of the wall clock do not move.
#[inline]
pub fn monotonic() -> Nanos {
    read(ClockId::CLOCK_MONOTONIC)
}

/// Turns the monotonic clock into [`Instant`]s and back.
#[derive(Debug, Default)]
pub struct Clock {
    epoch: AtomicU64,
}

impl Clock {
    /// Fixes the first release, before any real-time thread reads the clock.
    pub fn start_at(&self, epoch: Nanos) {
        self.epoch.store(epoch.0, Relaxed);
    }

    #[inline]
    pub fn epoch(&self) -> Nanos {
        Nanos(self.epoch.load(Relaxed))
    }

    /// The present, or the first release if that is still to come.
    #[inline]
    pub fn now(&self) -> Instant {
        Instant((monotonic() - self.epoch()).0)
    }

    pub(super) fn timespec(&self, at: Instant, early: Nanos) -> TimeSpec {
        TimeSpec::from_duration((self.epoch() + at.since_start() - early).into())
    }

    /// Sleeps to `at`. The timer is absolute, so lateness never adds up.
    pub fn sleep_until(&self, at: Instant) {
        self.sleep_until_before(at, Nanos::ZERO);
    }

    /// Sleeps to `early` before `at`, even if that is before the first release.
    #[inline]
    pub fn sleep_until_before(&self, at: Instant, early: Nanos) {
        let (flags, wake) = (ClockNanosleepFlags::TIMER_ABSTIME, self.timespec(at, early));
        while let Err(error) = clock_nanosleep(ClockId::CLOCK_MONOTONIC, flags, &wake) {
            assert_eq!(error, Errno::EINTR, "clock_nanosleep failed");
        }
    }

    /// [`now`](Self::now), and how long it is until the first release.
    #[inline]
    pub fn now_or_early(&self) -> (Instant, Nanos) {
        let now = monotonic();
        (Instant((now - self.epoch()).0), self.epoch() - now)
    }

    /// How long it is until `at`, even before the first release.
    pub fn until(&self, at: Instant) -> Nanos {
        self.epoch() + at.since_start() - monotonic()
    }

    /// Spins to `at`, if that is still to come. Returns the present.
    #[inline]
    pub fn spin_until(&self, at: Instant) -> Instant {
        // No pause instruction: a hypervisor takes a run of them as its cue to deschedule the core.
        loop {
            if let Some(now) = monotonic().0.checked_sub(self.epoch().0).filter(|&now| now >= at.0)
            {
                return Instant(now);
            }
        }
    }
}

/// The CPU time of a thread or process.
#[derive(Clone, Copy, Debug)]
pub struct CpuClock(ClockId);

impl CpuClock {
    /// The calling thread's clock, which its siblings can read too.
    pub fn of_this_thread() -> Self {
        let mut id = 0;
        // SAFETY: the calling thread is alive, and `id` is a valid place for the result.
        let error = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut id) };
        assert_eq!(error, 0, "a live thread has a CPU clock");
        Self(ClockId::from_raw(id))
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
