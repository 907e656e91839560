//! What all but the jobs and turns has taken of the kernel's real-time budget, over a sliding window.

use crate::demand::{positive, signed};
use crate::plan::KERNEL_WINDOW;
use crate::time::{Instant, Nanos};

const SLOTS_A_WINDOW: u64 = 64;
const SLOT: Nanos = Nanos(KERNEL_WINDOW.0 / SLOTS_A_WINDOW);
/// One more than a window, so that a charge outlives every window that could contain it.
const SLOTS: u64 = SLOTS_A_WINDOW + 1;

/// The longest that a charge stays in the ledger.
pub(super) const MEMORY: Nanos = Nanos(SLOT.0 * SLOTS);

#[derive(Debug, Default)]
pub(super) struct Ledger {
    pub allowance: Option<Nanos>,
    spent: Nanos,
    slots: Vec<Nanos>,
    /// The slot that holds the present, counted from the first release.
    newest: u64,
}

impl Ledger {
    pub fn new(allowance: Option<Nanos>) -> Self {
        Self { allowance, slots: vec![Nanos::ZERO; SLOTS as usize], ..Self::default() }
    }

    pub fn left(&self) -> Nanos {
        positive(self.balance())
    }

    /// It is negative if more has been spent than was allowed.
    pub fn balance(&self) -> i64 {
        signed(self.allowance.unwrap_or(Nanos::MAX)) - signed(self.spent)
    }

    /// When each slot's charges come back, in order.
    pub fn refunds(&self) -> impl Iterator<Item = (Instant, Nanos)> {
        let slots = self.newest + 1..=self.newest + SLOTS;
        slots.map(|slot| (Instant::START + SLOT * slot, self.slots[(slot % SLOTS) as usize]))
    }

    /// When this `length` will be left, if nothing more is charged.
    pub fn has(&self, length: Nanos) -> Instant {
        let mut lacking = positive(signed(length) - self.balance());
        let mut is_enough = |refund| {
            lacking -= refund;
            lacking.is_zero()
        };
        self.refunds().find(|&(_, refund)| is_enough(refund)).map_or(Instant::NEVER, |(at, _)| at)
    }

    pub fn copy_from(&mut self, source: &Self) {
        if (self.newest, self.spent) != (source.newest, source.spent) {
            (self.newest, self.spent) = (source.newest, source.spent);
            self.slots.copy_from_slice(&source.slots);
        }
    }

    /// Forgets the charges that no window reaching `now` contains.
    pub fn advance(&mut self, now: Instant) {
        while now >= Instant::START + SLOT * (self.newest + 1) {
            self.newest = if self.spent.is_zero() { now.0 / SLOT.0 } else { self.newest + 1 };
            self.spent -= std::mem::take(&mut self.slots[(self.newest % SLOTS) as usize]);
        }
    }

    /// Charges the `length` of time that ends `now`, to which it must have been advanced.
    pub fn charge(&mut self, now: Instant, length: Nanos) {
        let (start, mut end) = (now - length, now);
        for slot in (0..=self.newest).rev().take(SLOTS as usize) {
            let from = start.max(Instant::START + SLOT * slot);
            self.slots[(slot % SLOTS) as usize] += end - from;
            self.spent += end - from;
            end = end.min(from);
            if end <= start {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests;
