//! A core that obeys the account, with the kernel's delays and the steps' faults, and the judge of what
//! then happens.

use std::collections::VecDeque;

use rand::Rng;
use rand::rngs::StdRng;

use crate::account::{Account, Holder, NEVER};
use crate::plan::{CHECK, DECISION, MOVE, QUANTUM, Time, WINDOW};
use crate::sets::{Habit, Scenario, Step};

/// How much the runs have put to the test, and how often each of the two limits excused a step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub sets: u64,
    pub jobs: u64,
    pub rounds: u64,
    pub cuts: u64,
    pub alarms: u64,
    pub cut_beside_a_sleeper: u64,
    pub lost_to_a_second_fault_in_their_run: u64,
}

/// A job, a turn or an alarm, as it really is.
#[derive(Default)]
struct Work {
    steps: VecDeque<(Time, Step)>,
    deadline: Time,
    faults: usize,
    sleeps: bool,
}

/// A round that is under way.
struct Round {
    left: Time,
    short_by: Time,
    /// The wcet of the alarm that it decides on.
    request: Option<Time>,
    is_for_arrival: bool,
}

pub struct Machine<'a> {
    scenario: &'a Scenario,
    dice: StdRng,
    totals: &'a mut Totals,
    account: Account<'a>,
    levels: Vec<Work>,
    alarms: VecDeque<Work>,
    /// When each level is next released, and the next request comes.
    releases: Vec<Time>,
    request: Time,
    timer: Time,
    round: Option<Round>,
    /// What is left of the kernel's delay.
    delay: Time,
    /// In this busy period: whether there has been a delay, and a faulty step that slept.
    was_delayed: bool,
    had_sleeper: bool,
    /// The real-time CPU time that has been used by each instant, less the checks that delays have caused.
    used: VecDeque<(Time, Time)>,
}

type Verdict = Result<(), String>;

impl<'a> Machine<'a> {
    pub fn new(scenario: &'a Scenario, dice: StdRng, totals: &'a mut Totals) -> Self {
        let (mut account, count) = (Account::new(&scenario.plan), scenario.plan.levels.len());
        Self {
            scenario,
            dice,
            totals,
            timer: account.round(|_, _| None),
            account,
            levels: (0..count).map(|_| Work::default()).collect(),
            alarms: VecDeque::new(),
            releases: vec![0; count],
            request: if scenario.requests.is_some() { 0 } else { NEVER },
            round: None,
            delay: 0,
            was_delayed: false,
            had_sleeper: false,
            used: [(0, 0)].into(),
        }
    }

    pub fn run(mut self, end: Time) -> Verdict {
        while self.account.now < end {
            self.release();
            if self.round.as_ref().is_some_and(|round| round.left == 0) {
                self.finish_round()?;
            }
            let is_idle = self.round.is_none() && self.account.entitled().is_none();
            self.account.book(is_idle);
            if is_idle && self.delay == 0 && self.alarms.is_empty() {
                (self.was_delayed, self.had_sleeper) = (false, false);
            }
            self.begin_round();
            if !self.was_delayed && self.scenario.plan.latency > 0 && self.dice.random_ratio(1, 8) {
                (self.was_delayed, self.delay) = (true, self.scenario.plan.latency);
                self.forgive(2 * CHECK);
            }
            self.go_on()?;
        }
        self.totals.sets += 1;
        let is_overdue = |work: &&Work| {
            work.deadline < self.account.now && work.steps.iter().any(|it| !it.1.is_faulty)
        };
        let overdue =
            self.levels.iter().chain(&self.alarms).filter(is_overdue).find(|work| work.faults < 2);
        overdue.map_or(Ok(()), |work| {
            Err(format!("late: what was due at {} has not ended", work.deadline))
        })
    }

    fn work(&mut self, holder: Holder) -> &mut Work {
        match holder {
            Holder::Level(level) => &mut self.levels[level],
            Holder::Alarm => &mut self.alarms[0],
        }
    }

