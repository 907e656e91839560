//! A copy of the scheduler's state that is cheap to take, and the critical times that follow from it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::admission::{hyperperiod_end, residual};
use super::checkpoint::{Checkpoint, Progress};
use super::costs::Costs;
use super::ledger::Ledger;
use super::projection::Projection;
use super::table::Table;
use super::{Level, MAX_QUEUED, Scheduler};
use crate::demand::positive;
use crate::plan::Plan;
use crate::time::{Instant, Nanos};

/// The rows that working out all critical times may visit.
const CRITICAL_TIME_EFFORT: u64 = 16_000_000;

/// One row of the paper's live table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SetStatus {
    /// T_j.
    pub period_ns: Nanos,
    /// N_j: unfinished jobs in this hyperperiod, if that has an end.
    pub jobs_left: Option<u64>,
    /// e_j.
    pub wcet_ns: Nanos,
    /// P_j: how much of e_j the unfinished job has behind it.
    pub progress_ns: Nanos,
    /// C_j: the critical time at the start of a hyperperiod. `None` if too far off to work out, or if
    /// admitted alarms stay below the set.
    pub critical_offset_ns: Option<Nanos>,
    /// C̄_j: when the set's slack would run out if alarms took all they could from now on. `None`
    /// in the same cases.
    pub critical_ns: Option<Instant>,
}

/// An accepted alarm that has not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waiting {
    /// Its number.
    pub id: u64,
    /// What is left of its budget.
    pub remaining: Nanos,
    /// The finish that was promised.
    pub finish_by: Instant,
    pub(super) steals: bool,
    pub(super) may_fault: bool,
}

/// The scheduler at one instant.
#[derive(Debug)]
pub struct Snapshot {
    /// That instant.
    pub now: Instant,
    /// The residual time, less the backlog.
    pub residual: Nanos,
    /// What is left of the kernel's budget for alarms, if it limits them.
    pub allowance_left: Option<Nanos>,
    /// The queue, head first.
    pub queue: Vec<Waiting>,
    /// Whether the head of the queue is above every task.
    pub on_top: bool,
    plan: Arc<Plan>,
    table: Table,
    hyperperiod: Option<Nanos>,
    critical_offsets: Vec<Option<Nanos>>,
    checkpoint: Checkpoint,
}

/// The clone has room for a full queue too, so that filling it never allocates.
impl Clone for Snapshot {
    fn clone(&self) -> Self {
        let mut queue = Vec::with_capacity(MAX_QUEUED);
        queue.extend_from_slice(&self.queue);
        Self {
            queue,
            plan: Arc::clone(&self.plan),
            table: self.table.clone(),
            critical_offsets: self.critical_offsets.clone(),
            checkpoint: self.checkpoint.clone(),
            ..*self
        }
    }
}

impl Snapshot {
    /// The state at the first release.
    pub fn new(plan: &Arc<Plan>) -> Self {
        let scheduler = Scheduler::new(Arc::clone(plan));
        let mut snapshot = Self {
            now: Instant::START,
            residual: Nanos::ZERO,
            allowance_left: None,
            queue: Vec::with_capacity(MAX_QUEUED),
            on_top: false,
            plan: Arc::clone(plan),
            table: scheduler.table.clone(),
            hyperperiod: scheduler.hyperperiod,
            critical_offsets: Vec::new(),
            checkpoint: Checkpoint::new(plan),
        };
        snapshot.take(&scheduler);
        let offsets = snapshot.critical_times().into_iter();
        snapshot.critical_offsets = offsets.map(|time| time.map(Instant::since_start)).collect();
        snapshot
    }

    /// Copies the state of `scheduler`, which runs the same plan. Never allocates.
    pub fn take<T>(&mut self, scheduler: &Scheduler<T>) {
        self.checkpoint.save_afresh(scheduler);
        self.work_out();
    }

    /// Becomes the state at `now`, by the latest `checkpoint` of a scheduler with the same plan.
    pub fn restore(&mut self, checkpoint: &Checkpoint, now: Instant) {
        self.checkpoint.clone_from(checkpoint);
        self.checkpoint.advance(&self.plan, now);
        self.work_out();
    }

    fn work_out(&mut self) {
        let Checkpoint { now, queue, level, ledger, .. } = &self.checkpoint;
        self.checkpoint.fill(&self.plan, &mut self.table);
        let backlog: Nanos = queue.iter().map(|alarm| alarm.remaining).sum();
        self.now = *now;
        self.residual = residual(&self.plan, &self.table, self.hyperperiod, *now) - backlog;
        self.allowance_left = ledger.allowance().map(|_| ledger.left());
        self.on_top = *level == Level::Top;
        self.queue.clone_from(queue);
    }

    /// Each set's [`critical_offset_ns`](SetStatus::critical_offset_ns), at no further cost.
    pub fn critical_offsets(&self) -> &[Option<Nanos>] {
        &self.critical_offsets
    }

    /// The paper's table. The critical times take a simulation each: not for a real-time thread.
    pub fn sets(&self) -> Vec<SetStatus> {
        let critical_times = self.critical_times();
        let end = self.hyperperiod.map(|length| hyperperiod_end(Some(length), self.now));
        let status = |(index, set): (usize, &crate::plan::Set)| {
            let Progress { job, rank, used } = self.checkpoint.sets[index];
            let wcet = |rank: usize| self.plan.tasks()[rank].task.wcet;
            let current = self.plan.machine().pace().of(used).min(wcet(rank));
            SetStatus {
                period_ns: set.period,
                jobs_left: end.map(|end| (end.0 / set.period.0).saturating_sub(job)),
                wcet_ns: set.wcet,
                progress_ns: (set.ranks.start..rank).map(wcet).sum::<Nanos>() + current,
                critical_offset_ns: self.critical_offsets[index],
                critical_ns: critical_times[index],
            }
        };
        self.plan.sets().iter().enumerate().map(status).collect()
    }

    /// C̄_j is when an alarm as long as set j's slack would end, if only sets 1..j existed.
    fn critical_times(&self) -> Vec<Option<Instant>> {
        let mut effort = CRITICAL_TIME_EFFORT / self.plan.sets().len().max(8) as u64;
        let (ledger, costs) = (Ledger::new(None), Costs::default());
        let mut projection = Projection::new(&self.plan, &self.table, &ledger, costs);
        projection.cautious = false;
        let critical_time = |(set, room)| {
            if set < self.plan.shielded() {
                return None;
            }
            projection.restart(&self.table, set + 1, &ledger, self.now);
            projection.aim(Instant::NEVER, effort);
            let finish = projection.serve(positive(room));
            // Below a set whose critical time is out of reach, most are further off still.
            effort /= if finish.is_some() { 1 } else { 2 };
            finish
        };
        self.table.rooms(self.now).enumerate().map(critical_time).collect()
    }
}
