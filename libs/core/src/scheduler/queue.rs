//! The accepted alarms, which run first come, first served.

use std::collections::VecDeque;

use super::budget::Budget;
use super::{Holder, Level, Promise, Scheduler};
use crate::time::Nanos;

pub const MAX_QUEUED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiting {
    pub promise: Promise,
    /// Who runs it, by the driver's own numbers.
    pub handler: usize,
    pub remaining: Nanos,
    /// Whether it goes on top whenever there is slack. If not, it was promised on idle time alone.
    pub(super) steals: bool,
    /// As it is before its step begins.
    pub(super) budget: Budget,
}

impl Scheduler {
    pub fn alarms(&self) -> &VecDeque<Waiting> {
        &self.queue
    }

    /// Takes the head off the queue, because it has ended or is cut off. What it left goes into the bucket.
    pub fn finish_alarm(&mut self) {
        self.set_charge(Holder::Alarm, Nanos::ZERO);
        self.queue.pop_front();
        self.load_head();
    }

    pub fn cancel_alarms(&mut self, handler: usize) {
        let has_head = self.queue.front().is_some_and(|head| head.handler == handler);
        self.queue.retain(|alarm| alarm.handler != handler);
        if has_head {
            self.load_head();
        }
    }

    /// Only the head has a slot. It takes over the place of the one before it.
    pub(super) fn load_head(&mut self) {
        self.slot_mut(Holder::Alarm).budget =
            self.queue.front().map(|it| it.budget).unwrap_or_default();
        self.move_alarm(if self.has_promise() { self.alarm_level } else { Level::Bottom });
    }

    pub(super) fn backlog(&self) -> Nanos {
        self.queue.iter().map(|alarm| alarm.remaining).sum()
    }
}
