//! Makes a task set from a seed, at the edge of what `check` accepts.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rtsched_core::model::{Alarm, Body, OnOverrun, Threads};
use rtsched_core::partition::Partition;
use rtsched_core::scheduler::Ask;
use rtsched_core::{Nanos, Plan, Task, TaskSet};

use super::reservations;

pub const US: Nanos = Nanos::micros(1);
pub const MS: Nanos = Nanos::millis(1);
const LEAST_WCET: Nanos = Nanos::micros(21);
const HARMONIC_US: [&[u64]; 3] = [
    &[250, 500, 1_000, 2_000, 10_000, 20_000, 100_000],
    &[1_000, 2_000, 4_000, 8_000, 16_000, 64_000],
    &[5_000, 10_000, 50_000, 100_000, 200_000, 1_000_000],
];
const MIXED_US: &[u64] =
    &[500, 1_000, 1_500, 2_500, 3_000, 4_000, 7_000, 10_000, 15_000, 33_000, 70_000, 150_000];
/// One scenario in so many has dozens of tasks, each with a period of its own.
const MANY_SETS_EVERY: u64 = 50;
/// And one in so many has dozens of short tasks on one or two threads.
const MANY_CALLS_EVERY: u64 = 10;

pub fn at_the_edge(random: &mut StdRng, seed: u64, has_devices: bool, cores: usize) -> Partition {
    let has_many_sets = cores == 1 && seed % MANY_SETS_EVERY == MANY_SETS_EVERY - 1;
    let has_many_calls = cores == 1 && seed % MANY_CALLS_EVERY == 4;
    let count = random.random_range(if has_many_sets || has_many_calls { 8..=80 } else { 1..=14 });
    let is_harmonic = random.random_bool(0.5);
    let ease = if random.random_ratio(1, 3) { random.random_range(0.5..1.0) } else { 1.0 };
    let mode = *[Threads::PerTask, Threads::PerSet].choose(random).unwrap();
    let alarms: Vec<_> = (0..random.random_range(0..4)).map(|index| alarm(random, index)).collect();
    loop {
        let periods = match has_many_sets {
            true => many_periods(random, count),
            false if has_many_calls => servo_periods(random, count),
            false => few_periods(random, count, is_harmonic),
        };
        let mut set = outline(random, &periods);
        set.alarms.clone_from(&alarms);
        if has_devices && !has_many_sets {
            reservations::add(random, &mut set);
        }
        set.threads = if has_many_calls { Threads::PerSet } else { mode };
        for task in set.tasks.iter_mut().filter(|task| has_many_calls && task.body != Body::Burn) {
            (task.body, task.delayed_inputs) = (Body::Library("body".into()), Vec::new());
            task.inputs.truncate(2);
        }
        let weights: Vec<_> =
            (0..count).map(|_| random.random_range(0.2..1.0_f64).powi(3)).collect();
        scale(&mut set, &weights, None, 0.0);
        let cpus = if cores == 1 { vec![None] } else { pin(random, &mut set, cores) };
        let mut filled = cpus.into_iter().map(|cpu| fill(&mut set, &weights, cpu, ease));
        if let Some(partition) = filled.try_fold(None, |_, each| each.map(Some)).flatten() {
            return partition;
        }
    }
}

/// Keeps the tasks and reserved alarms where `check` places them, and puts the other alarms anywhere.
fn pin(random: &mut StdRng, set: &mut TaskSet, cores: usize) -> Vec<Option<usize>> {
    set.cpus = (0..cores).collect();
    let partition = Partition::new(set).unwrap();
    for task in &mut set.tasks {
        let place = partition.tasks.iter().position(|placed| placed.name == task.name);
        task.cpu = Some(partition.find_task(place.unwrap()).0);
    }
    for (index, alarm) in set.alarms.iter_mut().enumerate() {
        let placed = alarm.min_interval.map(|_| partition.find_alarm(index).0);
        alarm.cpu = placed.or_else(|| Some(random.random_range(0..cores)));
    }
    set.cpus.iter().copied().map(Some).collect()
}

