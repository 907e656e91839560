//! Reserved alarms: when their arrivals have their turns, and those turns in the account.

use super::budget::Budget;
use super::{CounterOffer, Holder, Reason, Rejection, Scheduler};
use crate::plan::{Plan, Reserved};
use crate::time::{Instant, Nanos};

/// The earliest that an alarm can have been sent, and when it is seen.
type Arrival = (Instant, Instant);

/// Gives out one reserved alarm's turns.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turns {
    interval: Nanos,
    deadline: Nanos,
    response: Nanos,
    /// From the start of a turn to the end of its step, if nothing comes between.
    pub length: Nanos,
    /// The latency that a promise allows for, and the least that it must.
    latency: Nanos,
    tolerance: Nanos,
    /// The earliest turn that has not been given.
    pub next: Instant,
    /// When a sender that keeps its distance could next have sent one.
    pub in_order_from: Instant,
}

impl Turns {
    pub fn new(plan: &Plan, terms: &Reserved) -> Self {
        let &Reserved { interval, deadline, response, length, .. } = terms;
        Self {
            interval,
            deadline,
            response: response.unwrap_or(deadline),
            length,
            latency: plan.machine().margin / 2,
            tolerance: plan.latency_tolerance(),
            ..Self::default()
        }
    }

    /// An arrival that may have kept its distance is always accepted, and any other if its turn is in time.
    pub fn judge(&self, (since, now): Arrival, deadline: Option<Nanos>) -> Result<(), Rejection> {
        let needed = self.needed(now);
        let reason = match deadline.unwrap_or(self.deadline) {
            deadline if deadline >= needed => return Ok(()),
            deadline if deadline < self.response => Reason::Deadline,
            _ if self.in_order_from.max(since) <= now => return Ok(()),
            _ => Reason::TooSoon,
        };
        let offer = CounterOffer { max_wcet: None, min_deadline: Some(needed) };
        Err(Rejection { reason, offer })
    }

    /// Gives that arrival the next turn. Returns when its step may begin, and is promised to have ended.
    pub fn give(&mut self, (since, now): Arrival, deadline: Option<Nanos>) -> (Instant, Instant) {
        let (begins, deadline) = (self.next.max(now), deadline.unwrap_or(self.deadline));
        let due = if self.needed(now) <= deadline { now } else { begins } + deadline;
        self.next = begins + self.interval;
        self.in_order_from = self.in_order_from.max(since) + self.interval;
        (begins, due.min(begins + self.response + self.latency))
    }

    /// The shortest deadline that it could have `now`. With no wait, `check` has allowed for latency.
    fn needed(&self, now: Instant) -> Nanos {
        let wait = self.next - now;
        if wait.is_zero() { self.response } else { wait + self.response + self.tolerance }
    }

    /// A turn has been held up, and begins only `at` this instant. Returns when the next may.
    pub fn put_off(&mut self, at: Instant) -> Instant {
        self.next = self.next.max(at + self.interval);
        at + self.interval
    }
}

/// Each of these takes a reserved alarm by its place in [`Plan::reserved`].
impl Scheduler {
    pub fn begin_turn(&mut self, place: usize, at: Instant) {
        let Reserved { interval, own, budget: charge, .. } = self.plan.reserved()[place];
        self.fill(Holder::Turn(place), at, self.as_driven(Budget::new(own, charge, true)));
        let row = &mut self.table.sporadic[place];
        (row.next, row.pending, self.table.settled_at) = (at + interval, charge, None);
    }

    pub fn end_turn(&mut self, place: usize) {
        self.set_charge(Holder::Turn(place), Nanos::ZERO);
        self.fill(Holder::Turn(place), Instant::NEVER, Budget::default());
        if !matches!(self.entitled(), Some(Holder::Turn(_))) {
            self.given_to_turns = Nanos::ZERO;
        }
    }
}
