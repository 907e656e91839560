//! The time that clients' requests take.
//!
//! A request is served above the tasks only out of true slack, and otherwise in idle time. Either
//! way it delays the alarms, so a token bucket holds it to what promises allow for: a rate that is
//! part of the headroom, a part of what jobs leave of their wcets, and a burst.

use super::{Level, Scheduler};
use crate::demand::positive;
use crate::model::Machine;
use crate::time::{Instant, Nanos, Share};

/// How many requests the bucket holds.
const BURST: u64 = 4;

/// A token bucket of CPU time.
#[derive(Debug)]
pub(super) struct Bucket {
    rate: Share,
    capacity: Nanos,
    /// How long the rate takes to fill it.
    filling: Nanos,
    full_at: Instant,
    /// What that would be if it had not been drained.
    undrained: Instant,
}

impl Bucket {
    /// It fills at a quarter of the headroom.
    pub fn new(machine: &Machine) -> Self {
        let rate = Share::ppm((machine.headroom.of(Nanos(1_000_000)).0 as u32 / 4).max(100));
        let (capacity, start) = (machine.request() * BURST, Instant::START);
        Self { rate, capacity, filling: rate.stretch(capacity), full_at: start, undrained: start }
    }

    pub fn capacity(&self) -> Nanos {
        self.capacity
    }

    /// Leaves it no more than `kept`, for a promise that has no room for a whole burst.
    pub fn drain_to(&mut self, kept: Nanos, now: Instant) {
        self.full_at = self.full_at.max(now + self.rate.stretch(self.capacity - kept));
    }

    /// Gives that back, once no promise is left.
    pub fn restore(&mut self) {
        self.full_at = self.undrained;
    }

    #[inline]
    pub fn give(&mut self, now: Instant, length: Nanos) {
        if self.full_at > now {
            let sooner = self.rate.stretch(length);
            (self.full_at, self.undrained) = (self.full_at - sooner, self.undrained - sooner);
        }
    }

    /// What would fill it for all but one request.
    pub fn lacking(&self, now: Instant) -> Nanos {
        self.rate.of(self.full_at - (now + self.filling / BURST))
    }

    /// When it holds enough for a request.
    pub fn ready_at(&self) -> Instant {
        self.full_at - self.filling * (BURST - 1) / BURST
    }
}

impl<T> Scheduler<T> {
    /// Adds CPU time that requests have used at a real-time priority.
    pub fn charge_requests(&mut self, cpu_time: Nanos) {
        self.take_for_requests(cpu_time);
        // The driver must now lower the server and raise it again, in time that alarms count on.
        if self.now < self.requests.ready_at() && !self.queue.is_empty() {
            self.take_for_requests(self.plan.machine().job_overhead);
        }
    }

    fn take_for_requests(&mut self, cpu_time: Nanos) {
        let bucket = &mut self.requests;
        for full_at in [&mut bucket.full_at, &mut bucket.undrained] {
            *full_at = self.now.max(*full_at) + bucket.rate.stretch(cpu_time);
        }
    }

    /// For a new promise of this `budget` that allows for a burst. If it is the only one, requests
    /// can have that at the cost of the kernel's budget alone.
    pub(super) fn renew_burst(&mut self, budget: Nanos) {
        let lacking = self.requests.lacking(self.now);
        let needed = (budget + self.requests.capacity.max(lacking)) * 2;
        if self.queue.is_empty() && self.ledger.left() > needed {
            self.requests.give(self.now, lacking);
            self.ledger.charge(self.now, lacking);
        }
    }

    /// When requests will again have their whole burst, or sooner if jobs end early.
    #[inline]
    pub fn requests_refilled_at(&self) -> Instant {
        self.requests.full_at
    }

    /// Whether more than one request's worth of the burst is spent.
    pub fn requests_run_short(&self, now: Instant) -> bool {
        self.requests.full_at > now + self.requests.filling / BURST
    }

    /// Where the next request is to be served.
    pub fn request_level(&self) -> Level {
        if self.now < self.requests.ready_at() {
            return Level::Ordinary;
        }
        let slack = positive(self.table.slack_from(self.plan.shielded(), self.now));
        if slack >= self.costs.floor { self.best_request_level() } else { Level::Bottom }
    }

    /// Whether every job and reserved alarm has the slack to wait for a whole request that is served from `now`.
    pub fn has_time_for_a_request(&self, now: Instant) -> bool {
        let needed = self.plan.machine().request() + self.costs.tolerance * 2;
        positive(self.table.slack_from(0, now)) >= needed
            && self.plan.reserved().iter().all(|each| each.slack() >= needed)
    }

    /// The latest that a server below the tasks should take the lock in the idle time that begins
    /// now: soon enough to be done by its end, or else in its first half.
    #[inline]
    pub fn last_call(&self) -> Instant {
        self.last_call_in(self.table.gap(self.now) - self.plan.machine().wake_ahead)
    }

    /// The same for a server on top, which is still below the shielded sets.
    #[inline]
    pub fn last_call_on_top(&self) -> Instant {
        if self.plan.shielded() == 0 {
            Instant::NEVER
        } else {
            self.last_call_in(self.until_shielded_wake())
        }
    }

    #[inline]
    fn last_call_in(&self, gap: Nanos) -> Instant {
        match gap {
            Nanos::ZERO => Instant::START,
            _ => self.now + (gap - self.plan.machine().request() / 2).max(gap / 2),
        }
    }

    /// Where requests are served when nothing has taken any slack.
    #[inline]
    pub fn best_request_level(&self) -> Level {
        if self.costs.serves_requests_on_top { Level::Top } else { Level::Bottom }
    }
}