    fn release(&mut self) {
        let (Scenario { plan, habits, ends_early, .. }, now) = (self.scenario, self.account.now);
        for (index, level) in plan.levels.iter().enumerate() {
            if self.releases[index] > now {
                continue;
            }
            let pause = if index < plan.reserved && self.dice.random() {
                self.dice.random_range(0..level.period)
            } else {
                0
            };
            self.releases[index] = now + level.period + pause;
            self.account.release(index);
            if self.levels[index].steps.is_empty() {
                let step = |(&wcet, habit): (&Time, &Habit)| {
                    (wcet, habit.step(&mut self.dice, wcet, *ends_early))
                };
                self.levels[index] = Work::new(
                    level.wcets.iter().zip(&habits[index]).map(step),
                    now + level.deadline,
                );
                self.totals.jobs += 1;
            }
        }
    }

    fn begin_round(&mut self) {
        let (now, is_for_arrival) = (self.account.now, self.account.arrivals > 0);
        let is_asked = !is_for_arrival && self.request <= now && self.account.may_decide();
        if self.round.is_some() || !is_for_arrival && !is_asked && now < self.timer {
            return;
        }
        let request = self.scenario.requests.filter(|_| is_asked).map(|(pause, longest)| {
            self.request = now + self.dice.random_range(0..2 * pause);
            self.dice.random_range(1..=longest)
        });
        let short_by = self.dice.random_range(0..=QUANTUM) * Time::from(self.dice.random_bool(0.5));
        let left = if is_asked { DECISION } else { CHECK } - short_by;
        (self.round, self.timer) = (Some(Round { left, short_by, request, is_for_arrival }), NEVER);
    }

    fn finish_round(&mut self) -> Verdict {
        let Round { short_by, request, is_for_arrival, .. } =
            self.round.take().expect("there is one");
        self.account.arrivals -= Time::from(is_for_arrival);
        self.account.take_bound(short_by);
        self.account.book(false);
        if let Some(wcet) = request {
            let due = self.account.now + wcet + self.dice.random_range(0..2 * WINDOW);
            if let Some(promise) = self.account.decide(wcet, due) {
                let habit =
                    self.scenario.handlers[self.dice.random_range(0..self.scenario.handlers.len())];
                self.alarms.push_back(Work::new(
                    [(wcet, habit.step(&mut self.dice, wcet, self.scenario.ends_early))],
                    promise,
                ));
                self.totals.alarms += 1;
            }
        }
        let (mut cuts, Self { account, levels, alarms, .. }) = (Vec::new(), &mut *self);
        let timer = account.round(|holder, job| {
            let work =
                if let Holder::Level(level) = holder { &mut levels[level] } else { &mut alarms[0] };
            let gone = if job.behind > 0 { 1 } else { work.steps.len() };
            let is_lost = work.faults > 1 && job.is_merged;
            cuts.extend(work.steps.drain(..gone).map(|(_, step)| (holder, step, is_lost)));
            let next = work.steps.front_mut().map(|(wcet, step)| {
                step.work += MOVE;
                *wcet
            });
            _ = (holder == Holder::Alarm).then(|| alarms.pop_front());
            next
        });
        (self.timer, self.totals.rounds) = (timer, self.totals.rounds + 1);
        cuts.into_iter()
            .try_for_each(|(holder, step, is_lost)| self.judge_cut(holder, step, is_lost))?;
        self.check_reserve()
    }

    /// Goes on to the next event, or by a random part of the way there.
    fn go_on(&mut self) -> Verdict {
        let (now, entitled) = (self.account.now, self.account.entitled());
        let waiting = Vec::from_iter(self.account.waiting().take(if self.scenario.is_chain {
            1
        } else {
            usize::MAX
        }));
        let wakes =
            Vec::from_iter(waiting.iter().map(|&holder| self.work(holder).steps[0].1.wakes));
        let events = self.releases.iter().chain(&wakes).chain([&self.timer, &self.request]);
        let next = events
            .copied()
            .filter(|&at| at > now)
            .fold(now + self.dice.random_range(1..600), Time::min);
        let mut length = next - now;
        if self.delay > 0 {
            length = length.min(self.delay);
            self.delay -= length;
            self.account.pass(length, false);
            return Ok(());
        }
        if let Some(round) = &mut self.round {
            length = length.min(round.left);
            round.left -= length;
            self.account.pass(length, true);
            return self.use_cpu(length);
        }
        let Some((&holder, _)) = waiting.iter().zip(wakes).find(|&(_, wakes)| wakes <= now) else {
            self.account.pass(length, false);
            return Ok(());
        };
        self.account.job(holder).has_begun = true;
        let work = self.work(holder);
        let is_faulty_sleeper = work.faults > 0 && work.sleeps;
        let step = &mut work.steps[0].1;
        if step.sleep > 0 && step.work == step.work_after_sleep {
            step.wakes = now + std::mem::take(&mut step.sleep);
            self.had_sleeper |= is_faulty_sleeper;
            self.forgive(if is_faulty_sleeper { CHECK } else { 0 });
            return Ok(());
        }
        length = length.min(step.work - if step.sleep > 0 { step.work_after_sleep } else { 0 });
        step.work -= length;
        let has_ended = step.work == 0;
        self.account.job(holder).budget.cpu += length;
        self.account.pass(length, false);
        self.use_cpu(length)?;
        if has_ended { self.end_step(holder, entitled == Some(holder)) } else { Ok(()) }
    }

