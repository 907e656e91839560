//! Makes a trial from a seed: the fullest set that `check` says can bear its surroundings.

mod bodies;
mod devices;
mod graph;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rtsched_core::Nanos;
use serde_json::Value;

use crate::harness::probe::interrupt_room;
use crate::harness::{MS, US, core, tolerance};
use crate::is_isolated;
use crate::trial::{Script, Trial};

/// How long a real-time client keeps the core at a time, above the tasks. To the daemon that is latency.
const CLIENT: Nanos = Nanos(60 * US);

/// It has every isolated CPU.
pub fn trial(seed: u64) -> Trial {
    let random = &mut StdRng::seed_from_u64(seed);
    let [busy_process, cyclictest, real_time_client] =
        [0.3, 0.3, 0.4].map(|odds| random.random_bool(odds));
    let mut latency = tolerance::needed();
    if cyclictest {
        latency = latency.max(tolerance::CYCLICTEST);
    }
    if real_time_client && !is_isolated() {
        latency += CLIENT;
    }
    let (mut file, timings) =
        graph::draw(random, latency, seed % 3 == 2, &Vec::from_iter(1..=core()));
    let length = random.random_range(500..=1_200) * MS;
    let count = *[0, 1, 1, 2, 2, 2, 3, 3, 4, 4].choose(random).unwrap();
    let mut names: Vec<_> = (0..count).map(|index| format!("a{index}")).collect();
    let has_faults = random.random_bool(0.5);
    let (reserved, devices) = devices::connect(random, &file);
    let mut alarms = alarms(random, &names, has_faults);
    alarms.extend(file["alarms"].as_array().into_iter().flatten().cloned());
    names.extend(reserved);
    file["alarms"] = alarms.into();
    let may_shift = file.get("clock-slew").is_some();
    let tasks = file["tasks"].as_array_mut().unwrap();
    bodies::make_healthy(random, tasks, &timings, &names);
    if may_shift {
        devices::hurry(tasks);
    }
    if has_faults {
        bodies::add_faults(random, tasks, &timings, length);
    }
    let clients = clients(random, names, real_time_client);
    Trial { file, length, clients, devices, busy_process, cyclictest }
}

fn alarms(random: &mut StdRng, names: &[String], has_faults: bool) -> Vec<Value> {
    let faulty = (has_faults && random.random_bool(0.4)).then_some(0);
    let alarm = |(index, name): (usize, &String)| {
        let wcet = spread(random, least_wcet(), 15 * MS);
        let mut alarm = bodies::handler(random, name, wcet, faulty == Some(index));
        let deadline = match random.random_range(0..8) {
            0 => None,
            1..4 => Some(wcet + spread(random, MS, 30 * MS)),
            _ => Some(wcet + spread(random, 50 * MS, 3_000 * MS)),
        };
        if let Some(deadline) = deadline {
            alarm["deadline"] = format!("{deadline}ns").into();
        }
        alarm
    };
    names.iter().enumerate().map(alarm).collect()
}

/// A real-time client is slow enough to share 3% of the core with cyclictest.
fn clients(random: &mut StdRng, alarms: Vec<String>, real_time: bool) -> Vec<Script> {
    let mut clients = Vec::new();
    if !alarms.is_empty() && random.random_bool(0.9) {
        let longest = if real_time { 40 * MS } else { spread(random, 4 * MS, 60 * MS) };
        clients.push(Script { alarms, pause: 2 * MS..=longest, real_time, seed: random.random() });
    }
    for _ in 0..*[0, 0, 0, 1, 1, 2].choose(random).unwrap() {
        let pause = MS..=spread(random, 5 * MS, 100 * MS);
        clients.push(Script { seed: random.random(), ..Script::ordinary(&[], pause) });
    }
    clients
}

/// Room for the probe's own work on its inputs and output, and for interrupts.
fn least_wcet() -> u64 {
    30 * US + interrupt_room()
}

/// A time from `least` to `most`, with every order of magnitude equally likely.
fn spread(random: &mut StdRng, least: u64, most: u64) -> u64 {
    (least as f64 * (most as f64 / least as f64).powf(random.random())) as u64
}
