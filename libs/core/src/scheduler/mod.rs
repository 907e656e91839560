//! The scheduler that the daemon and the simulator both drive: the one account of the core's time.
//!
//! Its driver tells it the time and what has run; it says which job is next, where the alarm
//! belongs and who must be cut off. After [`Scheduler::new`] nothing here allocates, and only
//! [`Scheduler::submit`] costs more than a few passes over the sets.
//!
//! A set runs its tasks one after another, so it has one *current job* at any time. One job or
//! alarm is *entitled* to the core: a reserved alarm, or else an alarm on top, or else the released job
//! with the highest priority, or else an alarm at the bottom. The top is below the *shielded* sets, which
//! are those down to the lowest punctual task.

mod admission;
mod checkpoint;
mod containment;
mod costs;
mod credit;
mod idle;
mod ledger;
mod meter;
mod offer;
mod outlook;
mod placement;
mod projection;
mod queue;
mod requests;
mod reserve;
mod snapshot;
mod sporadic;
mod table;
mod turns;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

pub use admission::{Admission, Ask, Promise, Reason, Rejection, Sender};
pub use checkpoint::Checkpoint;
use containment::Slack;
pub use containment::{Holder, Inspection};
use costs::Costs;
use credit::Credit;
use ledger::Ledger;
use meter::Meter;
pub use offer::CounterOffer;
pub use outlook::Outlook;
pub use placement::{Level, Placement};
use projection::Projection;
use queue::Queued;
use requests::Bucket;
use reserve::Overshoots;
pub use snapshot::{SetStatus, Snapshot, Waiting};
use table::Table;
pub use turns::{Turn, Turns};

use crate::model::Body;
use crate::plan::{Plan, PlannedTask, Set};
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

/// A set's current job.
#[derive(Clone, Copy, Debug)]
struct Cursor {
    rank: usize,
    meter: Meter,
    /// The budgets of the set's tasks after this one.
    behind: Nanos,
}

/// What never changes about a task.
#[derive(Debug)]
struct Template {
    cursor: Cursor,
    /// The limits and free time of the set's tasks after this one.
    own_behind: Nanos,
    /// What a loan leaves for faults of the set's tasks after this one.
    for_faults_behind: Nanos,
    /// The last of its producers in each set that has one.
    waits_for: Vec<usize>,
}

/// The live bookkeeping of one core. Each queued alarm carries a `T` for the driver.
#[derive(Debug)]
pub struct Scheduler<T = ()> {
    plan: Arc<Plan>,
    costs: Costs,
    hyperperiod: Option<Nanos>,
    /// By rank.
    templates: Vec<Template>,
    /// Whether each set has a task with a body of the user's.
    may_fault: Vec<bool>,
    effort: u64,
    grace: Nanos,
    now: Instant,
    /// Time before this is counted against nobody.
    excused_until: Instant,
    table: Table,
    cursors: Vec<Cursor>,
    overshoots: Vec<Overshoots>,
    /// For each reserved alarm, the turn that is under way.
    turns: Vec<Option<Meter>>,
    ledger: Ledger,
    credit: Credit,
    left_by_ended_jobs: Nanos,
    requests: Bucket,
    queue: VecDeque<Queued<T>>,
    placed: Placement,
    /// When an alarm was last entitled to the core.
    alarm_held_until: Instant,
    last_id: u64,
    scratch: Projection,
    slacks: Vec<Slack>,
}

impl Scheduler {
    /// The state at the first release.
    pub fn new(plan: Arc<Plan>) -> Self {
        Self::carrying(plan)
    }
}

