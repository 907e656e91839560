//! A model that shares no formula with the scheduler: it goes a tick at a time, and gives an alarm
//! a tick whenever trying it out shows that no deadline would be missed.

use std::collections::VecDeque;

/// A budget, and how much of it is really needed.
#[derive(Clone, Copy, Default)]
struct Work {
    budget: u64,
    need: u64,
}

impl Work {
    fn whole(budget: u64) -> Self {
        Self { budget, need: budget }
    }

    /// Runs it for a tick, and says whether that ended it.
    fn tick(&mut self) -> bool {
        (self.budget, self.need) = (self.budget - 1, self.need - 1);
        if self.need == 0 {
            self.budget = 0;
        }
        self.need == 0
    }
}

#[derive(Clone)]
pub struct Model {
    /// Each task's wcet, period and real need, in priority order.
    tasks: Vec<(u64, u64, u64)>,
    hyperperiod: u64,
    pub now: u64,
    jobs: Vec<Work>,
    alarms: VecDeque<Work>,
    pub finishes: Vec<u64>,
    pub missed: bool,
}

impl Model {
    pub fn new(tasks: Vec<(u64, u64, u64)>) -> Self {
        let hyperperiod = (1..).find(|t| tasks.iter().all(|task| t % task.1 == 0)).unwrap();
        let jobs = tasks.iter().map(|&(budget, _, need)| Work { budget, need }).collect();
        let (alarms, finishes) = (VecDeque::new(), Vec::new());
        Self { tasks, hyperperiod, now: 0, jobs, alarms, finishes, missed: false }
    }

    /// Whether the tasks alone meet every deadline from here on.
    pub fn is_safe(&self) -> bool {
        let mut trial = self.at_worst();
        while !trial.missed && trial.now < (self.now / self.hyperperiod + 1) * self.hyperperiod {
            trial.run_task();
        }
        !trial.missed
    }

    /// The idle ticks that the tasks alone would leave in this hyperperiod, less the alarms' needs.
    pub fn residual(&self) -> u64 {
        let mut trial = self.at_worst();
        let ticks = self.hyperperiod - self.now % self.hyperperiod;
        let idle = (0..ticks).filter(|_| !trial.run_task()).count() as u64;
        idle.saturating_sub(self.alarms.iter().map(|alarm| alarm.budget).sum())
    }

    /// Returns the promised finish, if the alarm is accepted.
    pub fn submit(&mut self, budget: u64, need: u64, deadline: Option<u64>) -> Option<u64> {
        if deadline.is_none() && self.residual() < budget {
            return None;
        }
        let mut trial = self.at_worst();
        trial.alarms.push_back(Work::whole(budget));
        while !trial.is_quiet() {
            if deadline.is_some_and(|deadline| trial.now >= self.now + deadline) {
                return None;
            }
            trial.tick();
        }
        self.alarms.push_back(Work { budget, need });
        Some(trial.now)
    }

    pub fn is_quiet(&self) -> bool {
        self.alarms.is_empty()
    }

    pub fn tick(&mut self) {
        if self.is_quiet() || !self.can_spare_a_tick() {
            self.run_task();
            return;
        }
        if self.alarms[0].tick() {
            self.alarms.pop_front();
            self.finishes.push(self.now + 1);
        }
        self.end_tick();
    }

    fn can_spare_a_tick(&self) -> bool {
        let mut trial = self.clone();
        trial.end_tick();
        trial.is_safe()
    }

    fn at_worst(&self) -> Self {
        let mut worst = self.clone();
        worst.tasks.iter_mut().for_each(|task| task.2 = task.0);
        worst.jobs.iter_mut().chain(&mut worst.alarms).for_each(|w| *w = Work::whole(w.budget));
        worst
    }

    fn run_task(&mut self) -> bool {
        let ran = self.jobs.iter_mut().find(|job| job.need > 0).map(Work::tick).is_some();
        self.end_tick();
        ran
    }

    fn end_tick(&mut self) {
        self.now += 1;
        for (job, &(budget, period, need)) in self.jobs.iter_mut().zip(&self.tasks) {
            if self.now.is_multiple_of(period) {
                self.missed |= job.need > 0;
                *job = Work { budget, need };
            }
        }
    }
}
