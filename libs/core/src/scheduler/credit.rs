//! What jobs have left of their wcets, for later jobs to borrow.
//!
//! Promises and the kernel's budget assume that every job takes its whole wcet. This token bucket
//! holds loans to that: in any interval, jobs take at most their wcets and one bucketful.

use crate::demand::{positive, signed};
use crate::model::Machine;
use crate::time::Nanos;

#[derive(Debug)]
pub(super) struct Credit {
    capacity: Nanos,
    /// A debt beyond this is a loan from slack that nobody was promised, and need not be repaid.
    most_debt: Nanos,
    balance: i64,
}

impl Credit {
    pub fn new(machine: &Machine) -> Self {
        let capacity = machine.margin / 2;
        Self { capacity, most_debt: machine.margin, balance: signed(capacity) }
    }

    pub fn capacity(&self) -> Nanos {
        self.capacity
    }

    #[inline]
    pub fn take(&mut self, length: Nanos) {
        self.balance = (self.balance - signed(length)).max(-signed(self.most_debt));
    }

    /// Returns what it has no room for.
    #[inline]
    pub fn give(&mut self, length: Nanos) -> Nanos {
        let offered = self.balance + signed(length);
        self.balance = offered.min(signed(self.capacity));
        positive(offered - self.balance)
    }

    #[inline]
    pub fn available(&self) -> Nanos {
        positive(self.balance)
    }

    /// What may go to a step that would otherwise be cut off for the kernel's latency.
    pub fn with_overdraft(&self) -> Nanos {
        self.owing_up_to(self.most_debt)
    }

    /// What may be taken if that leaves no more than this `debt`.
    pub fn owing_up_to(&self, debt: Nanos) -> Nanos {
        positive(self.balance + signed(debt.min(self.most_debt)))
    }

    /// Holds it to what a new promise has `allowed` for. If that is the only promise, no debt binds.
    /// Returns what that adds to the time that is available.
    pub fn limit(&mut self, allowed: Nanos, is_alone: bool) -> Nanos {
        let before = self.available();
        self.balance = if is_alone { signed(allowed) } else { self.balance.min(signed(allowed)) };
        self.available() - before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_saves_half_a_margin_at_most_and_a_debt_must_be_repaid_first() {
        let margin = Nanos::micros(400);
        let mut credit = Credit::new(&Machine { margin, ..Machine::default() });
        assert_eq!(credit.give(margin * 10), margin * 10);
        assert_eq!(credit.available(), margin / 2);
        credit.take(margin * 10);
        assert_eq!([credit.available(), credit.with_overdraft()], [Nanos::ZERO; 2]);
        credit.give(margin + margin / 4);
        assert_eq!(credit.available(), margin / 4);
    }
}
