//! A thread's own CPU time, with few system calls.
//!
//! While the thread keeps the core, its CPU clock goes as the monotonic clock does. So it is read
//! only after a switch.

use rtsched_core::{Instant, Nanos};

use crate::sys::calls::Switches;
use crate::sys::{Clock, CpuClock};

pub struct CpuTime<'a> {
    clock: &'a Clock,
    own: CpuClock,
    switches: Switches,
    /// What a reading takes.
    reading: Nanos,
    /// An instant at which the CPU clock was known, and how far that was ahead of the monotonic one.
    known_at: Instant,
    lead: u64,
    /// How much of the CPU time since then may have gone to interrupts before that instant.
    doubt: Nanos,
    /// The CPU clock as the thread last went to sleep, until it has been read again.
    slept_at: Option<Nanos>,
    /// The CPU time of the last sleep and wake-up, if nothing has come between that and the next.
    sleep_cost: Option<Nanos>,
    /// Whether each of its steps has a process that times itself. A sleep is then taken to cost nothing,
    /// which saves a reading before each step.
    is_rough: bool,
}

impl<'a> CpuTime<'a> {
    /// For the calling thread. It takes a moment.
    pub fn new(clock: &'a Clock, is_rough: bool) -> Self {
        let (own, switches) = (CpuClock::of_this_thread(), Switches::of_this_thread());
        let [first, second, third] = [(); 3].map(|()| own.read());
        let (reading, known_at) = ((second - first).min(third - second), Instant::START);
        Self {
            clock,
            own,
            switches,
            reading,
            known_at,
            lead: third.0,
            doubt: Nanos::ZERO,
            slept_at: None,
            sleep_cost: None,
            is_rough,
        }
    }

    /// The CPU clock at `now`, if there has been no switch.
    #[inline]
    pub fn at(&self, now: Instant) -> Nanos {
        Nanos(now.0.wrapping_add(self.lead))
    }

    /// Whether there may have been one, in a `length` of time that has just passed.
    #[inline]
    pub fn has_switched(&self, length: Nanos) -> bool {
        self.switches.any(length)
    }

    /// Has the next look find one.
    pub fn note_switch(&self) {
        self.switches.note();
    }

    /// For less than this, the `length` makes no difference to [`has_switched`](Self::has_switched).
    #[inline]
    pub fn brief(&self) -> Nanos {
        self.switches.moment
    }

    /// Reads the CPU clock at about `now`, and returns the instant after that.
    pub fn read(&mut self, now: Instant) -> Instant {
        self.switches.forget();
        let (cpu_time, (after, early)) = (self.own.read(), self.clock.now_or_early());
        self.know(after, cpu_time + early, after - now - self.reading * 2);
        (self.slept_at, self.sleep_cost) = (None, None);
        after
    }

    /// The CPU time of a step that may have lost the core, and how much of that is in doubt. It
    /// `began` with this on the CPU clock, and took from `start` to `end`.
    pub fn of_step(&mut self, began: Nanos, start: Instant, end: Instant) -> (Nanos, Nanos) {
        // A sleep that cost more than the last can hide all of a short preemption from the clocks.
        let (doubt, was_preempted) = (self.doubt, self.has_switched(end - start));
        let after = self.read(end);
        let cpu_time = (self.at(after) - began - self.reading).min(end - start);
        (cpu_time, if was_preempted { doubt + self.doubt } else { Nanos::ZERO })
    }

    /// Returns the present, with the CPU clock read if the thread may have lost the core since `then`.
    pub fn settle(&mut self, then: Instant) -> Instant {
        let now = self.clock.now();
        if self.has_switched(now - then) { self.read(now) } else { now }
    }

    /// Call before a wait for another thread, which [`wake`](Self::wake) must follow.
    #[inline]
    pub fn prepare_to_wait(&mut self) {
        self.slept_at = self.is_rough.then(|| self.at(self.clock.now()));
        self.sleep_cost = self.is_rough.then_some(Nanos::ZERO);
    }

    /// The same before a sleep for a release, after which there is no time for a reading.
    pub fn prepare_to_sleep(&mut self) {
        if self.is_rough {
            return self.prepare_to_wait();
        }
        let (cpu_time, now) = (self.own.read(), self.clock.now());
        let awake = now - self.known_at;
        let slept_at = self.slept_at.replace(cpu_time).filter(|_| !self.has_switched(awake));
        self.sleep_cost = slept_at.map(|before| cpu_time - before - awake);
    }

    /// Takes the sleep that has ended `late`, at `now`, to have cost what the last did. A thread that
    /// was preempted last time is likely to be again, and so reads its clock. Returns the present.
    #[inline]
    pub fn wake(&mut self, now: Instant, late: Nanos) -> Instant {
        let (Some(slept_at), Some(cost)) = (self.slept_at, self.sleep_cost) else {
            let slept_at = self.slept_at;
            let now = self.read(now);
            self.slept_at = slept_at;
            return now;
        };
        self.switches.forget();
        self.know(now, slept_at + cost, late - cost * 2);
        now
    }

    #[inline]
    fn know(&mut self, at: Instant, cpu_time: Nanos, doubt: Nanos) {
        (self.known_at, self.lead, self.doubt) = (at, cpu_time.0.wrapping_sub(at.0), doubt);
    }
}