impl<T> Scheduler<T> {
    /// As [`new`](Scheduler::new), for a driver whose alarms carry something.
    pub fn carrying(plan: Arc<Plan>) -> Self {
        let costs = Costs::new(&plan);
        let (table, ledger) = (Table::new(&plan, &costs), Ledger::new(plan.allowance()));
        let templates: Vec<_> =
            plan.sets().iter().flat_map(|set| templates(&plan, set, &costs)).collect();
        let may_fault =
            |set: &Set| templates[set.ranks.clone()].iter().any(|t| t.cursor.meter.may_fault());
        Self {
            costs,
            hyperperiod: plan.hyperperiod(),
            may_fault: plan.sets().iter().map(may_fault).collect(),
            effort: DEFAULT_EFFORT,
            grace: Nanos::ZERO,
            now: Instant::START,
            excused_until: Instant::START,
            scratch: Projection::new(&plan, &table, &ledger, costs),
            table,
            cursors: plan.sets().iter().map(|set| templates[set.ranks.start].cursor).collect(),
            overshoots: vec![Overshoots::default(); plan.sets().len()],
            turns: vec![None; plan.reserved().len()],
            templates,
            ledger,
            credit: Credit::new(plan.machine()),
            left_by_ended_jobs: Nanos::ZERO,
            requests: Bucket::new(plan.machine()),
            queue: VecDeque::with_capacity(MAX_QUEUED),
            placed: Placement::Empty,
            alarm_held_until: Instant::START,
            last_id: 0,
            slacks: Vec::with_capacity(plan.sets().len()),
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
        let (from, mut end) = (self.now.max(self.excused_until), now);
        let level = self.level();
        if let Some(place) = self.front_turn() {
            self.hold_turn(place, now - from);
            end = self.now;
        } else {
            let rows = &self.table.rows()[..self.above_alarm()];
            let sets = rows.iter().zip(&mut self.cursors).zip(self.plan.sets());
            for ((row, cursor), set) in sets {
                if row.release < end {
                    cursor.meter.hold(
                        end - row.release.max(from),
                        from.min(end) - row.release.max(self.now),
                    );
                }
                // The spin before a release is nobody's.
                end = end.min(row.release - self.plan.machine().wake_ahead * u64::from(set.leads));
                if end <= self.now {
                    break;
                }
            }
        }
        if let Some(head) = self.queue.front_mut().filter(|_| end > self.now) {
            // An ordinary thread may have had the idle time, but has no right to it.
            head.meter.hold((end - from) * u64::from(level != Level::Ordinary), Nanos::ZERO);
            self.alarm_held_until = end;
        }
        self.now = now;
        self.ledger.advance(now);
    }

    /// Says that the driver has worked until `now` and is about to give up the core. Neither that
    /// nor the switch counts against whoever is entitled to it.
    #[inline]
    pub fn yield_at(&mut self, now: Instant) {
        self.excused_until = now + self.costs.switch;
    }

    /// The current job of `set`: the unfinished one, or else its next.
    #[inline]
    pub fn job(&self, set: usize) -> Job {
        let row = &self.table.rows()[set];
        let rank = self.cursors[set].rank;
        Job { rank, number: row.job, release: row.release, deadline: row.deadline }
    }

    /// The set with the highest priority that has a job released.
    #[inline]
    pub fn front(&self) -> Option<usize> {
        self.table.front(self.now).0
    }

    /// That set, unless an alarm is above it.
    #[inline]
    pub fn entitled_set(&self) -> Option<usize> {
        self.front().filter(|&set| set < self.above_alarm() && self.front_turn().is_none())
    }

    /// How many sets are above the head of the queue.
    #[inline]
    pub fn above_alarm(&self) -> usize {
        if self.placed.is_top() { self.plan.shielded() } else { self.cursors.len() }
    }

    /// The release that follows that of the current job of `set`.
    #[inline]
    pub fn next_release(&self, set: usize) -> Instant {
        self.table.rows()[set].release + self.plan.sets()[set].period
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
            let set = self.plan.tasks()[producer].set;
            let Job { rank, release, .. } = self.job(set);
            let unfinished = if rank > producer { self.next_release(set) } else { release };
            unfinished > job.release
        };
        job.release <= self.now && self.templates[job.rank].waits_for.iter().all(has_delivered)
    }

    /// Drops the releases of `set` whose periods have passed, unless the set is part-way through
    /// its tasks, and returns their numbers. Its current job must not have begun.
    pub fn skip_lost(&mut self, set: usize) -> Option<Range<u64>> {
        let (job, planned) = (self.job(set), &self.plan.sets()[set]);
        if self.now < self.next_release(set) || job.rank != planned.ranks.start {
            return None;
        }
        let latest = self.now.0 / planned.period.0;
        self.open(set, latest);
        Some(job.number..latest)
    }

    /// How long the current job of `set` has been entitled to the core.
    #[inline]
    pub fn held(&self, set: usize) -> Nanos {
        self.cursors[set].meter.held()
    }

    /// Whether `holder` has been entitled to the core since it was last charged. If not, it can have
    /// run only while one above it slept, and a driver may save itself the reading.
    #[inline]
    pub fn may_have_run(&self, holder: Holder) -> bool {
        match holder {
            Holder::Job(set) => self.cursors[set].meter.is_stale(),
            Holder::Alarm => self.queue.front().is_some_and(|head| head.meter.is_stale()),
        }
    }

    /// Starts the step of the current job of `set`. The wait for its thread was not its own time.
    #[inline]
    pub fn begin_job(&mut self, set: usize) {
        self.cursors[set].meter.begin(self.now);
        self.book(set);
    }

    /// Adds CPU time that the current job of `set` has used.
    #[inline]
    pub fn charge_job(&mut self, set: usize, cpu_time: Nanos) {
        self.cursors[set].meter.charge(cpu_time, self.costs.stretch(cpu_time));
        self.book(set);
        self.bill_job(set, self.cursors[set].meter.free());
    }

