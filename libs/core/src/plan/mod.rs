//! Everything that can be known before the first release: priorities, sets, and whether they fit.

mod charges;
mod curve;
mod explain;
mod limits;
mod margins;
pub(crate) mod order;
mod overheads;
mod reserved;
mod response;
mod window;

use std::ops::Range;
use std::sync::OnceLock;

pub use charges::Traffic;
pub use limits::MAX_SETS;
use margins::Slack;
use overheads::Measured;
pub use reserved::Reserved;
pub use response::MAX_ANALYSIS_TERMS;
use response::{Analyst, Exhausted};

use crate::Diagnostic;
use crate::demand::{self, Load};
use crate::model::{Machine, Task, TaskSet, Threads};
use crate::time::Nanos;

/// The window over which the kernel limits real-time threads.
pub const KERNEL_WINDOW: Nanos = Nanos::secs(1);

/// A task set with its priorities. A task's *rank* is its index here, and rank 0 is the highest.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The machine as the file gives it, and as it is with so many sets.
    given: Machine,
    machine: Machine,
    measured: Measured,
    threads: Threads,
    spare_threads: usize,
    ordering: Ordering,
    /// By rank. It is empty until the start hooks have run.
    traffic: Vec<Traffic>,
    tasks: Vec<PlannedTask>,
    sets: Vec<Set>,
    reserved: Vec<Reserved>,
    /// How many sets, from the top, admitted alarms stay below.
    shielded: usize,
    /// The reserved alarms' demand, and then the sets'.
    demand: Vec<Load>,
    /// These take a search, which is made when each is first asked for.
    budget_left: OnceLock<Option<i64>>,
    least_slack: OnceLock<Slack>,
    least_unshielded_slack: OnceLock<Slack>,
}

/// Which rule gave the priorities.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ordering {
    /// The paper's topological sort.
    Paper,
    /// The paper's order misses a deadline, and one assigned from the bottom up does not.
    Fallback,
}

/// What may limit the [tolerance](Plan::latency_tolerance).
#[doc(hidden)]
pub struct Tightest<'a> {
    /// That of a task or a reserved alarm.
    pub name: &'a str,
    /// The least of any task, and of any reserved alarm.
    pub task_slack: Nanos,
    pub alarm_slack: Nanos,
}

/// A task in its place.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlannedTask {
    /// The task, with its inputs and delayed inputs given as ranks.
    pub task: Task,
    /// Its set.
    pub set: usize,
    /// The time set aside for each job: its wcet, overhead, headroom, and any spin or reserve.
    pub budget: Nanos,
    /// The latest that its first job, which is its worst, can end. `None` if that is out of sight.
    /// Within a hair of a full core it may be an upper bound.
    pub response: Option<Nanos>,
    /// Its wcet, and our work around the step that its overhead does not cover.
    #[doc(hidden)]
    pub work: Nanos,
    /// What it takes to start it, watch it and end it.
    #[doc(hidden)]
    pub overhead: Nanos,
    /// Whether it follows the task before it on one thread, as a plain call.
    #[doc(hidden)]
    pub is_called: bool,
    /// How long the supervisor may go without a look while it runs, however soon it is due.
    #[doc(hidden)]
    pub leeway: Nanos,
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
#[non_exhaustive]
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
    /// The part of its last task's budget that is for going on without one that is at fault.
    pub(crate) reserve: Nanos,
    /// The longest leeway of its tasks.
    pub(crate) interval: Nanos,
}

impl Plan {
    /// Assigns priorities and analyses them. A set that does not fit still has a plan: see
    /// [`verdict`](Self::verdict). Fails only if the analysis would take too long.
    pub fn new(set: &TaskSet) -> Result<Self, Diagnostic> {
        let mut analyst = Analyst::new();
        let mut plan = |ordering, order: &[usize]| {
            Self::ordered(set, ordering, order, &mut analyst).map_err(too_hard)
        };
        let first = order::from_the_top(&set.tasks);
        let paper = plan(Ordering::Paper, &first)?;
        if paper.meets_deadlines() {
            return Ok(paper);
        }
        let second = order::from_the_bottom(&set.tasks);
        if second == first {
            return Ok(paper);
        }
        let fallback = plan(Ordering::Fallback, &second)?;
        Ok(if fallback.meets_deadlines() { fallback } else { paper })
    }

