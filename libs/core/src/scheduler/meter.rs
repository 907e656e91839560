//! One job's or alarm's use of its budget.
//!
//! A step uses its budget whenever it is entitled to the core, whether it runs or sleeps. But time
//! in which it does not run may also have gone to the kernel, and no clock tells the two apart. So
//! as much of that time as the kernel may take can be *excused*.

use super::costs::Costs;
use crate::time::{Instant, Nanos};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meter {
    budget: Nanos,
    /// The part of the budget that is the step's own.
    limit: Nanos,
    /// What it may use beyond that at no cost to the credit.
    free: Nanos,
    /// Whether it runs a user's code. Our own neither sleeps nor overruns.
    may_fault: bool,
    /// When its step began.
    began: Option<Instant>,
    /// The CPU time that it has had.
    cpu_time: Nanos,
    /// How long that would have taken beside all the load that the headroom allows.
    ran: Nanos,
    /// How long it has been entitled to the core, or has had it while one above it slept.
    held: Nanos,
    /// The part of that in which one above it slept.
    unearned: Nanos,
    /// What the driver has taken to look at it since it passed its limit, and is not in `held`.
    relooked: Nanos,
    /// Whether it has been entitled to the core since it was last charged.
    is_stale: bool,
    excused: Nanos,
    /// What counts against its budget.
    used: Nanos,
    /// The most that `used` has been when it was last asked.
    reported: Nanos,
    /// What it has had from the credit.
    borrowed: Nanos,
}

impl Meter {
    #[inline]
    pub fn new(budget: Nanos, limit: Nanos, may_fault: bool) -> Self {
        Self { budget, limit, may_fault, ..Self::default() }
    }

    #[inline]
    pub fn with_free(self, free: Nanos) -> Self {
        Self { free, ..self }
    }

    /// Starts afresh at `now`.
    #[inline]
    pub fn begin(&mut self, now: Instant) {
        let fresh = Self::new(self.budget, self.limit, self.may_fault).with_free(self.free);
        *self = Self { began: Some(now), ..fresh };
    }

    /// Takes in the steps that followed this one, with their `budget` and the `limit` in that.
    #[inline]
    pub fn widen(&mut self, budget: Nanos, limit: Nanos) {
        (self.budget, self.limit) = (self.budget + budget, self.limit + limit);
    }

    #[inline]
    pub fn free(&self) -> Nanos {
        self.free
    }

    #[inline]
    pub fn has_begun(&self) -> bool {
        self.began.is_some()
    }

    #[inline]
    pub fn may_fault(&self) -> bool {
        self.may_fault
    }

    #[inline]
    pub fn budget(&self) -> Nanos {
        self.budget
    }

    #[inline]
    pub fn limit(&self) -> Nanos {
        self.limit
    }

    #[inline]
    pub fn held(&self) -> Nanos {
        self.held
    }

    pub fn relooked(&self) -> Nanos {
        self.relooked
    }

    #[inline]
    pub fn unearned(&self) -> Nanos {
        self.unearned
    }

    #[inline]
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    #[inline]
    pub fn ran(&self) -> Nanos {
        self.ran
    }

    #[inline]
    pub fn excused(&self) -> Nanos {
        self.excused
    }

    #[inline]
    pub fn used(&self) -> Nanos {
        self.used
    }

    /// What it will be found to have used, unless more is excused.
    #[inline]
    pub fn progress(&self) -> Nanos {
        if self.may_fault || self.is_stale {
            self.used.max(self.held - self.excused)
        } else {
            self.used
        }
    }

    /// What it has used, with the headroom for all of its CPU time, which is not for it to run in.
    #[inline]
    pub fn spent(&self) -> Nanos {
        self.used.max(self.ran)
    }

    /// The headroom for its CPU time that neither load nor sleep has taken.
    pub fn unused(&self) -> Nanos {
        self.ran - self.used
    }

    /// How long it was entitled to the core and did not run.
    pub fn stalled(&self) -> Nanos {
        self.held - self.cpu_time
    }

    /// The part of that which the headroom does not explain.
    pub fn lost(&self) -> Nanos {
        self.held - self.ran
    }

    #[inline]
    pub fn remaining(&self) -> Nanos {
        self.budget - self.used
    }

    /// Adds a `length` of time for which it was entitled, and that for which the `driver` then had
    /// the core.
    #[inline]
    pub fn hold(&mut self, length: Nanos, driver: Nanos) {
        self.relooked += driver * u64::from(self.held > self.limit);
        (self.held, self.is_stale) = (self.held + length, true);
    }

    /// Adds `cpu_time`, which takes `length` with the headroom. A user's step may yet sleep through
    /// headroom that no load has used, so that stays in its budget until it ends.
    #[inline]
    pub fn charge(&mut self, cpu_time: Nanos, length: Nanos) {
        (self.cpu_time, self.ran) = (self.cpu_time + cpu_time, self.ran + length);
        let unearned = self.cpu_time + self.excused - self.held;
        (self.held, self.unearned) = (self.held + unearned, self.unearned + unearned);
        self.is_stale = false;
        self.used = self.used.max(if self.may_fault { self.cpu_time } else { self.ran });
    }

    /// Counts all the time that it was entitled to and that has not been excused, and says whether
    /// any of that is news.
    #[inline]
    pub fn count_held(&mut self) -> bool {
        let is_news = self.may_fault && self.held - self.excused > self.used;
        if is_news {
            self.used = self.held - self.excused;
        }
        is_news
    }

    /// The load from above that fell due while the step was preempted, and may all have hit it.
    pub fn deferred_load(&self, now: Instant, costs: &Costs) -> Nanos {
        costs.headroom.of(self.began.map_or(Nanos::ZERO, |began| now - began) - self.held)
    }

    /// The most that it can have lost by `now` through no fault of its own.
    pub fn excusable(&self, now: Instant, costs: &Costs) -> Nanos {
        costs.excuse() + self.deferred_load(now, costs)
    }

    /// Excuses up to `most` of the time in which it did not run, until `allowed` is excused in all.
    pub fn excuse(&mut self, allowed: Nanos, most: Nanos) {
        let length = (self.used - self.ran).min(allowed - self.excused).min(most);
        (self.excused, self.used) = (self.excused + length, self.used - length);
    }

    /// What it has newly been excused, or used beyond its own time and the `free` time after that.
    #[inline]
    pub fn newly_borrowed(&mut self, free: Nanos) -> Nanos {
        let news = self.excused + (self.spent() - self.limit - free) - self.borrowed;
        self.borrowed += news;
        news
    }

    /// What it has newly spent beyond the first `free`.
    #[inline]
    pub fn report(&mut self, free: Nanos) -> Nanos {
        let news = self.spent() - self.reported.max(free);
        self.reported = self.reported.max(self.spent());
        news
    }
}
