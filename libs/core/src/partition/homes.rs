//! The core of each task and alarm, once the groups have theirs.

use std::sync::Arc;

use super::groups::{Group, Groups, share};
use crate::model::Alarm;
use crate::scheduler::{Ask, Scheduler};
use crate::{Diagnostic, Plan, TaskSet};

/// The rows that choosing a core for one alarm may visit on each.
const ALARM_EFFORT: u64 = 50_000;

/// The core of each task and of each alarm, in the order of the file.
pub(super) struct Homes {
    tasks: Vec<usize>,
    alarms: Vec<Option<usize>>,
}

impl Homes {
    /// Where everything is, if the `cores` have these groups.
    pub fn new(groups: &Groups, cores: &[Vec<usize>]) -> Self {
        let TaskSet { tasks, alarms, .. } = groups.set;
        let mut homes = Self { tasks: vec![0; tasks.len()], alarms: vec![None; alarms.len()] };
        for (core, members) in cores.iter().enumerate() {
            for Group { tasks, alarm, .. } in members.iter().map(|&group| &groups.all[group]) {
                tasks.iter().for_each(|&task| homes.tasks[task] = core);
                alarm.iter().for_each(|&alarm| homes.alarms[alarm] = Some(core));
            }
        }
        homes
    }

    /// Finds a core for each alarm that is in no group.
    pub fn place_alarms(&mut self, set: &TaskSet) -> Result<(), Diagnostic> {
        for (home, alarm) in self.alarms.iter_mut().zip(&set.alarms) {
            *home = home.or(set.cpus.iter().position(|&cpu| Some(cpu) == alarm.cpu));
        }
        if self.alarms.contains(&None) {
            let plan = |core| self.plan(set, core).map(|(plan, _)| Arc::new(plan));
            let plans = (0..set.cpus.len()).map(plan).collect::<Result<Vec<_>, _>>()?;
            for (home, alarm) in self.alarms.iter_mut().zip(&set.alarms) {
                *home = home.or_else(|| promptest(&plans, alarm));
            }
        }
        Ok(())
    }

    /// Also returns the alarms of that `core`.
    pub fn plan(&self, set: &TaskSet, core: usize) -> Result<(Plan, Vec<usize>), Diagnostic> {
        let tasks = Vec::from_iter((0..self.tasks.len()).filter(|&it| self.tasks[it] == core));
        let alarms =
            Vec::from_iter((0..self.alarms.len()).filter(|&it| self.alarms[it] == Some(core)));
        Ok((Plan::new(&share(set, &tasks, &alarms))?, alarms))
    }
}

/// The core that would give an `alarm` that is not reserved the best answer at the first release.
fn promptest(plans: &[Arc<Plan>], alarm: &Alarm) -> Option<usize> {
    let answer = |plan: &Arc<Plan>| {
        let mut scheduler = Scheduler::new(Arc::clone(plan));
        scheduler.effort = ALARM_EFFORT;
        let wcet = alarm.wcet + plan.machine().round_trip(&alarm.body);
        scheduler.quote(Ask { wcet, deadline: alarm.deadline }).admission.rank()
    };
    let merit = |&core: &usize| {
        let (plan, is_overfull) = (&plans[core], !plans[core].can_run());
        (
            is_overfull,
            (!is_overfull).then(|| answer(plan)),
            (plan.budgeted_utilization() * 1e6) as u64,
        )
    };
    (0..plans.len()).min_by_key(merit)
}