    fn ordered(
        set: &TaskSet,
        ordering: Ordering,
        order: &[usize],
        analyst: &mut Analyst,
    ) -> Result<Self, Exhausted> {
        let reserved = Reserved::all(&set.alarms);
        let has_levels = order.len() + reserved.len() <= MAX_SETS;
        let threads = if has_levels { set.threads } else { Threads::PerSet };
        let outline = Self::empty(set.machine, threads, set.spare_threads.0, ordering);
        Self { measured: Measured::of(&set.origin), reserved, ..outline }
            .analysed(&order::renumbered(&set.tasks, order), analyst)
    }

    /// The same priorities, with the `traffic` of each task, by rank, in its budget.
    #[doc(hidden)]
    pub fn with_traffic(&self, traffic: &[Traffic]) -> Result<Self, Diagnostic> {
        self.again(self.given, self.threads, traffic, &mut Analyst::new()).map_err(too_hard)
    }

    fn again(
        &self,
        machine: Machine,
        threads: Threads,
        traffic: &[Traffic],
        analyst: &mut Analyst,
    ) -> Result<Self, Exhausted> {
        let ranked: Vec<_> = self.tasks.iter().map(|each| each.task.clone()).collect();
        let outline = Self::empty(machine, threads, self.spare_threads, self.ordering);
        let (traffic, reserved) = (traffic.into(), self.reserved.clone());
        Self { measured: self.measured, traffic, reserved, ..outline }.analysed(&ranked, analyst)
    }

    fn empty(machine: Machine, threads: Threads, spare_threads: usize, ordering: Ordering) -> Self {
        let (measured, traffic, tasks, sets, reserved, shielded, demand) = Default::default();
        let (budget_left, least_slack, least_unshielded_slack) = Default::default();
        let given = machine;
        Self {
            given,
            measured,
            machine,
            threads,
            spare_threads,
            ordering,
            traffic,
            tasks,
            sets,
            reserved,
            shielded,
            demand,
            budget_left,
            least_slack,
            least_unshielded_slack,
        }
    }

    /// `ranked` has each task, from the highest priority down.
    fn analysed(mut self, ranked: &[Task], analyst: &mut Analyst) -> Result<Self, Exhausted> {
        let punctual = ranked.iter().rposition(|task| task.punctual).map_or(0, |rank| rank + 1);
        let is_alike = |a: &Task, b: &Task| (a.period, a.due()) == (b.period, b.due());
        let shielded = ranked[..punctual].chunk_by(is_alike);
        let sets = shielded.clone().chain(ranked[punctual..].chunk_by(is_alike));
        // With more than the daemon runs, their number is the problem to report.
        self.machine =
            self.given.with_sets(sets.clone().count().min(MAX_SETS), self.reserved.len());
        self.shielded = shielded.count();
        sets.for_each(|tasks| self.push_set(tasks));
        self.analyse_reserved(analyst)?;
        let of_sets = self.sets.iter().map(|set| Load { period: set.period, work: set.budget });
        self.demand = self.reserved.iter().map(Reserved::load).chain(of_sets).collect();
        let above = self.sporadic().iter().map(|&load| (load, load.period));
        let job =
            |it: &PlannedTask| (Load { period: it.task.period, work: it.budget }, it.task.due());
        let jobs: Vec<_> = above.chain(self.tasks.iter().map(job)).collect();
        let responses = analyst.responses(&jobs, self.blocking())?;
        for (task, &response) in self.tasks.iter_mut().zip(&responses[self.reserved.len()..]) {
            task.response = response;
        }
        Ok(self)
    }

    /// How tasks map onto threads. Tasks that outnumber the priority levels share them.
    #[doc(hidden)]
    pub fn threads(&self) -> Threads {
        self.threads
    }

    /// The most threads that stand by for sets with a task that is cut off.
    #[doc(hidden)]
    pub fn spare_threads(&self) -> usize {
        self.spare_threads
    }