/// Gives the tasks of `cpu` this `ease` of the most load that fits. `None` if not even the least does.
fn fill(set: &mut TaskSet, weights: &[f64], cpu: Option<usize>, ease: f64) -> Option<Partition> {
    let mut partition = |load: f64| {
        scale(set, weights, cpu, load);
        Partition::new(set).ok().filter(|it| it.verdict(Plan::verdict).is_ok())
    };
    let (mut low, mut high) = (0.0, 1.0);
    while high - low > 1e-5 && (low > 0.0 || high < 1.0 || partition(0.0).is_some()) {
        let middle = f64::midpoint(low, high);
        *if partition(middle).is_some() { &mut low } else { &mut high } = middle;
    }
    partition(low * ease)
}

/// Shares `load` out among the tasks of `cpu` by weight, on top of the least wcets.
fn scale(set: &mut TaskSet, weights: &[f64], cpu: Option<usize>, load: f64) {
    let own = Vec::from_iter(set.tasks.iter_mut().zip(weights).filter(|(task, _)| task.cpu == cpu));
    let total: f64 = own.iter().map(|&(_, weight)| weight).sum();
    for (task, weight) in own {
        task.wcet = LEAST_WCET + Nanos((task.period.0 as f64 * load * weight / total) as u64);
    }
}

/// So few that sets have several tasks.
fn few_periods(random: &mut StdRng, count: usize, is_harmonic: bool) -> Vec<Nanos> {
    let menu = if is_harmonic { HARMONIC_US.choose(random).unwrap() } else { MIXED_US };
    let kinds = random.random_range(1..=5);
    let chosen: Vec<_> = menu.choose_multiple(random, kinds).collect();
    (0..count).map(|_| US * **chosen.choose(random).unwrap()).collect()
}

/// A servo's, at which so many tasks only just fit, and for the last few perhaps a slower one.
fn servo_periods(random: &mut StdRng, count: usize) -> Vec<Nanos> {
    let (servo, slower) =
        (US * (600 + count as u64 * random.random_range(35..90)), random.random_range(1..5));
    (0..count).map(|index| if index * 4 < count * 3 { servo } else { servo * slower }).collect()
}

/// One task at a servo's rate, above all the others.
fn many_periods(random: &mut StdRng, count: usize) -> Vec<Nanos> {
    let servo = MS * random.random_range(1..=4);
    let others = (1..count).map(|_| US * random.random_range(20_000..200_000));
    [servo].into_iter().chain(others).collect()
}

/// Edges and bodies.
fn outline(random: &mut StdRng, periods: &[Nanos]) -> TaskSet {
    let count = periods.len();
    let task = |to: usize| {
        let odds = |from: usize| match (periods[from].0, periods[to].0) {
            (producer, consumer) if consumer.is_multiple_of(producer) => 0.25,
            (producer, consumer) if producer.is_multiple_of(consumer) => 0.03,
            _ => 0.0,
        };
        let mut task = Task::new(format!("t{to}"), periods[to], US);
        task.inputs = (0..to).filter(|&from| random.random_bool(odds(from))).collect();
        task.delayed_inputs = (0..count)
            .filter(|from| !task.inputs.contains(from) && random.random_bool(0.1))
            .collect();
        let policies = [OnOverrun::Skip, OnOverrun::Skip, OnOverrun::CatchUp, OnOverrun::Stop];
        task.on_overrun = *policies.choose(random).unwrap();
        task.body = if random.random_bool(0.05) { Body::Burn } else { code(random) };
        task
    };
    let mut set = TaskSet::new((0..count).map(task).collect());
    if random.random_ratio(1, 3) {
        set.machine.wake_ahead = US * random.random_range(20..=200);
    }
    set
}

pub fn code(random: &mut StdRng) -> Body {
    if random.random_bool(0.1) { Body::Command(Vec::new()) } else { Body::Library("body".into()) }
}

fn alarm(random: &mut StdRng, index: usize) -> Alarm {
    let (mut alarm, ask) = (Alarm::default(), ask(random));
    (alarm.name, alarm.body) = (format!("a{index}"), code(random));
    (alarm.wcet, alarm.deadline) = (ask.wcet, ask.deadline);
    alarm
}

pub fn ask(random: &mut StdRng) -> Ask {
    let wcet = spread(random, LEAST_WCET, MS * 40);
    let deadline = random.random_bool(0.9).then(|| wcet + spread(random, US * 500, MS * 3_000));
    Ask { wcet, deadline }
}

/// A time from `least` to `most`, with every order of magnitude equally likely.
pub fn spread(random: &mut StdRng, least: Nanos, most: Nanos) -> Nanos {
    Nanos((least.0 as f64 * most.ratio(least).powf(random.random())) as u64)
}
