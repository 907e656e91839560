//! The scheduler's state for those who watch it.
//!
//! A driver saves a checkpoint whenever a step ends or the queue changes. Between two of those the
//! time simply goes to whoever is entitled to the core, so a watcher can work out the present from
//! the last checkpoint without asking the driver anything.

use super::ledger::Ledger;
use super::sporadic::Sporadic;
use super::table::Table;
use super::{Level, MAX_QUEUED, Scheduler, Waiting};
use crate::plan::Plan;
use crate::time::{Instant, Nanos};

/// A scheduler's state at one instant, which another thread can read.
#[derive(Debug)]
pub struct Checkpoint {
    pub(super) now: Instant,
    pub(super) sets: Vec<Progress>,
    pub(super) sporadic: Vec<Sporadic>,
    pub(super) queue: Vec<Waiting>,
    pub(super) level: Level,
    pub(super) ledger: Ledger,
}

/// A set's current job.
#[derive(Clone, Copy, Debug)]
pub(super) struct Progress {
    pub job: u64,
    pub rank: usize,
    /// Of that task's budget.
    pub used: Nanos,
}

/// The clone has room for a full queue too, so that saving to it never allocates.
impl Clone for Checkpoint {
    fn clone(&self) -> Self {
        let mut queue = Vec::with_capacity(MAX_QUEUED);
        queue.extend_from_slice(&self.queue);
        let (sets, sporadic) = (self.sets.clone(), self.sporadic.clone());
        Self { queue, sets, sporadic, ledger: self.ledger.clone(), ..*self }
    }

    /// Never allocates, if both are of one plan.
    fn clone_from(&mut self, other: &Self) {
        self.sets.clone_from(&other.sets);
        self.sporadic.clone_from(&other.sporadic);
        self.queue.clone_from(&other.queue);
        (self.now, self.level, self.ledger) = (other.now, other.level, other.ledger.clone());
    }
}

impl Checkpoint {
    /// The state at the first release.
    pub fn new(plan: &Plan) -> Self {
        let first = |rank| Progress { job: 0, rank, used: Nanos::ZERO };
        Self {
            now: Instant::START,
            sets: plan.sets().iter().map(|set| first(set.ranks.start)).collect(),
            sporadic: plan.sporadic().iter().copied().map(Sporadic::new).collect(),
            queue: Vec::with_capacity(MAX_QUEUED),
            level: Level::Ordinary,
            ledger: Ledger::new(plan.allowance()),
        }
    }

    /// One pass over the sets, and one over the queue if that has changed. Never allocates.
    #[inline]
    pub fn save<T>(&mut self, scheduler: &Scheduler<T>) {
        (self.now, self.level) = (scheduler.now, scheduler.level());
        let sets = scheduler.table.rows().iter().zip(&scheduler.cursors);
        for (saved, (row, cursor)) in self.sets.iter_mut().zip(sets) {
            *saved = Progress { job: row.job, rank: cursor.rank, used: cursor.meter.progress() };
        }
        if !self.sporadic.is_empty() {
            self.sporadic.copy_from_slice(&scheduler.table.sporadic);
        }
        self.ledger.follow(&scheduler.ledger);
        if !self.queue.is_empty() || !scheduler.queue.is_empty() {
            self.save_queue(scheduler);
        }
    }

    /// As [`save`](Self::save), for a `scheduler` that need not be the one that was saved last.
    pub(super) fn save_afresh<T>(&mut self, scheduler: &Scheduler<T>) {
        self.queue.clear();
        self.ledger.clone_from(&scheduler.ledger);
        self.save(scheduler);
    }

    /// Alarms join at the back, and only the head uses its budget.
    fn save_queue<T>(&mut self, scheduler: &Scheduler<T>) {
        let mut queue = scheduler.queue.iter().map(|alarm| Waiting {
            id: alarm.promise.id,
            remaining: alarm.meter.budget() - alarm.meter.progress(),
            finish_by: alarm.promise.finish_by,
            steals: alarm.steals,
            may_fault: alarm.meter.may_fault(),
        });
        let last = scheduler.queue.back().map(|alarm| alarm.promise.id);
        if (self.queue.len(), self.queue.last().map(|alarm| alarm.id)) == (queue.len(), last) {
            self.queue[0] = queue.next().expect("one of the two is not empty");
        } else {
            self.queue.clear();
            self.queue.extend(queue);
        }
    }

    /// Has `table` show the jobs as they stand.
    pub(super) fn fill(&self, plan: &Plan, table: &mut Table) {
        table.sporadic.copy_from_slice(&self.sporadic);
        for (index, (progress, set)) in self.sets.iter().zip(plan.sets()).enumerate() {
            let tasks = &plan.tasks()[progress.rank..set.ranks.end];
            let budgets: Nanos = tasks.iter().map(|task| task.budget).sum();
            table.open(index, progress.job);
            table.set_left(index, budgets - progress.used.min(tasks[0].budget));
        }
    }

    /// Moves on to `now`, as if no step had ended since it was saved.
    pub fn advance(&mut self, plan: &Plan, now: Instant) {
        let (mut from, mut end) = (self.now, now.max(self.now));
        self.now = end;
        for each in &mut self.sporadic {
            let used = each.pending.min(end - from);
            (each.pending, from) = (each.pending - used, from + used);
        }
        let above = if self.level == Level::Top { plan.shielded() } else { self.sets.len() };
        for (progress, set) in self.sets[..above].iter_mut().zip(plan.sets()) {
            let release = Instant::START + set.period * progress.job;
            progress.used += end - release.max(from);
            end = end.min(release);
            // Tasks that are called follow one another without a checkpoint.
            while let [this, next, ..] = &plan.tasks()[progress.rank..set.ranks.end]
                && next.is_called
                && progress.used > this.budget
            {
                (progress.rank, progress.used) = (progress.rank + 1, progress.used - this.budget);
            }
        }
        if let Some(head) = self.queue.first_mut().filter(|_| self.level != Level::Ordinary) {
            let used = head.remaining.min(end - from);
            head.remaining -= used;
            self.ledger.charge(from + used, used);
        }
        self.ledger.advance(self.now);
    }
}
