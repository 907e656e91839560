//! Seeded task sets whose groups are known, and every way to place them.

use std::ops::Range;

use rtsched_core::model::{Alarm, Threads};
use rtsched_core::{Nanos, Plan, Task, TaskSet};

pub struct Random(pub u64);

impl Random {
    /// By SplitMix64.
    pub fn among(&mut self, range: Range<u64>) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        range.start + (mixed ^ mixed >> 31) % (range.end - range.start)
    }

    pub fn one_in(&mut self, odds: u64) -> bool {
        self.among(0..odds) == 0
    }
}

/// A chain of tasks, or one reserved alarm.
#[derive(Clone)]
pub struct Group {
    pub tasks: Range<usize>,
    pub alarm: Option<usize>,
    pub cpu: Option<usize>,
}

#[derive(Clone)]
pub struct Case {
    pub set: TaskSet,
    pub groups: Vec<Group>,
}

impl Case {
    /// Its CPUs descend, so that none is its own index.
    pub fn new(random: &mut Random, cores: u64, groups: u64) -> Self {
        let mut case = Self { set: TaskSet::default(), groups: Vec::new() };
        case.set.cpus = (0..cores as usize).map(|core| 9 - core).collect();
        case.set.threads = if random.one_in(3) { Threads::PerSet } else { Threads::PerTask };
        for number in 0..groups {
            let cpu = random.one_in(6).then(|| 9 - random.among(0..cores) as usize);
            match number > 0 && random.one_in(6) {
                true => case.add_alarm(random, cpu),
                false => case.add_chain(random, cpu),
            }
        }
        for task in 0..case.set.tasks.len() {
            let other = random.among(0..case.set.tasks.len() as u64) as usize;
            if other > task && random.one_in(2) {
                case.set.tasks[task].delayed_inputs.push(other);
            }
        }
        case
    }

    fn add_alarm(&mut self, random: &mut Random, cpu: Option<usize>) {
        let (mut alarm, index) = (Alarm::default(), self.set.alarms.len());
        let interval = Nanos::millis(random.among(5..40));
        (alarm.name, alarm.cpu) = (format!("a{index}"), cpu);
        (alarm.min_interval, alarm.deadline) = (Some(interval), Some(interval / 2));
        alarm.wcet = interval * random.among(1..10) / 100;
        self.set.alarms.push(alarm);
        self.groups.push(Group { tasks: 0..0, alarm: Some(index), cpu });
    }

    fn add_chain(&mut self, random: &mut Random, cpu: Option<usize>) {
        let (first, base) = (self.set.tasks.len(), [4, 5, 6, 7, 10][random.among(0..5) as usize]);
        let tasks = first..first + random.among(1..4) as usize;
        for index in tasks.clone() {
            let period = Nanos::millis(base << random.among(0..3));
            let wcet = period * random.among(1..12) / 100;
            let mut task = Task::new(format!("t{index}"), period, wcet);
            task.inputs.extend((index > first).then(|| index - 1));
            task.deadline = random.one_in(4).then(|| period * random.among(50..100) / 100);
            task.punctual = random.one_in(12);
            task.cpu = cpu.filter(|_| index + 1 == tasks.end);
            self.set.tasks.push(task);
        }
        self.groups.push(Group { tasks, alarm: None, cpu });
    }

    /// With every wcet at so many `thousandths` of what it is.
    pub fn scaled(&self, thousandths: u64) -> Self {
        let mut case = self.clone();
        let tasks = case.set.tasks.iter_mut().map(|task| &mut task.wcet);
        for wcet in tasks.chain(case.set.alarms.iter_mut().map(|alarm| &mut alarm.wcet)) {
            *wcet = *wcet * thousandths / 1_000;
        }
        case
    }

    /// The largest scale that `fits`, if the next is the first that does not.
    pub fn edge(&self, fits: impl Fn(&TaskSet) -> bool) -> u64 {
        let mut past = 1_000;
        while fits(&self.scaled(past).set) {
            past *= 2;
        }
        let scales = Vec::from_iter(1..past);
        scales.partition_point(|&scale| fits(&self.scaled(scale).set)) as u64
    }

    /// The plan of a core with the groups whose bits are set. A delayed input from another core costs
    /// what one from the task itself would.
    fn plan(&self, chosen: usize) -> Plan {
        let mut set = TaskSet::default();
        set.threads = self.set.threads;
        for (_, group) in self.groups.iter().enumerate().filter(|(bit, _)| chosen >> bit & 1 == 1) {
            set.alarms.extend(group.alarm.map(|index| self.set.alarms[index].clone()));
            for mut task in self.set.tasks[group.tasks.clone()].iter().cloned() {
                task.inputs.fill(set.tasks.len().saturating_sub(1));
                task.delayed_inputs.fill(set.tasks.len());
                set.tasks.push(task);
            }
        }
        Plan::new(&set).unwrap()
    }

    /// Of all the ways that fit, the least load on the busiest core. It counts only cores that are `good`.
    pub fn brute_force(&self, good: impl Fn(&Plan) -> bool) -> Option<f64> {
        let load = |chosen| {
            let plan = self.plan(chosen);
            let is_in_time = plan.tasks().iter().all(|task| task.fits())
                && plan.reserved().iter().all(|alarm| alarm.fits());
            (is_in_time && plan.daemon_verdict().is_ok() && good(&plan))
                .then(|| plan.budgeted_utilization())
        };
        let loads = Vec::from_iter((0..1 << self.groups.len()).map(load));
        let mut best = vec![None::<f64>; loads.len()];
        best[0] = Some(0.0);
        for &cpu in &self.set.cpus {
            let is_barred = |&bit: &usize| self.groups[bit].cpu.is_some_and(|it| it != cpu);
            let barred: usize = (0..self.groups.len()).filter(is_barred).map(|bit| 1 << bit).sum();
            let with_this_core = |all: usize| {
                let open = all & !barred;
                let subsets =
                    std::iter::successors(Some(open), |it| Some(it.checked_sub(1)? & open));
                let ways = subsets.filter_map(|own| Some(loads[own]?.max(best[all ^ own]?)));
                ways.min_by(f64::total_cmp)
            };
            best = (0..loads.len()).map(with_this_core).collect();
        }
        best[loads.len() - 1]
    }
}
