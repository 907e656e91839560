//! What alarms and overruns have taken of the kernel's real-time budget, over a sliding window.

use crate::plan::KERNEL_WINDOW;
use crate::time::{Instant, Nanos};

const SLOTS_A_WINDOW: u64 = 64;
pub(super) const SLOT: Nanos = Nanos(KERNEL_WINDOW.0 / SLOTS_A_WINDOW);
/// One more than a window, so that a charge outlives every window that could contain it.
pub(super) const SLOTS: u64 = SLOTS_A_WINDOW + 1;

/// The longest that a charge stays in the ledger.
pub(super) const MEMORY: Nanos = Nanos(SLOT.0 * SLOTS);

#[derive(Clone, Debug)]
pub(super) struct Ledger {
    allowance: Option<Nanos>,
    spent: Nanos,
    slots: [Nanos; SLOTS as usize],
    /// The slot that holds the present, counted from the first release.
    newest: u64,
    /// Whether nothing comes back.
    is_frozen: bool,
}

impl Ledger {
    pub fn new(allowance: Option<Nanos>) -> Self {
        let slots = [Nanos::ZERO; SLOTS as usize];
        Self { allowance, spent: Nanos::ZERO, slots, newest: 0, is_frozen: false }
    }

    pub fn allowance(&self) -> Option<Nanos> {
        self.allowance
    }

    pub fn left(&self) -> Nanos {
        self.allowance.map_or(Nanos::MAX, |allowance| allowance - self.spent)
    }

    pub fn spent(&self) -> Nanos {
        self.spent
    }

    /// The charges in the present slot, and then the others in the order in which they come back.
    pub fn in_turn(&self) -> [Nanos; SLOTS as usize] {
        let mut slots = self.slots;
        slots.rotate_left((self.newest % SLOTS) as usize);
        slots
    }

    /// Becomes a later state of itself.
    #[inline]
    pub fn follow(&mut self, later: &Self) {
        if (self.spent, self.newest) != (later.spent, later.newest) {
            self.clone_from(later);
        }
    }

    pub fn freeze(&mut self) {
        self.is_frozen = true;
    }

    pub fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    /// When [`left`](Self::left) may next grow.
    #[inline]
    pub fn next_refund(&self) -> Instant {
        Instant::START + SLOT * (self.newest + 1)
    }

    /// Forgets the charges that no window reaching `now` contains.
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        if now >= self.next_refund() && !self.is_frozen {
            self.expire(now.0 / SLOT.0);
        }
    }

    fn expire(&mut self, newest: u64) {
        for slot in (self.newest + 1..=newest).take(SLOTS as usize) {
            self.spent -= std::mem::take(&mut self.slots[(slot % SLOTS) as usize]);
        }
        self.newest = newest;
    }

    /// Charges the `length` of time that ends at `now`.
    pub fn charge(&mut self, now: Instant, length: Nanos) {
        self.advance(now);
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
mod tests {
    use super::*;

    #[test]
    fn a_charge_comes_back_only_once_no_window_contains_it() {
        let mut ledger = Ledger::new(Some(Nanos::millis(100)));
        let end = Instant::START + Nanos::millis(60);
        ledger.charge(end, Nanos::millis(60));
        ledger.advance(Instant::START + KERNEL_WINDOW);
        assert_eq!(ledger.left(), Nanos::millis(40));
        ledger.advance(Instant::START + MEMORY);
        assert_eq!(ledger.left(), Nanos::millis(40) + SLOT);
        ledger.advance(end + MEMORY);
        assert_eq!(ledger.left(), Nanos::millis(100));
    }
}
