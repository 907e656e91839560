//! How far a plan is from the edge, with the priorities as they are.

use super::reserved::Reserved;
use super::response::Analyst;
use super::types::{KERNEL_WINDOW, Plan, PlannedTask, Slack};
use super::window::{self, Window};
use crate::demand::{Load, positive};
use crate::model::MAX_DURATION;
use crate::time::{Nanos, Share};

/// Kept back from the kernel's budget, for its tick-by-tick accounting and for bursts from above.
pub(crate) const KERNEL_CUSHION: Nanos = Nanos::millis(10);

/// The most terms that the search for what the wcets could become sums.
const WCET_TERMS: u64 = 40_000_000;

/// The most terms that the search for slack or idle time sums. Cut short, it understates them.
const SPARE_TERMS: u64 = 10_000_000;

/// What may limit the [tolerance](Plan::latency_tolerance).
pub struct Tightest<'a> {
    /// That of a task or a reserved alarm.
    pub name: &'a str,
    /// The least of any task.
    pub task_slack: Nanos,
    /// The least of any reserved alarm.
    pub alarm_slack: Nanos,
}

impl Plan {
    /// What the [verdict](Self::verdict) says, without the work of explaining it.
    pub fn fits(&self) -> bool {
        self.meets_deadlines() && self.budget_left().is_none_or(|left| left >= 0)
    }

    /// The time that alarms and overruns may have in any [`KERNEL_WINDOW`], if the kernel limits it.
    pub fn allowance(&self) -> Option<Nanos> {
        self.budget_left().map(positive)
    }

    /// The longest that the kernel may keep the core from us at a time. It is half of the `margin`,
    /// or of the slack that the tasks can set aside if that is less. The other half is for a step
    /// whose sleep was taken for the kernel's doing. It is no more than the slack of a reserved alarm.
    pub fn latency_tolerance(&self) -> Nanos {
        let of_tasks = self.machine.margin.min(self.machine.set_aside(self.least_slack())) / 2;
        of_tasks.min(self.tightest_alarm().map_or(Nanos::MAX, Reserved::slack))
    }

    /// The task or reserved alarm that leaves the least room for latency, unless there is none.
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

    /// The reserved alarm with the least slack.
    fn tightest_alarm(&self) -> Option<&Reserved> {
        self.reserved.iter().min_by_key(|each| each.slack())
    }

