//! The part of a scenario that keeps time with devices: deadlines, punctual tasks, reserved alarms and a
//! fast time base.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rtsched_core::model::{Alarm, Body};
use rtsched_core::plan::Reserved;
use rtsched_core::scheduler::Turns;
use rtsched_core::{Instant, Nanos, Plan, Share, Task, TaskSet};

use super::sets::{US, code, spread};

/// Gives `set` some of each.
pub fn add(random: &mut StdRng, set: &mut TaskSet) {
    let odds = *[0.0, 0.2, 0.6].choose(random).unwrap();
    let share = random.random_range(0.3..1.0);
    for task in &mut set.tasks {
        let share = if random.random_bool(0.5) { share } else { random.random_range(0.3..1.0) };
        task.deadline =
            random.random_bool(odds).then_some(Nanos((task.period.0 as f64 * share) as u64));
    }
    if random.random_bool(0.6) {
        let fastest = (0..set.tasks.len()).min_by_key(|&index| set.tasks[index].due()).unwrap();
        let any = random.random_range(0..set.tasks.len());
        set.tasks[if random.random_bool(0.7) { fastest } else { any }].punctual = true;
    }
    if random.random_bool(0.3) {
        set.machine.clock_slew = Share::ppm(*[200, 1_000, 10_000].choose(random).unwrap());
    }
    for index in 0..*[0, 1, 1, 1, 2, 3].choose(random).unwrap() {
        let mut alarm = Alarm::default();
        (alarm.name, alarm.body) = (format!("r{index}"), code(random));
        alarm.wcet = spread(random, US * 21, US * 600);
        alarm.min_interval = Some(spread(random, US * 1_000, US * 100_000));
        set.alarms.push(alarm);
    }
    tighten(random, set);
}

/// Brings half of the reserved alarms' deadlines close to their responses, which keeps their order.
fn tighten(random: &mut StdRng, set: &mut TaskSet) {
    let mut alone = set.clone();
    alone.tasks = vec![Task::new("idle", Nanos::secs(1), US)];
    let mut latest = Nanos::ZERO;
    for Reserved { index, response, deadline, .. } in Plan::new(&alone).unwrap().reserved() {
        let close = response.unwrap_or(*deadline) + spread(random, US, US * 500);
        latest = if random.random_bool(0.5) { close.max(latest).min(*deadline) } else { *deadline };
        set.alarms[*index].deadline = Some(latest);
    }
}

/// What raises a reserved alarm from outside its core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Raiser {
    Device,
    Clients,
    /// Steps on another core.
    Relay,
}

#[derive(Debug)]
pub struct Outside {
    pub raiser: Raiser,
    /// When it becomes readable, or the server reads one, or a step sends one. The last comes first.
    pub times: Vec<Instant>,
}

impl Outside {
    /// It comes exactly as often as it may, seldom, or far too often.
    pub fn new(random: &mut StdRng, terms: &Reserved, end: Instant, has_other_cpu: bool) -> Self {
        let is_library = matches!(terms.alarm.body, Body::Library(_));
        let is_device = is_library && (!has_other_cpu || random.random_bool(0.5));
        let (least, most) =
            *[(1.0, 1.0), (1.0, 1.3), (1.0, 8.0), (0.1, 1.5)].choose(random).unwrap();
        let mut at = Instant(random.random_range(0..terms.interval.0));
        let mut times = Vec::new();
        while at < end && (is_device || has_other_cpu) {
            times.push(at);
            at = at + Nanos((terms.interval.0 as f64 * random.random_range(least..=most)) as u64);
        }
        times.reverse();
        Self { raiser: if is_device { Raiser::Device } else { Raiser::Clients }, times }
    }

    /// Has steps on another core raise it at the same times. That core holds back those that are too soon.
    pub fn relay(&mut self, plan: &Plan, terms: &Reserved) {
        let mut turns = Turns::new(plan, terms);
        self.raiser = Raiser::Relay;
        self.times.reverse();
        self.times
            .retain(|&at| turns.judge((at, at), None).map(|()| turns.give((at, at), None)).is_ok());
        self.times.reverse();
    }

    pub fn next(&self) -> Instant {
        self.times.last().copied().unwrap_or(Instant::NEVER)
    }
}
