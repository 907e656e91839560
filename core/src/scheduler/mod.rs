//! The scheduler that the daemon and the simulator both drive.
//!
//! Its driver tells it the time and what has run; it says which job is next, where the alarm
//! belongs and who must be cut off. After [`Scheduler::new`] nothing here allocates, and only
//! [`Scheduler::submit`] costs more than a few passes over the sets.
//!
//! A set runs its tasks one after another, so it has one *current job* at any time.

mod admission;
mod containment;
mod ledger;
mod meter;
mod projection;
mod snapshot;
mod table;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

pub use admission::{Admission, Ask, Promise, Reason, Rejection};
pub use containment::{Holder, Sentence};
use ledger::Ledger;
use meter::Meter;
use projection::Projection;
pub use snapshot::{SetStatus, Snapshot, Waiting};
use table::Table;

use crate::model::{Body, Machine};
use crate::plan::Plan;
use crate::time::{Instant, Nanos};

/// The most alarms that can wait at once.
pub const MAX_QUEUED: usize = 256;

/// The rows that one admission may visit unless [`Scheduler::limit_effort`] says otherwise.
pub const DEFAULT_EFFORT: u64 = 20_000_000;

/// One release of one task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// The task.
    pub rank: usize,
    /// How many periods came before it.
    pub number: u64,
    /// When it may start.
    pub release: Instant,
    /// When it must have ended.
    pub deadline: Instant,
}

/// Where the alarm at the head of the queue belongs, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Placement {
    /// There is no alarm.
    Empty,
    /// Above every task.
    Top {
        /// The earliest critical time, or the end of the kernel's budget.
        until: Instant,
    },
    /// Below every task, until a job ends.
    Bottom {
        /// The set that has reached its critical time.
        behind: usize,
    },
    /// Below every task, because the kernel's budget is spent.
    Throttled {
        /// When some of it may come back.
        until: Instant,
    },
}

impl Placement {
    /// When to ask again, if no job or alarm ends first.
    pub fn expiry(self) -> Instant {
        match self {
            Self::Top { until } | Self::Throttled { until } => until,
            Self::Empty | Self::Bottom { .. } => Instant::NEVER,
        }
    }

    /// Whether the alarm is above every task.
    pub fn is_top(self) -> bool {
        matches!(self, Self::Top { .. })
    }
}

/// A set's current job.
#[derive(Clone, Copy, Debug)]
struct Cursor {
    rank: usize,
    meter: Meter,
    /// The budgets of the set's tasks after this one.
    behind: Nanos,
}

#[derive(Clone, Copy, Debug)]
struct Queued {
    id: u64,
    finish_by: Instant,
    meter: Meter,
}

/// The live bookkeeping of one core.
#[derive(Debug)]
pub struct Scheduler {
    plan: Arc<Plan>,
    hyperperiod: Option<Nanos>,
    /// Whether each set has a task with a body of the user's.
    may_fault: Vec<bool>,
    effort: u64,
    grace: Nanos,
    now: Instant,
    table: Table,
    cursors: Vec<Cursor>,
    ledger: Ledger,
    queue: VecDeque<Queued>,
    queued_budget: Nanos,
    on_top: bool,
    last_id: u64,
    scratch: Projection,
    least_slack: Vec<i64>,
}

impl Scheduler {
    /// The state at the first release. The plan must have a task.
    pub fn new(plan: Arc<Plan>) -> Self {
        let (table, ledger) = (Table::new(plan.loads()), Ledger::new(plan.allowance()));
        let Machine { margin, job_overhead, .. } = *plan.machine();
        let scratch = Projection {
            table: table.clone(),
            ledger: ledger.clone(),
            now: Instant::START,
            reserve: margin + plan.spin(),
            shortest: (job_overhead * 3).clamp(margin / 8, margin / 2),
            cautious: *plan.machine() != Machine::IDEAL,
        };
        let may_fault = |ranks: Range<usize>| {
            plan.tasks()[ranks].iter().any(|planned| planned.task.body != Body::Burn)
        };
        Self {
            hyperperiod: plan.hyperperiod(),
            may_fault: plan.sets().iter().map(|set| may_fault(set.ranks.clone())).collect(),
            effort: DEFAULT_EFFORT,
            grace: containment::default_grace(margin),
            now: Instant::START,
            table,
            cursors: (0..plan.sets().len()).map(|set| first_job(&plan, set)).collect(),
            ledger,
            queue: VecDeque::with_capacity(MAX_QUEUED),
            queued_budget: Nanos::ZERO,
            on_top: false,
            last_id: 0,
            scratch,
            least_slack: Vec::with_capacity(plan.sets().len()),
            plan,
        }
    }

    /// Bounds the time that an admission takes, in rows visited. An alarm whose finish lies beyond
    /// that is judged by a safe bound, and so may be rejected although it would have fitted.
    pub fn limit_effort(&mut self, rows: u64) {
        self.effort = rows;
    }

