//! The accepted alarms, which run first come, first served.

use super::budget::Budget;
use super::{Holder, Level, Promise, Scheduler};
use crate::time::Nanos;

/// The most alarms that can wait at once.
pub const MAX_QUEUED: usize = 256;

/// An accepted alarm that has not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiting {
    /// Its number and its finish.
    pub promise: Promise,
    /// What is left of its budget.
    pub remaining: Nanos,
    /// Whether it goes on top whenever there is slack. If not, it was promised on idle time alone.
    pub(super) steals: bool,
}

#[derive(Debug)]
pub(super) struct Queued<T> {
    pub waiting: Waiting,
    /// As it is before its step begins.
    pub budget: Budget,
    pub cargo: T,
}

impl<T> Scheduler<T> {
    /// The queue, head first, with what each alarm carries.
    pub fn alarms(&self) -> impl ExactSizeIterator<Item = (&Waiting, &T)> {
        self.queue.iter().map(|alarm| (&alarm.waiting, &alarm.cargo))
    }

    /// The first of those.
    pub fn head(&self) -> Option<(Promise, &T)> {
        self.queue.front().map(|alarm| (alarm.waiting.promise, &alarm.cargo))
    }

    /// Takes the head off the queue, because it has ended or is cut off. What it left goes into the bucket.
    pub fn finish_alarm(&mut self) {
        self.set_charge(Holder::Alarm, Nanos::ZERO);
        self.queue.pop_front();
        self.load_head();
    }

    /// Takes off the queue, in one pass, every alarm that `remove` says yes to.
    pub fn remove_alarms(&mut self, mut remove: impl FnMut(Promise, &T) -> bool) {
        let before = self.head().map(|(promise, _)| promise);
        self.queue.retain(|alarm| !remove(alarm.waiting.promise, &alarm.cargo));
        if self.head().map(|(promise, _)| promise) != before {
            self.load_head();
        }
    }

    /// Only the head has a slot. It takes over the place of the one before it.
    pub(super) fn load_head(&mut self) {
        self.slot_mut(Holder::Alarm).budget =
            self.queue.front().map(|it| it.budget).unwrap_or_default();
        self.move_alarm(if self.queue.is_empty() { Level::Bottom } else { self.alarm_level });
    }

    /// What is left of the budgets of the queued alarms.
    pub(super) fn backlog(&self) -> Nanos {
        self.queue.iter().map(|alarm| alarm.waiting.remaining).sum()
    }
}
