//! The accepted alarms, which run first come, first served.

use super::costs::Costs;
use super::meter::Meter;
use super::{Level, Placement, Promise, Scheduler};
use crate::time::{Instant, Nanos};

#[derive(Debug)]
pub(super) struct Queued<T> {
    pub promise: Promise,
    pub meter: Meter,
    /// Whether it goes on top whenever there is slack. If not, it was promised on idle time alone,
    /// with nothing set aside for promotions.
    pub steals: bool,
    /// What jobs had left when its step began.
    pub left_by_jobs: Nanos,
    pub cargo: T,
}

impl<T> Queued<T> {
    /// The most that it may be excused. Load that fell due while it was preempted can have hit it
    /// only if it spared the jobs, so the promises behind it are none the worse for that part.
    pub fn excusable(&self, now: Instant, costs: &Costs, left_by_jobs: Nanos) -> Nanos {
        let deferred = self.meter.deferred_load(now, costs).min(left_by_jobs - self.left_by_jobs);
        (costs.excuse() + deferred) * u64::from(self.meter.may_fault())
    }
}

impl<T> Scheduler<T> {
    /// The queue, head first, with what each alarm carries.
    pub fn alarms(&self) -> impl ExactSizeIterator<Item = (Promise, &T)> {
        self.queue.iter().map(|alarm| (alarm.promise, &alarm.cargo))
    }

    /// Starts the step of the alarm at the head of the queue.
    pub fn begin_alarm(&mut self) {
        let left_by_jobs = self.left_by_jobs();
        if let Some(head) = self.queue.front_mut() {
            head.meter.begin(self.now);
            head.left_by_jobs = left_by_jobs;
        }
    }

    /// Adds CPU time that the alarm at the head of the queue has used.
    pub fn charge_alarm(&mut self, cpu_time: Nanos) {
        let length = self.costs.stretch(cpu_time);
        self.queue.front_mut().into_iter().for_each(|head| head.meter.charge(cpu_time, length));
        self.bill_alarm();
    }

    /// As [`charge_alarm`](Self::charge_alarm), for time that already includes the headroom.
    pub(crate) fn spend_alarm(&mut self, length: Nanos) {
        self.queue.front_mut().into_iter().for_each(|head| head.meter.charge(length, length));
        self.bill_alarm();
    }

    /// Takes an alarm off the queue, because it has ended or never will.
    pub fn remove_alarm(&mut self, id: u64) {
        let place = self.queue.iter().position(|alarm| alarm.promise.id == id);
        let removed = place.and_then(|place| self.queue.remove(place));
        // Placing and starting it took time that no thread was charged for.
        if removed.is_some_and(|alarm| alarm.meter.has_begun()) && self.level() != Level::Ordinary {
            self.ledger.charge(self.now, self.plan.machine().alarm_budget(Nanos::ZERO));
        }
        self.note_empty_queue();
    }

    /// Takes off the queue, in one pass, every alarm that `remove` says yes to.
    pub fn remove_alarms(&mut self, mut remove: impl FnMut(Promise, &T) -> bool) {
        self.queue.retain(|alarm| !remove(alarm.promise, &alarm.cargo));
        self.note_empty_queue();
    }

    /// What is left of the budgets of the queued alarms.
    pub(super) fn backlog(&self) -> Nanos {
        self.queue.iter().map(|alarm| alarm.meter.remaining()).sum()
    }

    /// What an alarm uses at a real-time priority comes out of the kernel's budget.
    pub(super) fn bill_alarm(&mut self) {
        let used = self.queue.front_mut().map(|head| head.meter.report(Nanos::ZERO));
        if let Some(used) = used.filter(|_| self.level() != Level::Ordinary) {
            self.ledger.charge(self.alarm_held_until, used);
        }
    }

    fn note_empty_queue(&mut self) {
        if self.queue.is_empty() {
            self.placed = Placement::Empty;
            self.requests.restore();
        }
    }
}
