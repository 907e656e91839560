//! A task set shared out among its cores, each of which has a [`Plan`] of its own.
//!
//! Tasks that `inputs` join form a *group*, and so does each reserved alarm. A group stays on one core.
//! `search` chooses the cores, and `advice` says what to change if no choice fits.

mod advice;
mod exact;
mod groups;
mod homes;
mod search;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use groups::Groups;
use homes::Homes;

use crate::model::Alarm;
use crate::{Diagnostic, Nanos, Plan, Task, TaskSet, demand};

/// A task's *place* is its index here. With one core, that is its rank.
#[derive(Clone, Debug)]
pub struct Partition {
    /// In the order of `cpus`.
    pub cores: Vec<Core>,
    /// Core by core, from the highest priority down, with their inputs given as places.
    pub tasks: Vec<Task>,
    /// In the order of the file.
    pub alarms: Vec<Alarm>,
    /// Why no placement fits, if there are several cores and none does.
    flaw: Option<Diagnostic>,
}

/// One core's share.
#[derive(Clone, Debug)]
pub struct Core {
    /// It is empty if the file leaves its one core to the daemon.
    pub cpu: Option<usize>,
    /// The priorities and the analysis of its tasks.
    pub plan: Arc<Plan>,
    /// The places of the plan's tasks.
    pub tasks: Range<usize>,
    /// Its alarms, ascending. The plan knows each by its index in this list.
    pub alarms: Vec<usize>,
}

impl Partition {
    /// A set that does not fit still has one: see [`verdict`](Self::verdict). Fails only if the
    /// analysis would take too long.
    pub fn new(set: &TaskSet) -> Result<Self, Diagnostic> {
        Self::with(set, true)
    }

    /// The same, without the search for advice on a set that fits no cores.
    pub fn without_advice(set: &TaskSet) -> Result<Self, Diagnostic> {
        Self::with(set, false)
    }

    fn with(set: &TaskSet, advises: bool) -> Result<Self, Diagnostic> {
        if set.cpus.is_empty() {
            return Ok(Self::of(
                set,
                vec![(set.cpu, Plan::new(set)?, (0..set.alarms.len()).collect())],
            ));
        }
        let groups = Groups::new(set);
        let outcome = search::place(&groups, usize::MAX);
        let misfit = outcome.misfit.filter(|_| advises);
        let flaw = misfit.map(|misfit| advice::explain(&groups, &outcome.cores, misfit));
        let mut homes = Homes::new(&groups, &outcome.cores);
        homes.place_alarms(set)?;
        let core =
            |(core, &cpu)| homes.plan(set, core).map(|(plan, alarms)| (Some(cpu), plan, alarms));
        let cores = set.cpus.iter().enumerate().map(core).collect::<Result<_, _>>()?;
        Ok(Self { flaw, ..Self::of(set, cores) })
    }

    fn of(set: &TaskSet, shares: Vec<(Option<usize>, Plan, Vec<usize>)>) -> Self {
        let indices: HashMap<_, _> = set.tasks.iter().map(|task| &task.name).zip(0..).collect();
        let (mut order, mut cores) = (Vec::<usize>::new(), Vec::new());
        for (cpu, plan, alarms) in shares {
            let first = order.len();
            order.extend(plan.tasks().iter().map(|planned| indices[&planned.task.name]));
            cores.push(Core { cpu, plan: Arc::new(plan), tasks: first..order.len(), alarms });
        }
        let tasks = crate::plan::order::renumbered(&set.tasks, &order);
        Self { cores, tasks, alarms: set.alarms.clone(), flaw: None }
    }

    /// Whether every core fits, as the `judge` sees that.
    pub fn verdict(&self, judge: fn(&Plan) -> Result<(), Diagnostic>) -> Result<(), Diagnostic> {
        let of_cores = self.cores.iter().try_for_each(|core| judge(&core.plan));
        of_cores.map_err(|flaw| self.flaw.clone().unwrap_or(flaw))
    }

    /// What tells this `core` from the others in any output. With no others, nothing does.
    pub fn label(&self, core: usize) -> Option<usize> {
        self.cores[core].cpu.filter(|_| self.cores.len() > 1)
    }

    /// The core of the task at this `place`, and its rank there.
    pub fn find_task(&self, place: usize) -> (usize, usize) {
        let core = self.cores.partition_point(|core| core.tasks.end <= place);
        (core, place - self.cores[core].tasks.start)
    }

    /// The core of the alarm with this `index`, and its index there.
    pub fn find_alarm(&self, index: usize) -> (usize, usize) {
        let mut cores = self.cores.iter().enumerate();
        let found =
            cores.find_map(|(core, it)| Some((core, it.alarms.binary_search(&index).ok()?)));
        found.expect("each alarm has a core")
    }

    /// How many sets the cores before this one have. Any output numbers the sets through all cores.
    pub fn first_set(&self, core: usize) -> usize {
        self.cores[..core].iter().map(|core| core.plan.sets().len()).sum()
    }

    /// That of all the tasks together, if it fits in 64 bits.
    pub fn hyperperiod(&self) -> Option<Nanos> {
        hyperperiod(self.cores.iter().map(|core| core.plan.as_ref()))
    }

    /// The alarms of this `core`, in the order in which its plan knows them.
    pub fn alarms_of(&self, core: &Core) -> Vec<Alarm> {
        core.alarms.iter().map(|&index| self.alarms[index].clone()).collect()
    }
}

pub(crate) fn hyperperiod<'a>(plans: impl Iterator<Item = &'a Plan>) -> Option<Nanos> {
    let loads = Vec::from_iter(plans.flat_map(Plan::loads).copied());
    demand::hyperperiod(&loads).filter(|_| !loads.is_empty())
}
