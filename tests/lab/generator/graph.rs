//! Random periods, edges and settings, with wcets scaled until the analysis allows no more.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rtsched_core::model::Traffic;
use rtsched_core::partition::Partition;
use rtsched_core::{Nanos, Task, TaskSet, file};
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
/// since the analysis charges by its kind. With several `cpus`, each is at its own edge.
pub fn draw(
    random: &mut StdRng,
    latency: Nanos,
    has_devices: bool,
    cpus: &[usize],
) -> (Value, Vec<Timing>) {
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
        let cpus = if cpus.len() > 1 { pin(&mut file, cpus) } else { vec![None] };
        let mut set = file::parse(file.to_string().as_bytes()).unwrap();
        cpus.iter().for_each(|&cpu| scale(&mut set, &weights, cpu, 0.0));
        let fill = |cpu| {
            edge(&mut set, &weights, cpu, latency)
                .map(|edge| scale(&mut set, &weights, cpu, edge * ease))
        };
        if cpus.into_iter().try_for_each(fill).is_none() {
            continue;
        }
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

/// Keeps the tasks and reserved alarms of `file` where `check` places them among the `cpus`.
fn pin(file: &mut Value, cpus: &[usize]) -> Vec<Option<usize>> {
    file["cpus"] = cpus.into();
    let partition = Partition::new(&file::parse(file.to_string().as_bytes()).unwrap()).unwrap();
    for entry in file["tasks"].as_array_mut().unwrap() {
        let place = partition.tasks.iter().position(|task| entry["name"] == task.name).unwrap();
        entry["cpu"] = cpus[partition.find_task(place).0].into();
    }
    for index in 0..partition.alarms.len() {
        file["alarms"][index]["cpu"] = cpus[partition.find_alarm(index).0].into();
    }
    cpus.iter().copied().map(Some).collect()
}

/// The greatest load that fits on `cpu`, to a millionth of it; `None` if not even the least wcets do.
fn edge(set: &mut TaskSet, weights: &[f64], cpu: Option<usize>, latency: Nanos) -> Option<f64> {
    let mut fits = |load: f64| {
        scale(set, weights, cpu, load);
        Partition::new(set).is_ok_and(|Partition { cores, tasks, .. }| {
            let traffic = traffic(&tasks);
            let mut plans =
                cores.iter().map(|core| core.plan.with_traffic(&traffic[core.tasks.clone()]));
            plans.all(|it| {
                it.is_ok_and(|plan| plan.verdict().is_ok() && plan.latency_tolerance() >= latency)
            })
        })
    };
    let (mut low, mut high) = fits(0.0).then_some((0.0, 1.0))?;
    while high - low > 1e-6 {
        let middle = f64::midpoint(low, high);
        *if fits(middle) { &mut low } else { &mut high } = middle;
    }
    Some(low)
}

/// What the daemon will find once the probes have started.
fn traffic(tasks: &[Task]) -> Vec<Traffic> {
    let producers = |task: &Task| [&task.inputs[..], &task.delayed_inputs].concat();
    let read: Vec<_> = tasks.iter().flat_map(producers).collect();
    let size = |place: usize| probe::size(&tasks[place]);
    let traffic = |(place, task): (usize, &Task)| {
        let inputs: usize =
            producers(task).into_iter().map(|it| InputHeader::SIZE + size(it)).sum();
        let is_command = task.body.is_command();
        Traffic {
            copied: size(place) * usize::from(read.contains(&place)),
            through_socket: (inputs + size(place)) * usize::from(is_command),
            tapped: None,
        }
    };
    tasks.iter().enumerate().map(traffic).collect()
}

/// Shares `load` out among the tasks of `cpu` by weight, on top of the least wcets.
fn scale(set: &mut TaskSet, weights: &[f64], cpu: Option<usize>, load: f64) {
    let own = Vec::from_iter(set.tasks.iter_mut().zip(weights).filter(|(task, _)| task.cpu == cpu));
    let total: f64 = own.iter().map(|&(_, weight)| weight).sum();
    for (task, weight) in own {
        task.wcet = Nanos(least_wcet() + (task.period.0 as f64 * load * weight / total) as u64);
    }
}