    /// The least slack that a job has when no alarm or overrun has taken any: that of a first job.
    fn least_slack(&self) -> Nanos {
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
    pub(super) fn budget_left(&self) -> Option<i64> {
        *self.budget_left.get_or_init(|| {
            Some(self.kernel_window(&self.demand)?.spare(&mut Analyst::with_effort(SPARE_TERMS)))
        })
    }

    /// For each set, how much the wcet of any one of its tasks could grow with every deadline still
    /// met. `None` if the plan does not fit, or the search would take too long.
    pub fn growth(&self) -> Vec<Option<Nanos>> {
        let mut growth = vec![None; self.sets.len()];
        if !self.meets_deadlines() {
            return growth;
        }
        let (mut windows, mut analyst) = (self.windows(&self.demand), self.wcet_analyst());
        for (index, set) in self.sets.iter().enumerate() {
            let Ok(room) = window::room(&mut windows[index..], set.period, &mut analyst) else {
                break;
            };
            let room = (room >= 0).then(|| self.machine.pace().of(positive(room)));
            growth[index] = room.map(|room| self.growth_within(set, room));
        }
        growth
    }

    /// The longest wcet for the task at `rank` with which the whole plan would fit.
    pub(super) fn wcet_that_fits(&self, rank: usize) -> Option<Nanos> {
        let planned = &self.tasks[rank];
        let set = &self.sets[planned.set];
        if !self.tasks[..set.ranks.start].iter().all(PlannedTask::fits) {
            return None;
        }
        let mut loads = self.demand.clone();
        loads[self.reserved.len() + planned.set].work = Nanos::ZERO;
        let windows = &mut self.windows(&loads)[planned.set..];
        let most = window::room(windows, set.period, &mut self.wcet_analyst()).ok()?;
        let wcet = planned.task.wcet - (set.budget - positive(most));
        (!wcet.is_zero()).then_some(wcet)
    }

    /// Among the sets `from` this one down.
    fn find_least_slack(&self, from: usize) -> Slack {
        let (mut windows, once) = (self.deadlines(&self.demand).split_off(from), MAX_DURATION);
        let _understated = window::room(&mut windows, once, &mut Analyst::with_effort(SPARE_TERMS));
        let slacks = windows.iter().map(|window| positive(window.known_room(once)));
        let (length, set) = slacks.zip(from..).min().unwrap_or((Nanos::MAX, 0));
        Slack { length, set }
    }

    /// Beyond a hundred sets, an answer is worth more than its speed.
    fn wcet_analyst(&self) -> Analyst {
        Analyst::with_effort(if self.sets.len() <= 100 { WCET_TERMS } else { 10 * WCET_TERMS })
    }

    /// All that `loads` must fit into: a window for each set, and then the kernel's.
    fn windows<'a>(&self, loads: &'a [Load]) -> Vec<Window<'a>> {
        let mut windows = self.deadlines(loads);
        windows.extend(self.kernel_window(loads));
        windows
    }

    fn deadlines<'a>(&self, loads: &'a [Load]) -> Vec<Window<'a>> {
        let blocking = self.blocking();
        let sets = (self.reserved.len()..).zip(&self.sets);
        sets.map(|(last, set)| Window::new(&loads[..=last], set.deadline, blocking)).collect()
    }

    /// The busiest window of the kernel's budget, if it has one.
    ///
    /// A window is never busier than the one that starts with its busy period, when nothing is
    /// pending. So no window has less idle time than the first, less what alarms took in it.
    fn kernel_window<'a>(&self, loads: &'a [Load]) -> Option<Window<'a>> {
        let (budget, ours) = (self.machine.kernel_budget, self.machine.pace());
        let kernels = ours.stretch(budget.rest().of(KERNEL_WINDOW) + KERNEL_CUSHION);
        (budget < Share::ALL).then(|| Window::new(loads, KERNEL_WINDOW, kernels))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::model::{Body, Task, TaskSet};

    fn fits_with(set: &TaskSet, name: &str, wcet: Nanos) -> bool {
        let mut set = set.clone();
        set.tasks.iter_mut().find(|task| task.name == name).unwrap().wcet = wcet;
        Plan::new(&set).unwrap().verdict().is_ok()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn advice_on_a_wcet_holds_for_commands_too(
            tasks in prop::collection::vec((2..60u64, 1..400u64, any::<bool>()), 1..7),
        ) {
            let task = |(index, &(ms, share, command)): (usize, &(u64, u64, bool))| Task {
                body: if command { Body::Command(vec!["true".into()]) } else { Body::Burn },
                ..Task::new(index.to_string(), Nanos::millis(ms), Nanos::micros(ms * share))
            };
            let set = TaskSet::new(tasks.iter().enumerate().map(task).collect());
            let plan = Plan::new(&set).unwrap();
            let growth = plan.growth();
            for (rank, PlannedTask { task, set: index, .. }) in plan.tasks().iter().enumerate() {
                if plan.verdict().is_ok() {
                    let most = task.wcet + growth[*index].unwrap();
                    prop_assert!(fits_with(&set, &task.name, most));
                    prop_assert!(!fits_with(&set, &task.name, most + Nanos(3)));
                } else if let Some(shorter) = plan.wcet_that_fits(rank) {
                    prop_assert!(fits_with(&set, &task.name, shorter));
                }
            }
        }
    }

    #[test]
    fn a_hundred_periods_from_a_millisecond_to_hours_all_get_their_growth() {
        let period = |index: i32| Nanos((1e6 * 1.19_f64.powi(index)) as u64);
        let task = |index| Task::new(format!("t{index}"), period(index), period(index) / 150);
        let mut set = TaskSet::new((0..100).map(task).collect());
        set.machine = crate::Machine::IDEAL;
        assert!(Plan::new(&set).unwrap().growth().iter().all(Option::is_some));
    }
}
