//! What a plan holds, and the figures that follow from that with no search.

use std::ops::Range;
use std::sync::OnceLock;

use super::charges::Items;
use super::reserved::Reserved;
use crate::demand::{self, Load};
use crate::model::{Machine, Measured, Task, Threads, Traffic};
use crate::time::Nanos;

/// The window over which the kernel limits real-time threads.
pub const KERNEL_WINDOW: Nanos = Nanos::secs(1);

/// The most sets that the daemon runs: one on each SCHED_FIFO priority from 87 down to 2. Each reserved
/// alarm takes the place of one.
pub const MAX_SETS: usize = 86;

/// A task set with its priorities. A task's *rank* is its index here, and rank 0 is the highest. Its
/// *id* is its index in the set, which no change of priorities alters.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// The machine as the file gives it, and as it is with so many sets.
    pub(super) given: Machine,
    pub(super) machine: Machine,
    pub(super) measured: Measured,
    pub(super) threads: Threads,
    pub(super) spare_threads: usize,
    pub(super) ordering: Ordering,
    pub(super) is_best_effort: bool,
    /// By rank. It is empty until the start hooks have run.
    pub(super) traffic: Vec<Traffic>,
    pub(super) tasks: Vec<PlannedTask>,
    /// By rank, and by id.
    pub(super) ids: Vec<usize>,
    pub(super) ranks: Vec<usize>,
    pub(super) sets: Vec<Set>,
    pub(super) reserved: Vec<Reserved>,
    /// How many sets, from the top, admitted alarms stay below.
    pub(super) shielded: usize,
    /// The reserved alarms' demand, and then the sets'.
    pub(super) demand: Vec<Load>,
    /// These take a search, which is made when each is first asked for.
    pub(super) budget_left: OnceLock<Option<i64>>,
    pub(super) least_slack: OnceLock<Slack>,
    pub(super) least_unshielded_slack: OnceLock<Slack>,
}

/// Which rule gave the priorities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ordering {
    /// The paper's topological sort.
    #[default]
    Paper,
    /// The paper's order misses a deadline, and one assigned from the bottom up does not.
    Fallback,
}

/// A task in its place.
#[derive(Clone, Debug)]
pub struct PlannedTask {
    /// The task, with its inputs and delayed inputs given as ranks.
    pub task: Task,
    /// Its set.
    pub set: usize,
    /// The time set aside for each job: its wcet, overhead, headroom, and any spin or reserve.
    pub budget: Nanos,
    /// The part of that which is its step's own.
    pub(crate) own: Nanos,
    /// The latest that its first job, which is its worst, can end. `None` if that is out of sight.
    /// Within a hair of a full core it may be an upper bound.
    pub response: Option<Nanos>,
    /// What else is in its budget.
    pub items: Items,
    /// Whether it follows the task before it on one thread, as a plain call.
    pub is_called: bool,
}

impl PlannedTask {
    /// Whether every job ends by its deadline.
    pub fn fits(&self) -> bool {
        self.response.is_some_and(|response| response <= self.task.due())
    }
}

/// A maximal run of consecutive priorities with one period and one deadline. One also ends with the
/// lowest punctual task.
#[derive(Clone, Debug)]
pub struct Set {
    /// T_j.
    pub period: Nanos,
    /// How soon after their release its jobs must end.
    pub deadline: Nanos,
    /// e_j: the sum of its tasks' wcets.
    pub wcet: Nanos,
    /// The sum of its tasks' budgets.
    pub budget: Nanos,
    /// Its tasks.
    pub ranks: Range<usize>,
    /// Whether it needs a timer, because it can be released when no set above it is.
    pub leads: bool,
    /// Whether any of its tasks runs a user's code.
    pub has_code: bool,
    /// The part of its last task's budget that is for going on without one that is at fault.
    pub(crate) cushion: Nanos,
    /// How long its run can go without a check.
    pub(crate) interval: Nanos,
}

/// The least slack of any set's first job.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slack {
    pub length: Nanos,
    pub set: usize,
}

