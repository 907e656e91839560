//! The groups of a task set, and the analysis of any choice of them on one core.

use std::collections::BTreeMap;

use crate::model::{Alarm, Threads};
use crate::plan::MAX_SETS;
use crate::{Nanos, Plan, Task, TaskSet, graph};

/// More than the error in a sum of loads.
pub(super) const ROUNDING: f64 = 1e-9;

/// Tasks that inputs join, or one reserved alarm.
pub(super) struct Group {
    /// Ascending.
    pub tasks: Vec<usize>,
    pub alarm: Option<usize>,
    /// The core that the file gives it.
    pub core: Option<usize>,
    /// About what share of a core it takes, and a share that it takes at the least.
    pub load: f64,
    pub least_load: f64,
    pub shortest_period: Nanos,
    /// The least that its first jobs take, by when they are due.
    first_jobs: BTreeMap<Nanos, Nanos>,
}

pub(super) struct Groups<'a> {
    pub set: &'a TaskSet,
    /// The heaviest first.
    pub all: Vec<Group>,
}

impl<'a> Groups<'a> {
    pub fn new(set: &'a TaskSet) -> Self {
        let core = |cpu: Option<usize>| set.cpus.iter().position(|&it| Some(it) == cpu);
        let least_overhead = set.machine.call_overhead().min(set.machine.job_overhead);
        let of_tasks = graph::components(&set.tasks).into_iter().map(|mut tasks| {
            tasks.sort_unstable();
            let members = || tasks.iter().map(|&index| &set.tasks[index]);
            let mut first_jobs = BTreeMap::new();
            for task in members() {
                *first_jobs.entry(task.due()).or_default() += task.wcet + least_overhead;
            }
            Group {
                core: core(members().find_map(|task| task.cpu)),
                load: members().map(|task| load_of(set, task)).sum(),
                least_load: members().map(|it| (it.wcet + least_overhead).ratio(it.period)).sum(),
                shortest_period: members().map(|task| task.period).min().unwrap_or_default(),
                alarm: None,
                first_jobs,
                tasks,
            }
        });
        let of_alarms = set.alarms.iter().enumerate().filter_map(|(index, alarm)| {
            let (&Alarm { wcet, ref body, .. }, interval) = (alarm, alarm.min_interval?);
            let work = wcet + set.machine.round_trip(body) + set.machine.job_overhead * 7 / 2;
            Some(Group {
                core: core(alarm.cpu),
                load: work.ratio(interval),
                least_load: wcet.ratio(interval),
                shortest_period: interval,
                alarm: Some(index),
                first_jobs: BTreeMap::new(),
                tasks: Vec::new(),
            })
        });
        let mut all = Vec::from_iter(of_tasks.chain(of_alarms));
        all.sort_by(|a, b| b.load.total_cmp(&a.load));
        Self { set, all }
    }

    /// For each core, the groups that the file gives it.
    pub fn pinned(&self) -> Vec<Vec<usize>> {
        let of_core =
            |core| (0..self.all.len()).filter(|&it| self.all[it].core == Some(core)).collect();
        (0..self.set.cpus.len()).map(of_core).collect()
    }

    pub fn free(&self) -> impl Iterator<Item = usize> {
        (0..self.all.len()).filter(|&group| self.all[group].core.is_none())
    }

    pub fn load(&self, members: &[usize]) -> f64 {
        members.iter().fold(0.0, |sum, &group| sum + self.all[group].load)
    }

    pub fn least_load(&self, members: &[usize]) -> f64 {
        members.iter().map(|&group| self.all[group].least_load).sum()
    }

    /// How many tasks and alarms these `members` have, which is what it costs to analyse them.
    pub fn size(&self, members: &[usize]) -> usize {
        members.iter().map(|&group| self.all[group].tasks.len().max(1)).sum()
    }

    /// The plan of one core that has these `members`, unless it is too hard to analyse.
    pub fn plan(&self, members: &[usize]) -> Option<Plan> {
        let groups = || members.iter().map(|&group| &self.all[group]);
        let mut tasks = Vec::from_iter(groups().flat_map(|group| &group.tasks).copied());
        let mut alarms = Vec::from_iter(groups().filter_map(|group| group.alarm));
        tasks.sort_unstable();
        alarms.sort_unstable();
        Plan::new(&share(self.set, &tasks, &alarms)).ok()
    }

    /// That plan, if it fits.
    pub fn fitting(&self, members: &[usize]) -> Option<Plan> {
        self.may_fit(members).then(|| self.plan(members))?.filter(Plan::can_run)
    }

    /// What any plan needs, and is quicker to tell: room in the long run, and for the first jobs.
    fn may_fit(&self, members: &[usize]) -> bool {
        let mut jobs = Vec::from_iter(members.iter().flat_map(|&it| &self.all[it].first_jobs));
        jobs.sort_unstable();
        let in_time = |done: Nanos, (&due, &work)| Some(done + work).filter(|&end| end <= due);
        self.least_load(members) <= 1.0 + ROUNDING
            && jobs.into_iter().try_fold(Nanos::ZERO, in_time).is_some()
    }
}

/// About what share of a core this `task` of `set` takes.
pub(super) fn load_of(set: &TaskSet, task: &Task) -> f64 {
    let shares_threads =
        set.threads == Threads::PerSet || set.tasks.len() > MAX_SETS * set.cpus.len();
    let overhead = match shares_threads && !task.body.has_process() {
        true => set.machine.call_overhead(),
        false => set.machine.job_overhead + set.machine.round_trip(&task.body),
    };
    (task.wcet + overhead).ratio(task.period)
}

/// These `tasks` and `alarms` of `set`, as a set of their own. Both ascend, and no input leads out.
pub(super) fn share(set: &TaskSet, tasks: &[usize], alarms: &[usize]) -> TaskSet {
    let within =
        |all: &[usize]| Vec::from_iter(all.iter().filter_map(|it| tasks.binary_search(it).ok()));
    let task = |&index: &usize| {
        let task = &set.tasks[index];
        let (inputs, delayed_inputs) = (within(&task.inputs), within(&task.delayed_inputs));
        let remote_inputs = task.delayed_inputs.len() - delayed_inputs.len();
        Task { inputs, delayed_inputs, remote_inputs, ..task.clone() }
    };
    let TaskSet { machine, threads, spare_threads, ref origin, .. } = *set;
    TaskSet {
        machine,
        threads,
        spare_threads,
        origin: origin.clone(),
        tasks: tasks.iter().map(task).collect(),
        alarms: alarms.iter().map(|&index| set.alarms[index].clone()).collect(),
        ..TaskSet::default()
    }
}
