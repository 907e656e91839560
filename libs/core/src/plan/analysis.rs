//! From a task set to its plan.

use super::order;
use super::reserved::{self, Reserved};
use super::response::{Analyst, Exhausted, MAX_ANALYSIS_TERMS};
use super::types::{MAX_SETS, Ordering, Plan, PlannedTask};
use crate::Diagnostic;
use crate::demand::Load;
use crate::model::{Machine, Task, TaskSet, Threads, Traffic};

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
        let outline = Self {
            given: set.machine,
            measured: set.origin.measured(),
            threads,
            spare_threads: set.spare_threads.0,
            ordering,
            ids: order.into(),
            reserved,
            ..Self::default()
        };
        outline.analysed(&order::renumbered(&set.tasks, order), analyst)
    }

    /// The same priorities, with the `traffic` of each task, by rank, in its budget.
    pub fn with_traffic(&self, traffic: &[Traffic]) -> Result<Self, Diagnostic> {
        self.again(self.given, self.threads, traffic, &mut Analyst::new()).map_err(too_hard)
    }

    /// The same priorities and budgets, with a set for each thread. That is for a machine on which
    /// priorities decide nothing, so that no task need wait there for any but its producers.
    pub fn best_effort(&self) -> Result<Self, Diagnostic> {
        Self { is_best_effort: true, ..self.clone() }.with_traffic(&self.traffic)
    }

    pub(super) fn again(
        &self,
        machine: Machine,
        threads: Threads,
        traffic: &[Traffic],
        analyst: &mut Analyst,
    ) -> Result<Self, Exhausted> {
        let ranked: Vec<_> = self.tasks.iter().map(|each| each.task.clone()).collect();
        let Self { measured, spare_threads, ordering, is_best_effort, .. } = *self;
        let outline = Self {
            given: machine,
            measured,
            threads,
            spare_threads,
            ordering,
            is_best_effort,
            ids: self.ids.clone(),
            traffic: traffic.into(),
            reserved: self.reserved.clone(),
            ..Self::default()
        };
        outline.analysed(&ranked, analyst)
    }

    /// `ranked` has each task, from the highest priority down.
    fn analysed(mut self, ranked: &[Task], analyst: &mut Analyst) -> Result<Self, Exhausted> {
        self.ranks = vec![0; ranked.len()];
        self.ids.iter().enumerate().for_each(|(rank, &id)| self.ranks[id] = rank);
        let punctual = ranked.iter().rposition(|task| task.punctual).map_or(0, |rank| rank + 1);
        let is_alike = |a: &Task, b: &Task| (a.period, a.due()) == (b.period, b.due());
        let sets =
            ranked[..punctual].chunk_by(is_alike).chain(ranked[punctual..].chunk_by(is_alike));
        // With more than the daemon runs, their number is the problem to report.
        self.machine =
            self.given.with_sets(sets.clone().count().min(MAX_SETS), self.reserved.len());
        let most =
            if self.is_best_effort && self.threads == Threads::PerTask { 1 } else { usize::MAX };
        sets.flat_map(|tasks| tasks.chunks(most)).for_each(|tasks| self.push_set(tasks));
        self.shielded = self.sets.partition_point(|set| set.ranks.start < punctual);
        reserved::analyse(&mut self.reserved, &self.machine, analyst)?;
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
}

fn too_hard(_: Exhausted) -> Diagnostic {
    Diagnostic::new(format!("the analysis needs more than {MAX_ANALYSIS_TERMS} steps"))
        .note("that takes thousands of different periods, or a load within a hair of 100%")
        .help("round the periods to fewer values, or shorten a wcet")
}