impl Plan {
    /// How tasks map onto threads. Tasks that outnumber the priority levels share them.
    pub fn threads(&self) -> Threads {
        self.threads
    }

    /// The most threads that stand by for sets with a task that is cut off.
    pub fn spare_threads(&self) -> usize {
        self.spare_threads
    }

    /// What the machine costs. With more than ten sets, its `job_overhead` is more than the file's.
    #[inline]
    pub fn machine(&self) -> &Machine {
        &self.machine
    }

    /// Whether it is [for a machine without priorities](Self::best_effort).
    #[inline]
    pub fn is_best_effort(&self) -> bool {
        self.is_best_effort
    }

    /// Which rule gave the priorities.
    pub fn ordering(&self) -> Ordering {
        self.ordering
    }

    /// The tasks, by rank.
    #[inline]
    pub fn tasks(&self) -> &[PlannedTask] {
        &self.tasks
    }

    /// The id of the task at `rank`.
    #[inline]
    pub fn id_at(&self, rank: usize) -> usize {
        self.ids[rank]
    }

    /// The rank of the task with this `id`.
    #[inline]
    pub fn rank_of(&self, id: usize) -> usize {
        self.ranks[id]
    }

    /// The sets, from the highest priority down.
    #[inline]
    pub fn sets(&self) -> &[Set] {
        &self.sets
    }

    /// The reserved alarms, from the highest priority down.
    #[inline]
    pub fn reserved(&self) -> &[Reserved] {
        &self.reserved
    }

    /// How many sets, from the top, admitted alarms stay below: down to the lowest punctual task's.
    #[inline]
    pub fn shielded(&self) -> usize {
        self.shielded
    }

    /// Whether any step can be at fault.
    pub fn has_code(&self) -> bool {
        self.sets.iter().any(|set| set.has_code) || !self.reserved.is_empty()
    }

    /// Whether a run can differ from its projection. On the paper's machine only reserved alarms can
    /// make it so.
    pub(crate) fn is_uncertain(&self) -> bool {
        self.machine != Machine::IDEAL || !self.reserved.is_empty()
    }

    /// The sets' demand, index for index.
    pub(crate) fn loads(&self) -> &[Load] {
        &self.demand[self.reserved.len()..]
    }

    /// The reserved alarms' demand.
    pub(crate) fn sporadic(&self) -> &[Load] {
        &self.demand[..self.reserved.len()]
    }

    /// H, if there is a task and it fits in 64 bits.
    pub fn hyperperiod(&self) -> Option<Nanos> {
        demand::hyperperiod(self.loads()).filter(|_| !self.sets.is_empty())
    }

    /// The share of the core that the wcets take, those of reserved alarms too.
    pub fn utilization(&self) -> f64 {
        let reserved = self.reserved.iter().map(|each| each.alarm.wcet.ratio(each.interval));
        self.sets.iter().map(|set| set.wcet.ratio(set.period)).chain(reserved).sum()
    }

    /// The share of the core that the budgets take: the wcets with overhead, headroom and spin.
    pub fn budgeted_utilization(&self) -> f64 {
        demand::utilization(&self.demand)
    }

    /// A spin is charged to the job that follows it, but runs before that job's release. So any
    /// window may hold one spin more, for each timer, than its releases account for.
    pub(crate) fn spin(&self) -> Nanos {
        self.machine.wake_ahead * self.sets.iter().filter(|set| set.leads).count() as u64
    }

    /// What can delay a busy period once, besides its jobs: the spins, a lower thread that holds the
    /// lock, and stray wakings of our own threads.
    pub fn blocking(&self) -> Nanos {
        self.spin() + self.machine.lock_wait() + self.strays()
    }

    /// Each guard can wake between two turns, in time that the first has paid for and given back. No slack
    /// is kept for a punctual task, so a check that moves an alarm can hold that up.
    fn strays(&self) -> Nanos {
        self.machine.job_overhead * (self.reserved.len() as u64 + u64::from(self.shielded > 0))
    }

    pub(super) fn meets_deadlines(&self) -> bool {
        self.reserved.iter().all(Reserved::fits) && self.tasks.iter().all(PlannedTask::fits)
    }
}
