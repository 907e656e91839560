//! Where the alarm at the head of the queue runs, and when that must be looked at again.

use super::Scheduler;
use crate::time::{Instant, Nanos};

/// Where the alarm at the head of the queue belongs, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Placement {
    /// There is no alarm.
    Empty,
    /// Above every task, or else just below the lowest punctual one.
    Top {
        /// The earliest critical time, or the end of the kernel's budget.
        until: Instant,
    },
    /// Below every task, where it has the idle time, until a job ends.
    Bottom {
        /// The set with the least slack.
        behind: usize,
    },
    /// Below every task and not real-time, because the kernel's budget is spent.
    Throttled {
        /// When some of it may come back.
        until: Instant,
    },
}

impl Placement {
    /// When to ask again, if no job or alarm ends first.
    pub fn expiry(self) -> Instant {
        match self {
            Self::Top { until } | Self::Throttled { until } => until,
            Self::Empty | Self::Bottom { .. } => Instant::NEVER,
        }
    }

    /// Whether the alarm is on top.
    #[inline]
    pub fn is_top(self) -> bool {
        matches!(self, Self::Top { .. })
    }

    /// Where the alarm runs.
    #[inline]
    pub fn level(self) -> Level {
        match self {
            Self::Top { .. } => Level::Top,
            Self::Bottom { .. } => Level::Bottom,
            Self::Empty | Self::Throttled { .. } => Level::Ordinary,
        }
    }
}

/// Where work that is not periodic runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Above every task that is not shielded.
    Top,
    /// At a real-time priority below every task.
    Bottom,
    /// Under the ordinary policy, which the kernel's budget does not count.
    Ordinary,
}

impl<T> Scheduler<T> {
    /// Where the alarm at the head of the queue belongs now.
    pub fn placement(&self) -> Placement {
        let Some(head) = self.queue.front() else { return Placement::Empty };
        let ((room, behind), allowed) = (self.table.room(self.now), self.ledger.left());
        let needed = match self.level() {
            Level::Top => Nanos(1),
            // A promotion would hold up a job that alarms must not. It comes when that has ended.
            _ if self.table.shield_gap(self.now).is_zero() => Nanos::MAX,
            _ => self.costs.worth_promoting(self.table.gap(self.now)),
        };
        if allowed <= self.costs.least_loan {
            Placement::Throttled { until: self.ledger.next_refund() }
        } else if head.steals && room >= needed {
            Placement::Top { until: self.on_top_for(self.now, room.min(allowed)) }
        } else {
            Placement::Bottom { behind }
        }
    }

    /// When the alarm will have been on top for `length` from `now`.
    pub(super) fn on_top_for(&self, now: Instant, length: Nanos) -> Instant {
        self.table.beneath_shield(now, length, self.plan.machine().wake_ahead)
    }

    /// When a set that alarms stay below next has a job.
    pub(crate) fn next_shielded_release(&self) -> Instant {
        self.now + self.table.shield_gap(self.now)
    }

    /// How long it is until the spin or release of a job that alarms stay below.
    #[inline]
    pub fn until_shielded_wake(&self) -> Nanos {
        self.table.shield_gap(self.now) - self.plan.machine().wake_ahead
    }

    /// The [`placement`](Self::placement), which the driver undertakes to carry out.
    pub fn place(&mut self) -> Placement {
        let placement = self.placement();
        // An alarm's own budget pays for the first place that it is given.
        if placement.is_top() && self.level() == Level::Bottom {
            self.ledger.charge(self.now, self.costs.promotion);
        }
        // What jobs left while it was throttled was of no use to it.
        if self.level() == Level::Ordinary {
            let left_by_jobs = self.left_by_jobs() + self.costs.excuse();
            if let Some(head) = self.queue.front_mut() {
                head.left_by_jobs = left_by_jobs - head.meter.excused().max(self.costs.excuse());
            }
        }
        self.placed = placement;
        placement
    }

    /// Whether the head of the queue goes on top when there is slack.
    #[inline]
    pub fn is_stealing(&self) -> bool {
        self.queue.front().is_some_and(|head| head.steals)
    }

    /// Where the head of the queue was last placed.
    #[inline]
    pub fn level(&self) -> Level {
        self.placed.level()
    }

    /// When the driver must next place the alarm or the server, if no job or alarm ends first.
    ///
    /// That costs time above every task. A promotion has paid for its end, but nobody has paid for
    /// the rest, so it is done in time that is free, or else when a job ends.
    pub fn next_move(&self) -> Instant {
        let refill = Some(self.requests.ready_at()).filter(|&at| at > self.now);
        let refill = refill.unwrap_or(Instant::NEVER);
        let (paid, unpaid) = match self.placed {
            Placement::Top { until } => (until, refill),
            Placement::Throttled { until } => (Instant::NEVER, refill.min(until)),
            _ => (Instant::NEVER, refill.min(self.bottom_expiry())),
        };
        if unpaid == Instant::NEVER {
            return paid;
        }
        let free = self.table.room(self.now).0.max(self.table.gap(self.now));
        let free = free.min(self.until_shielded_wake() - self.plan.machine().switch());
        let unpaid = unpaid.max(self.now + self.table.reserved_before(self.now, self.now));
        if unpaid <= self.now + free { paid.min(unpaid) } else { paid }
    }

    /// When an alarm that has the idle time may have spent its own budget, or the kernel's.
    pub(crate) fn bottom_expiry(&self) -> Instant {
        match (self.level(), self.front()) {
            (Level::Bottom, None) => {
                self.now.max(self.excused_until) + self.alarm_time_left().min(self.ledger.left())
            }
            _ => Instant::NEVER,
        }
    }
}