    /// As [`charge_job`](Self::charge_job), for time that includes the headroom and overhead.
    pub(crate) fn spend_job(&mut self, set: usize, length: Nanos) {
        self.cursors[set].meter.charge(length, length);
        self.book(set);
        let meter = &self.cursors[set].meter;
        self.bill_job(set, meter.budget() - meter.limit());
    }

    /// Ends the jobs of `set` from its current one up to that of `rank`, which begins now. They have
    /// run in a row, within their wcets, and have used this `cpu_time` since the last charge.
    pub fn finish_jobs_before(&mut self, set: usize, rank: usize, cpu_time: Nanos) {
        let cursor = &mut self.cursors[set];
        let (first, last) = (&self.templates[cursor.rank], &self.templates[rank - 1]);
        cursor.meter.widen(cursor.behind - last.cursor.behind, first.own_behind - last.own_behind);
        (cursor.rank, cursor.behind) = (rank - 1, last.cursor.behind);
        self.charge_job(set, cpu_time);
        self.finish_job(set);
        self.cursors[set].meter.begin(self.now);
    }

    /// Ends the current job of `set`. What it left of its budget is slack at once.
    #[inline]
    pub fn finish_job(&mut self, set: usize) {
        if self.cursors[set].meter.count_held() {
            self.bill_job(set, self.cursors[set].meter.free());
        }
        let Cursor { rank, meter, .. } = &self.cursors[set];
        let left = meter.limit() + meter.free() - meter.used();
        // Its headroom and its overhead may have been used where no meter sees it.
        let of_its_wcet = meter.limit() - meter.spent() - meter.excused();
        self.requests.give(self.now, of_its_wcet.min(self.credit.give(left)) / 2);
        self.left_by_ended_jobs += left - meter.excused();
        let next = *rank + 1;
        if next == self.plan.sets()[set].ranks.end {
            return self.open(set, self.table.rows()[set].job + 1);
        }
        self.cursors[set] = self.templates[next].cursor;
        self.book(set);
    }

    /// Jumps to `now` as if every job released before it were done and no alarm had run.
    pub(crate) fn restart_at(&mut self, now: Instant) {
        for set in 0..self.cursors.len() {
            self.open(set, now.0.div_ceil(self.plan.sets()[set].period.0));
        }
        self.advance(now);
    }

    fn open(&mut self, set: usize, job: u64) {
        self.table.open(set, job);
        self.overshoots[set] = Overshoots::default();
        self.cursors[set] = self.templates[self.plan.sets()[set].ranks.start].cursor;
    }

    /// Brings the table up to date with the cursor of `set`.
    #[inline]
    fn book(&mut self, set: usize) {
        let cursor = &self.cursors[set];
        self.table
            .set_left(set, cursor.meter.remaining() + cursor.behind - self.overshoots[set].drawn);
    }

    /// What a job uses beyond its wcet and the `free` time comes out of the credit, or else out of
    /// the kernel's budget. Time in which one above it slept has been paid for by that one.
    #[inline]
    fn bill_job(&mut self, set: usize, free: Nanos) {
        let meter = &mut self.cursors[set].meter;
        let excess = meter.report(meter.limit() + free + meter.unearned());
        let uncovered = excess - self.credit.available();
        self.credit.take(meter.newly_borrowed(free));
        if !uncovered.is_zero() {
            self.ledger.charge(self.now, uncovered);
        }
    }
}

fn templates(plan: &Plan, set: &Set, costs: &Costs) -> Vec<Template> {
    let (mut behind, mut own_behind, mut faults_behind) = (Nanos::ZERO, Nanos::ZERO, 0);
    let fault = (set.reserve + costs.excuse()) * u64::from(!set.reserve.is_zero());
    let template = |rank: usize| {
        let PlannedTask { task, budget, work, is_called, .. } = &plan.tasks()[rank];
        let (limit, may_fault) = (costs.stretch(*work), task.body != Body::Burn);
        let free = if *is_called { plan.machine().call_overhead() } else { costs.switch };
        let free = free + set.reserve * u64::from(behind.is_zero());
        let cursor =
            Cursor { rank, meter: Meter::new(*budget, limit, may_fault).with_free(free), behind };
        let mut waits_for = task.inputs.clone();
        waits_for.sort_unstable_by(|a, b| b.cmp(a));
        waits_for.dedup_by_key(|producer| plan.tasks()[*producer].set);
        let for_faults_behind = fault * plan.spare_threads().min(faults_behind) as u64;
        let template = Template { cursor, own_behind, for_faults_behind, waits_for };
        (behind, own_behind) = (behind + *budget, own_behind + limit + free);
        faults_behind += usize::from(may_fault);
        template
    };
    let mut templates: Vec<_> = set.ranks.clone().rev().map(template).collect();
    templates.reverse();
    templates
}
