//! Random edges and settings, with wcets scaled until the analysis allows no more.

use rand::Rng;
use rand::seq::IndexedRandom;
use rtsched_core::model::{Body, Traffic};
use rtsched_core::partition::Partition;
use rtsched_core::{Nanos, Task, TaskSet, file};
use rtsched_sdk::mailbox::MAPPED_ABOVE;
use rtsched_sdk::wire::InputHeader;
use serde_json::{Value, json};

use super::Generator;
use super::periods::Shape;
use crate::output_size;

const SIZES: &[u64] = &[8, 8, 64, 64, 256, 1_024, 4_096, 16_384];

#[derive(Clone, Copy)]
pub struct Timing {
    pub period: u64,
    pub wcet: u64,
}

/// What shares a core's load out among its tasks.
struct Scale {
    least_wcet: u64,
    weights: Vec<f64>,
}

impl Generator<'_> {
    /// A task file that bears this `latency`, and the timing of each task in it. It has alarms only if it
    /// `has_devices`, and its tasks have no params that say what they do. With several cores, each
    /// is at its own edge.
    pub(super) fn graph(&mut self, latency: Nanos, has_devices: bool) -> (Value, Vec<Timing>) {
        let ease = if self.odds(0.33) { self.random.random_range(0.6..1.0) } else { 1.0 };
        let shape = self.shape();
        loop {
            let periods = self.periods(shape);
            let mut file = self.outline(&periods, shape);
            if has_devices && shape != Shape::ManySets {
                self.add_devices(&mut file, &periods);
            }
            let weights = periods.iter().map(|_| self.random.random_range(0.2..1.0_f64).powi(3));
            let scale = Scale { weights: weights.collect(), least_wcet: self.least_wcet() };
            let mut set = file::parse(file.to_string().as_bytes()).unwrap();
            scale.load(&mut set, None, 0.0);
            let cpus = pin(&mut file, &mut set, &self.rig.cpus);
            let fill = |cpu| {
                let edge = scale.edge(&mut set, cpu, latency)?;
                // A lighter load can get other priorities, which may do worse.
                scale.fits(&mut set, cpu, edge * ease, latency).then_some(())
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

    fn outline(&mut self, periods: &[u64], shape: Shape) -> Value {
        let has_many_calls = shape == Shape::ManyCalls;
        let processes = if has_many_calls { 0.0 } else { self.one_of(&[0.0, 0.0, 0.3, 0.8]) };
        let entry = |index: usize| {
            let (inputs, delayed) = self.inputs(periods, index);
            let mut entry = json!({
                "name": format!("t{index}"), "period": format!("{}ns", periods[index]), "wcet": "1us",
                "inputs": inputs, "delayed-inputs": delayed,
            });
            if self.odds(0.95) {
                let sizes = if has_many_calls { &SIZES[..5] } else { SIZES };
                let (params, kind) = (json!({"size": self.one_of(sizes)}), self.kind(processes));
                entry = self.rig.probed(entry, params, kind);
            }
            entry
        };
        let mut file = json!({"tasks": Vec::from_iter((0..periods.len()).map(entry))});
        file["threads"] =
            if has_many_calls || self.odds(0.5) { "per-set" } else { "per-task" }.into();
        if self.odds(0.33) {
            file["wake-ahead"] = format!("{}us", self.random.random_range(20..=200)).into();
        }
        file
    }

    /// Up to two of each kind. A slower producer is rare, since it keeps the whole set's load low.
    fn inputs(&mut self, periods: &[u64], to: usize) -> (Vec<String>, Vec<String>) {
        let odds = |from: usize| match (periods[from], periods[to]) {
            (producer, consumer) if consumer.is_multiple_of(producer) => 0.3,
            (producer, consumer) if producer.is_multiple_of(consumer) => 0.03,
            _ => 0.0,
        };
        let inputs = Vec::from_iter((0..to).rev().filter(|&from| self.odds(odds(from))).take(2));
        let others = Vec::from_iter((0..periods.len()).filter(|from| !inputs.contains(from)));
        let (count, name) = (self.one_of(&[0, 0, 1, 2]), |index: &usize| format!("t{index}"));
        let delayed = others.choose_multiple(&mut self.random, count);
        (inputs.iter().map(name).collect(), delayed.map(name).collect())
    }
}

/// Keeps the tasks and reserved alarms where `check` places them among the `cpus`, if there are several.
fn pin(file: &mut Value, set: &mut TaskSet, cpus: &[usize]) -> Vec<Option<usize>> {
    if cpus.len() < 2 {
        return vec![None];
    }
    (file["cpus"], set.cpus) = (cpus.into(), cpus.into());
    let partition = Partition::without_advice(set).unwrap();
    for (index, task) in set.tasks.iter_mut().enumerate() {
        let place = partition.tasks.iter().position(|placed| placed.name == task.name).unwrap();
        task.cpu = Some(cpus[partition.find_task(place).0]);
        file["tasks"][index]["cpu"] = task.cpu.into();
    }
    for (index, alarm) in set.alarms.iter_mut().enumerate() {
        alarm.cpu = Some(cpus[partition.find_alarm(index).0]);
        file["alarms"][index]["cpu"] = alarm.cpu.into();
    }
    cpus.iter().copied().map(Some).collect()
}

impl Scale {
    /// The greatest load that fits on `cpu`, to 15 millionths of it; `None` if not even the least wcets do.
    fn edge(&self, set: &mut TaskSet, cpu: Option<usize>, latency: Nanos) -> Option<f64> {
        let mut fits = |load| self.fits(set, cpu, load, latency);
        let (mut low, mut high) = fits(0.0).then_some((0.0, 1.0))?;
        for _ in 0..16 {
            let middle = f64::midpoint(low, high);
            *if fits(middle) { &mut low } else { &mut high } = middle;
        }
        Some(low)
    }

    /// Gives `cpu` this `load`, and says whether it then bears this `latency`.
    fn fits(&self, set: &mut TaskSet, cpu: Option<usize>, load: f64, latency: Nanos) -> bool {
        self.load(set, cpu, load);
        Partition::without_advice(set).is_ok_and(|Partition { cores, tasks, .. }| {
            let traffic = traffic(&tasks);
            let mut plans =
                cores.iter().map(|core| core.plan.with_traffic(&traffic[core.tasks.clone()]));
            plans.all(|plan| plan.is_ok_and(|it| it.fits() && it.latency_tolerance() >= latency))
        })
    }

    /// Gives the tasks of `cpu` this `load`, on top of the least wcets.
    fn load(&self, set: &mut TaskSet, cpu: Option<usize>, load: f64) {
        let tasks = set.tasks.iter_mut().zip(&self.weights);
        let own = Vec::from_iter(tasks.filter(|(task, _)| task.cpu == cpu));
        let total: f64 = own.iter().map(|&(_, weight)| weight).sum();
        for (task, weight) in own {
            task.wcet =
                Nanos(self.least_wcet + (task.period.0 as f64 * load * weight / total) as u64);
        }
    }
}

/// What the daemon will find once the probes have started.
fn traffic(tasks: &[Task]) -> Vec<Traffic> {
    let producers = |task: &Task| [&task.inputs[..], &task.delayed_inputs].concat();
    let readers = tasks.iter().filter(|task| task.body != Body::Burn);
    let read = Vec::from_iter(readers.flat_map(producers));
    let size = |place: usize| output_size(&tasks[place]);
    let traffic = |(place, task): (usize, &Task)| {
        let inputs = producers(task).into_iter().map(size);
        let of_readers = if read.contains(&place) { size(place) } else { 0 };
        let (copied, through_socket) = match task.body {
            Body::Burn | Body::Library(_) => (of_readers, 0),
            Body::Isolated(_) => {
                (inputs.filter(|&it| it <= MAPPED_ABOVE).sum::<usize>() + size(place), 0)
            }
            Body::Command(_) => {
                (of_readers, inputs.map(|it| InputHeader::SIZE + it).sum::<usize>() + size(place))
            }
        };
        Traffic { copied, through_socket, tapped: None }
    };
    tasks.iter().enumerate().map(traffic).collect()
}
