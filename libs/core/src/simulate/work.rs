//! What a simulated core has still to do.

use std::collections::VecDeque;

use crate::plan::{Plan, Reserved};
use crate::scheduler::Turns;
use crate::time::{Instant, Nanos};

/// A job or alarm that has begun.
#[derive(Clone, Copy)]
pub(super) struct Work {
    pub need: Nanos,
    pub done: Nanos,
}

/// A reserved alarm's accepted arrivals.
pub(super) struct Reservation {
    pub turns: Turns,
    /// The first is under way, once its turn has begun.
    pub accepted: VecDeque<Accepted>,
    pub has_begun: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Accepted {
    pub id: u64,
    /// Its index in the result.
    pub index: usize,
    pub begins: Instant,
    pub work: Work,
}

impl Reservation {
    pub fn new(plan: &Plan, reserved: &Reserved) -> Self {
        Self { turns: Turns::new(plan, reserved), accepted: VecDeque::new(), has_begun: false }
    }

    pub fn is_busy(&self) -> bool {
        !self.accepted.is_empty()
    }

    pub fn next_turn(&self) -> Option<Instant> {
        self.accepted.front().filter(|_| !self.has_begun).map(|first| first.begins)
    }
}