    /// The latest time that it was told.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Moves on to `now`, counting the time against whoever was entitled to the core.
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        if now <= self.now {
            return;
        }
        match self.queue.front_mut() {
            Some(head) if self.on_top => head.meter.hold(now - self.now),
            _ => {
                let mut end = now;
                for (row, cursor) in self.table.rows().iter().zip(&mut self.cursors) {
                    let start = row.release.max(self.now).min(end);
                    cursor.meter.hold(end - start);
                    end = start;
                }
            }
        }
        self.now = now;
        self.ledger.advance(now);
    }

    /// The current job of `set`: the unfinished one, or else its next.
    #[inline]
    pub fn job(&self, set: usize) -> Job {
        let row = &self.table.rows()[set];
        let rank = self.cursors[set].rank;
        Job { rank, number: row.job, release: row.release, deadline: row.deadline }
    }

    /// The set with the highest priority that has a job released.
    pub fn front(&self) -> Option<usize> {
        self.table.front(self.now).0
    }

    /// When a set above the [`front`](Self::front), or any if there is none, is next released.
    pub fn next_preemption(&self) -> Instant {
        self.table.front(self.now).1
    }

    /// The gate: whether the current job of `set` is released, and each of its producers has ended
    /// every job released no later.
    #[inline]
    pub fn may_start(&self, set: usize) -> bool {
        let job = self.job(set);
        let has_delivered = |&producer: &usize| {
            let theirs = self.job(self.plan.tasks()[producer].set);
            let unfinished = if theirs.rank > producer { theirs.deadline } else { theirs.release };
            unfinished > job.release
        };
        job.release <= self.now && self.plan.tasks()[job.rank].task.inputs.iter().all(has_delivered)
    }

    /// Drops the releases of `set` whose deadlines have passed, unless the set is part-way through
    /// its tasks, and returns their numbers. Its current job must not have begun.
    pub fn skip_lost(&mut self, set: usize) -> Option<Range<u64>> {
        let (job, planned) = (self.job(set), &self.plan.sets()[set]);
        if self.now < job.deadline || job.rank != planned.ranks.start {
            return None;
        }
        let latest = self.now.0 / planned.period.0;
        self.open(set, latest);
        Some(job.number..latest)
    }

    /// Adds CPU time that the current job of `set` has used.
    pub fn charge_job(&mut self, set: usize, cpu_time: Nanos) {
        self.spend_job(set, self.stretch(cpu_time));
    }

    /// As [`charge_job`](Self::charge_job), for time that already includes the headroom.
    pub(crate) fn spend_job(&mut self, set: usize, length: Nanos) {
        let excess = self.cursors[set].meter.charge(length);
        if !excess.is_zero() {
            self.ledger.charge(self.now, excess);
        }
        self.book(set);
    }

    /// Ends the current job of `set`. What it left of its budget is slack at once.
    pub fn finish_job(&mut self, set: usize) {
        let Cursor { rank, behind, .. } = self.cursors[set];
        if rank + 1 == self.plan.sets()[set].ranks.end {
            return self.open(set, self.table.rows()[set].job + 1);
        }
        let budget = self.plan.tasks()[rank + 1].budget;
        self.cursors[set] =
            Cursor { rank: rank + 1, meter: Meter::new(budget), behind: behind - budget };
        self.book(set);
    }

    /// Adds CPU time that the alarm at the head of the queue has used.
    pub fn charge_alarm(&mut self, cpu_time: Nanos) {
        self.spend_alarm(self.stretch(cpu_time));
    }

    /// As [`charge_alarm`](Self::charge_alarm), for time that already includes the headroom.
    pub(crate) fn spend_alarm(&mut self, length: Nanos) {
        if let Some(head) = self.queue.front_mut() {
            head.meter.charge(length);
        }
        // At the bottom it is not a real-time thread, and the kernel does not count it.
        if self.on_top {
            self.ledger.charge(self.now, length);
        }
    }

    /// Takes an alarm off the queue, because it has ended or never will.
    pub fn remove_alarm(&mut self, id: u64) {
        let place = self.queue.iter().position(|alarm| alarm.id == id);
        if let Some(alarm) = place.and_then(|place| self.queue.remove(place)) {
            self.queued_budget -= alarm.meter.budget();
        }
        self.on_top &= !self.queue.is_empty();
    }

    /// Where the alarm at the head of the queue belongs now.
    pub fn placement(&self) -> Placement {
        if self.queue.is_empty() {
            return Placement::Empty;
        }
        let shortest = if self.on_top { Nanos::ZERO } else { self.shortest_stretch() };
        let (room, allowed) = (self.table.room(self.now, self.reserve()), self.ledger.left());
        if room.length <= shortest {
            Placement::Bottom { behind: room.tightest }
        } else if allowed <= self.shortest_stretch() {
            Placement::Throttled { until: self.ledger.next_refund() }
        } else {
            Placement::Top { until: self.now + room.length.min(allowed) }
        }
    }

    /// The [`placement`](Self::placement), which the driver undertakes to carry out.
    pub fn place(&mut self) -> Placement {
        let placement = self.placement();
        self.on_top = placement.is_top();
        placement
    }

    /// Jumps to `now` as if every job released before it were done and no alarm had run.
    pub(crate) fn restart_at(&mut self, now: Instant) {
        for set in 0..self.cursors.len() {
            self.open(set, now.0.div_ceil(self.plan.sets()[set].period.0));
        }
        self.advance(now);
    }

    /// What alarms and overruns must leave of each set's slack.
    fn reserve(&self) -> Nanos {
        self.scratch.reserve
    }

    /// Raising an alarm for less than this would cost more in switches than it gave.
    fn shortest_stretch(&self) -> Nanos {
        self.scratch.shortest
    }

    fn stretch(&self, cpu_time: Nanos) -> Nanos {
        self.plan.machine().headroom.rest().stretch(cpu_time)
    }

    fn open(&mut self, set: usize, job: u64) {
        self.table.open(set, job);
        self.cursors[set] = first_job(&self.plan, set);
    }

    /// Brings the table up to date with the cursor of `set`.
    fn book(&mut self, set: usize) {
        let cursor = &self.cursors[set];
        self.table.set_left(set, cursor.meter.remaining() + cursor.behind);
    }
}

fn first_job(plan: &Plan, set: usize) -> Cursor {
    let set = &plan.sets()[set];
    let (rank, budget) = (set.ranks.start, plan.tasks()[set.ranks.start].budget);
    Cursor { rank, meter: Meter::new(budget), behind: set.budget - budget }
}
