//! Random periods, edges and settings, with wcets scaled until the analysis allows no more.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rtsched_core::plan::{PlannedTask, Traffic};
use rtsched_core::{Nanos, Plan, Task, TaskSet, file};
use rtsched_sdk::wire::InputHeader;
use serde_json::{Value, json};

use super::{devices, least_wcet};
use crate::harness::{US, probe};

const HARMONIC_US: [&[u64]; 3] = [
    &[500, 1_000, 2_000, 10_000, 20_000, 100_000],
    &[1_000, 2_000, 4_000, 8_000, 16_000, 64_000],
    &[1_000, 5_000, 10_000, 50_000, 100_000],
];
const MIXED_US: &[u64] =
    &[500, 1_000, 1_500, 2_500, 3_000, 4_000, 7_000, 10_000, 15_000, 33_000, 50_000, 100_000];
const SIZES: &[u64] = &[8, 8, 64, 64, 256, 1_024, 4_096, 16_384];

#[derive(Clone, Copy)]
pub struct Timing {
    pub period: u64,
    pub wcet: u64,
}

/// A task file that bears this `latency`, and the timing of each task in it. It has alarms only if it
/// `has_devices`, and its tasks have no params but the outputs' sizes. Each task's body is a placeholder,
/// since the analysis charges by its kind.
pub fn draw(random: &mut StdRng, latency: Nanos, has_devices: bool) -> (Value, Vec<Timing>) {
    let (count, is_harmonic) = (random.random_range(1..=14), random.random_bool(0.5));
    let ease = if random.random_ratio(1, 3) { random.random_range(0.6..0.95) } else { 1.0 };
    loop {
        let periods = periods(random, count, is_harmonic);
        let mut file = outline(random, &periods);
        if has_devices {
            devices::add(random, &mut file, &periods);
        }
        let weights: Vec<f64> =
            (0..count).map(|_| random.random_range(0.2..1.0_f64).powi(3)).collect();
        let mut set = file::parse(file.to_string().as_bytes()).unwrap();
        let Some(edge) = edge(&mut set, &weights, latency) else { continue };
        scale(&mut set, &weights, edge * ease);
        for (entry, task) in file["tasks"].as_array_mut().unwrap().iter_mut().zip(&set.tasks) {
            entry["wcet"] = format!("{}ns", task.wcet.0).into();
        }
        let timing = |task: &Task| Timing { period: task.period.0, wcet: task.wcet.0 };
        return (file, set.tasks.iter().map(timing).collect());
    }
}

/// Drawn from a few values, so that sets have several tasks. Most lists have a servo rate.
fn periods(random: &mut StdRng, count: usize, is_harmonic: bool) -> Vec<u64> {
    let menu = if is_harmonic { HARMONIC_US.choose(random).unwrap() } else { MIXED_US };
    let kinds = random.random_range(2..=5);
    let chosen: Vec<_> = menu.choose_multiple(random, kinds).collect();
    let mut periods: Vec<_> = (0..count).map(|_| **chosen.choose(random).unwrap() * US).collect();
    if random.random_bool(0.6) {
        periods[0] = if random.random_bool(0.4) { menu[0] * US } else { 1_000 * US };
    }
    periods.shuffle(random);
    periods
}

fn outline(random: &mut StdRng, periods: &[u64]) -> Value {
    let commands = *[0.0, 0.0, 0.15, 0.4].choose(random).unwrap();
    let entry = |index: usize| {
        let (inputs, delayed) = inputs(random, periods, index);
        let mut entry = json!({
            "name": format!("t{index}"), "period": format!("{}ns", periods[index]), "wcet": "1us",
            "inputs": inputs, "delayed-inputs": delayed, "params": {"size": SIZES.choose(random)},
        });
        if random.random_bool(commands) {
            entry["command"] = json!(["placeholder"]);
        } else {
            entry["library"] = "placeholder".into();
        }
        entry
    };
    let mut file = json!({"tasks": Vec::from_iter((0..periods.len()).map(entry))});
    file["threads"] = json!(["per-task", "per-set"].choose(random));
    if random.random_ratio(1, 3) {
        file["wake-ahead"] = format!("{}us", random.random_range(20..=200)).into();
    }
    file
}

/// Up to two of each kind. A slower producer is rare, since it keeps the whole set's load low.
fn inputs(random: &mut StdRng, periods: &[u64], to: usize) -> (Vec<String>, Vec<String>) {
    let odds = |from: usize| match (periods[from], periods[to]) {
        (producer, consumer) if consumer.is_multiple_of(producer) => 0.3,
        (producer, consumer) if producer.is_multiple_of(consumer) => 0.03,
        _ => 0.0,
    };
    let inputs: Vec<_> =
        (0..to).rev().filter(|&from| random.random_bool(odds(from))).take(2).collect();
    let others: Vec<_> = (0..periods.len()).filter(|from| !inputs.contains(from)).collect();
    let count = *[0, 0, 1, 2].choose(random).unwrap();
    let name = |index: &usize| format!("t{index}");
    (inputs.iter().map(name).collect(), others.choose_multiple(random, count).map(name).collect())
}

/// The greatest load that fits, to a millionth of the core; `None` if not even the least wcets do.
fn edge(set: &mut TaskSet, weights: &[f64], latency: Nanos) -> Option<f64> {
    let mut fits = |load: f64| {
        scale(set, weights, load);
        Plan::new(set)
            .and_then(|plan| plan.with_traffic(&traffic(&plan)))
            .is_ok_and(|plan| plan.verdict().is_ok() && plan.latency_tolerance() >= latency)
    };
    let (mut low, mut high) = fits(0.0).then_some((0.0, 1.0))?;
    while high - low > 1e-6 {
        let middle = f64::midpoint(low, high);
        *if fits(middle) { &mut low } else { &mut high } = middle;
    }
    Some(low)
}

/// What the daemon will find once the probes have started.
fn traffic(plan: &Plan) -> Vec<Traffic> {
    let producers = |task: &Task| [&task.inputs[..], &task.delayed_inputs].concat();
    let read: Vec<_> = plan.tasks().iter().flat_map(|each| producers(&each.task)).collect();
    let size = |rank: usize| probe::size(&plan.tasks()[rank].task);
    let traffic = |(rank, PlannedTask { task, .. }): (usize, &PlannedTask)| {
        let inputs: usize =
            producers(task).into_iter().map(|it| InputHeader::SIZE + size(it)).sum();
        let is_command = task.body.is_command();
        Traffic {
            copied: size(rank) * usize::from(read.contains(&rank)),
            through_socket: (inputs + size(rank)) * usize::from(is_command),
            tapped: None,
        }
    };
    plan.tasks().iter().enumerate().map(traffic).collect()
}

/// Shares `load` out by weight, on top of the least wcets.
fn scale(set: &mut TaskSet, weights: &[f64], load: f64) {
    let total: f64 = weights.iter().sum();
    for (task, weight) in set.tasks.iter_mut().zip(weights) {
        task.wcet = Nanos(least_wcet() + (task.period.0 as f64 * load * weight / total) as u64);
    }
}
