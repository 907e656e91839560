//! What a rejection says would have been accepted, when any of several cores could have taken the alarm.

use super::Admission;
use crate::Nanos;

/// The two figures of a [`Rejection`](super::Rejection). Each may be another core's.
#[derive(Clone, Copy, Debug, Default)]
pub struct CounterOffer {
    /// The largest wcet that would have been accepted.
    pub max_wcet: Option<Nanos>,
    /// The shortest deadline that would have been accepted.
    pub min_deadline: Option<Nanos>,
}

impl CounterOffer {
    /// An acceptance makes none.
    pub fn of(admission: &Admission) -> Self {
        let of_rejection =
            |it: super::Rejection| Self { max_wcet: it.max_wcet, min_deadline: it.min_deadline };
        admission.verdict.err().map(of_rejection).unwrap_or_default()
    }

    /// Gives each figure the better of its own value and this offer's.
    pub fn improve(self, max_wcet: &mut Option<Nanos>, min_deadline: &mut Option<Nanos>) {
        *max_wcet = self.max_wcet.max(*max_wcet);
        *min_deadline = self.min_deadline.into_iter().chain(*min_deadline).min();
    }
}
