//! What an alarm asks for, and what it is told.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::time::{Instant, Nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ask {
    pub wcet: Nanos,
    /// How soon after arrival it must finish.
    pub deadline: Option<Nanos>,
}

/// An answer that binds nobody yet.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Quote {
    /// Its promise has no id.
    pub admission: Admission,
    pub(super) wcet: Nanos,
    /// Whether the alarm would go on top whenever there is slack.
    pub(super) steals: bool,
    /// What it allows for in the bucket.
    pub(super) tokens: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Admission {
    /// The residual time before this alarm.
    pub residual: Nanos,
    pub verdict: Result<Promise, Rejection>,
}

impl Admission {
    /// The least is the best: the earliest finish, or else the rejection that came nearest.
    pub fn rank(&self) -> impl Ord + Copy + use<> {
        self.verdict.map(|promise| promise.finish_by).map_err(|Rejection { offer, .. }| {
            (Reverse(offer.max_wcet), offer.min_deadline.unwrap_or(Nanos::MAX))
        })
    }

    pub fn offer(&self) -> CounterOffer {
        self.verdict.err().map(|rejection| rejection.offer).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promise {
    /// The alarm's number, from 1.
    pub id: u64,
    pub finish_by: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub reason: Reason,
    pub offer: CounterOffer,
}

impl From<Reason> for Rejection {
    fn from(reason: Reason) -> Self {
        Self { reason, offer: CounterOffer::default() }
    }
}

/// What would have been accepted. With several cores, each figure may be another core's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CounterOffer {
    /// The longest wcet that was sure to be accepted, with the same deadline.
    pub max_wcet: Option<Nanos>,
    /// The shortest deadline that would have been, with the same wcet.
    pub min_deadline: Option<Nanos>,
}

impl CounterOffer {
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        let min_deadline = self.min_deadline.into_iter().chain(other.min_deadline).min();
        Self { max_wcet: self.max_wcet.max(other.max_wcet), min_deadline }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// It has no deadline, and needs more than is left of this hyperperiod.
    ResidualTime,
    Deadline,
    /// It would have to wait too long for the kernel's real-time budget.
    KernelBudget,
    QueueFull,
    /// Its handler is stuck in an earlier alarm, or its process is being restarted.
    HandlerUnavailable,
    /// It is reserved, and came so soon after the last that its turn would be too late.
    TooSoon,
    /// A reason from a later release.
    #[serde(other)]
    Other,
}
