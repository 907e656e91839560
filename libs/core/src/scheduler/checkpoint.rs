//! A copy of the scheduler, for those who watch it from another thread.
//!
//! A driver saves one whenever a step ends or the queue changes. Between two of those the time just
//! goes to whoever is entitled to the core, so a watcher can work out the present for itself.

use std::sync::Arc;

use super::{Holder, Scheduler};
use crate::time::Instant;

/// The clone has room for a full queue too, so that saving to it never allocates.
impl Clone for Scheduler {
    fn clone(&self) -> Self {
        let mut clone = Self::with(Arc::clone(&self.plan), self.is_live);
        self.save(&mut clone);
        clone
    }
}

impl Scheduler {
    /// Gives its state to one that has the same plan and is as live.
    pub fn save(&self, to: &mut Scheduler) {
        (to.now, to.alarm_level, to.request_level) =
            (self.now, self.alarm_level, self.request_level);
        (to.tokens, to.unbilled, to.own_work) = (self.tokens, self.unbilled, self.own_work);
        to.slots.copy_from_slice(&self.slots);
        to.cursors.copy_from_slice(&self.cursors);
        to.table.copy_from(&self.table, self.cursors.len());
        to.ledger.copy_from(&self.ledger);
        // Alarms join at the back, and only the head uses its budget.
        let ends = |it: &Self| (it.queue.len(), it.queue.back().map(|last| last.promise));
        if ends(self) != ends(to) {
            to.queue.clone_from(&self.queue);
        }
        to.queue.iter_mut().zip(self.queue.front()).for_each(|(saved, head)| *saved = *head);
    }

    /// Moves a copy on to `now`, as if each step had begun when it might. The jobs of a run follow one
    /// another unseen, so the rest of each set counts as one step.
    pub fn extrapolate(&mut self, now: Instant) {
        for set in 0..self.cursors.len() {
            let behind = std::mem::take(&mut self.cursors[set].behind);
            self.slot_mut(Holder::Job(set)).budget.limit += behind;
        }
        self.slots.iter_mut().for_each(|slot| slot.budget.began = Instant::START);
        self.serve_request(Instant::NEVER);
        self.advance(now);
        self.bill();
    }
}