    /// What the machine costs. With more than ten sets, its `job_overhead` is more than the file's.
    #[inline]
    pub fn machine(&self) -> &Machine {
        &self.machine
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

    /// The sets, from the highest priority down.
    #[inline]
    pub fn sets(&self) -> &[Set] {
        &self.sets
    }

    /// Whether the task at `rank` is the first of a set that [leads](Set::leads).
    #[inline]
    pub fn has_timer(&self, rank: usize) -> bool {
        let set = &self.sets[self.tasks[rank].set];
        set.leads && set.ranks.start == rank
    }

    /// How many sets, from the top, admitted alarms stay below: down to the lowest punctual task's.
    #[doc(hidden)]
    #[inline]
    pub fn shielded(&self) -> usize {
        self.shielded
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

    /// The time that alarms and overruns may have in any [`KERNEL_WINDOW`], if the kernel limits it.
    pub fn allowance(&self) -> Option<Nanos> {
        self.budget_left().map(|left| demand::positive(left) - self.reconsidering())
    }

    /// While an alarm waits, a job that ends under the lock also asks whether the alarm can move. Its
    /// budget has no room for that, so the allowance pays, for every such job in a window.
    fn reconsidering(&self) -> Nanos {
        let woken = self.tasks.iter().filter(|planned| !planned.is_called);
        let jobs = woken.map(|planned| KERNEL_WINDOW.0.div_ceil(planned.task.period.0));
        self.machine.switch() * jobs.sum::<u64>()
    }

    /// The longest that the kernel may keep the core from us at a time. It is half of the `margin`,
    /// or of the slack that the tasks can set aside if that is less. The other half is for a step
    /// whose sleep was taken for the kernel's doing. It is no more than the slack of a reserved alarm.
    pub fn latency_tolerance(&self) -> Nanos {
        let of_tasks = self.machine.margin.min(self.machine.set_aside(self.least_slack())) / 2;
        of_tasks.min(self.tightest_alarm().map_or(Nanos::MAX, Reserved::slack))
    }

    #[doc(hidden)]
    pub fn tightest(&self) -> Option<Tightest<'_>> {
        let task = self.sets.get(self.slack().set).map(|set| &self.tasks[set.ranks.end - 1].task);
        let alarm = self.tightest_alarm();
        let limiting = alarm.filter(|alarm| alarm.slack() == self.latency_tolerance());
        let name = limiting.map(|it| &it.alarm.name).or(task.map(|it| &it.name))?;
        Some(Tightest {
            name,
            task_slack: self.least_slack(),
            alarm_slack: alarm.map_or(Nanos::MAX, Reserved::slack),
        })
    }

    /// The least slack that a job has when no alarm or overrun has taken any: that of a first job.
    pub(crate) fn least_slack(&self) -> Nanos {
        self.slack().length
    }

    /// The same among the sets that an alarm can go above.
    pub(crate) fn least_unshielded_slack(&self) -> Nanos {
        match self.shielded {
            0 => self.least_slack(),
            from => self.least_unshielded_slack.get_or_init(|| self.find_least_slack(from)).length,
        }
    }

    fn slack(&self) -> Slack {
        *self.least_slack.get_or_init(|| self.find_least_slack(0))
    }

    /// What the tasks leave of the kernel's budget, if it has one; negative if they exceed it.
    fn budget_left(&self) -> Option<i64> {
        *self.budget_left.get_or_init(|| self.find_budget_left())
    }

    /// A spin is charged to the job that follows it, but runs before that job's release. So any
    /// window may hold one spin more, for each timer, than its releases account for.
    pub(crate) fn spin(&self) -> Nanos {
        self.machine.wake_ahead * self.sets.iter().filter(|set| set.leads).count() as u64
    }

    /// What can delay a busy period once, besides its jobs: the spins, a lower thread that holds the
    /// lock, and the [`strays`](Self::strays).
    fn blocking(&self) -> Nanos {
        self.spin() + self.machine.lock_wait() + self.strays()
    }

    /// Each guard can wake between two turns, in time that the first has paid for and given back. No slack
    /// is kept for a punctual task, so a round that moves an alarm can hold that up.
    pub(crate) fn strays(&self) -> Nanos {
        self.machine.job_overhead * (self.reserved.len() as u64 + u64::from(self.shielded > 0))
    }

    fn fits(&self) -> bool {
        self.meets_deadlines() && self.budget_left().is_none_or(|left| left >= 0)
    }

    fn meets_deadlines(&self) -> bool {
        self.reserved.iter().all(Reserved::fits) && self.tasks.iter().all(PlannedTask::fits)
    }
}

fn too_hard(_: Exhausted) -> Diagnostic {
    Diagnostic::new(format!("the analysis needs more than {MAX_ANALYSIS_TERMS} steps"))
        .note("that takes thousands of different periods, or a load within a hair of 100%")
        .help("round the periods to fewer values, or shorten a wcet")
}