    fn end_step(&mut self, holder: Holder, was_entitled: bool) -> Verdict {
        let (plan, now) = (&self.scenario.plan, self.account.now);
        let work = self.work(holder);
        let (_, step) = work.steps.pop_front().expect("it has just run");
        let (deadline, faults, next) =
            (work.deadline, work.faults, work.steps.front().map(|it| it.0));
        let is_lost = faults > 1 && self.account.job(holder).is_merged;
        match next {
            Some(wcet) if self.account.job(holder).behind > 0 => {
                self.account.job(holder).go_on(plan, wcet, false)
            }
            Some(_) => {}
            None => {
                // While an alarm waits, the check that a job has paid for comes as soon as that has ended.
                self.timer = if was_entitled && !self.alarms.is_empty() {
                    now.min(self.timer)
                } else {
                    self.timer
                };
                self.account.end(holder);
                _ = (holder == Holder::Alarm).then(|| self.alarms.pop_front());
            }
        }
        match now <= deadline || step.is_faulty {
            true => Ok(()),
            false if is_lost => {
                self.totals.lost_to_a_second_fault_in_their_run += 1;
                Ok(())
            }
            false => Err(format!("late: {holder:?} was due at {deadline}, and ended at {now}")),
        }
    }

    fn judge_cut(&mut self, holder: Holder, step: Step, is_lost: bool) -> Verdict {
        match () {
            () if step.is_faulty => self.totals.cuts += 1,
            () if is_lost => self.totals.lost_to_a_second_fault_in_their_run += 1,
            () if self.had_sleeper => self.totals.cut_beside_a_sleeper += 1,
            () => return Err(format!("cut: {holder:?} was healthy, at {}", self.account.now)),
        }
        Ok(())
    }

    /// The argument's invariant.
    fn check_reserve(&self) -> Verdict {
        let plan = &self.scenario.plan;
        let slack = self.account.slacks()[self.account.level_of(self.account.entitled())];
        match self.was_delayed || self.had_sleeper || slack >= plan.reserve() {
            true => Ok(()),
            false => Err(format!("reserve: only {slack} is left, at {}", self.account.now)),
        }
    }

    fn forgive(&mut self, length: Time) {
        self.used.iter_mut().rev().skip(1).for_each(|(_, used)| *used += length);
    }

    /// For the `length` that has just passed.
    fn use_cpu(&mut self, length: Time) -> Verdict {
        let (Some(budget), now) = (self.scenario.plan.kernel_budget, self.account.now) else {
            return Ok(());
        };
        let before = self.used.back().map_or(0, |it| it.1);
        self.used.extend([(now - length, before), (now, before + length)]);
        while self.used[0].0 < now - WINDOW {
            self.used.pop_front();
        }
        let used = before + length - self.used[0].1;
        if used <= budget {
            Ok(())
        } else {
            Err(format!("budget: {used} in the window up to {now}"))
        }
    }
}

impl Work {
    fn new(steps: impl IntoIterator<Item = (Time, Step)>, deadline: Time) -> Self {
        let steps = VecDeque::from_iter(steps);
        let (faults, sleeps) = (
            steps.iter().filter(|it| it.1.is_faulty).count(),
            steps.iter().any(|it| it.1.sleep > 0),
        );
        Self { steps, deadline, faults, sleeps }
    }
}
