//! The keys that keep time with devices: deadlines, punctual tasks, reserved alarms and a fast time base.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use super::{bodies, least_wcet, spread};
use crate::harness::{MS, US};
use crate::trial::Babbler;

/// Gives a `file` with these `periods` some of each.
pub fn add(random: &mut StdRng, file: &mut Value, periods: &[u64]) {
    for (index, &period) in periods.iter().enumerate() {
        if random.random_bool(0.4) {
            let deadline = random.random_range(period / 2..period);
            file["tasks"][index]["deadline"] = format!("{deadline}ns").into();
        }
    }
    let fastest = (0..periods.len()).min_by_key(|&index| periods[index]).unwrap();
    file["tasks"][fastest]["punctual"] = random.random_bool(0.7).into();
    if random.random_bool(0.5) {
        file["clock-slew"] = json!(["0.1%", "1%"].choose(random));
    }
    let count = *[0, 1, 1, 1, 2].choose(random).unwrap();
    file["alarms"] = (0..count).map(|index| reserved(random, &format!("r{index}"))).collect();
}

fn reserved(random: &mut StdRng, name: &str) -> Value {
    let (wcet, interval) =
        (spread(random, least_wcet(), 500 * US), spread(random, 2 * MS, 50 * MS));
    let mut alarm = bodies::handler(random, name, wcet, false);
    alarm["min-interval"] = format!("{interval}ns").into();
    alarm["deadline"] = format!("{}ns", spread(random, wcet + 400 * US, interval)).into();
    if alarm.get("library").is_some() && random.random_bool(0.6) {
        alarm["params"]["device"] = format!("{name}.line").into();
    }
    alarm
}

/// Returns the reserved alarms that are left to clients and steps, and the devices of the others.
pub fn connect(random: &mut StdRng, file: &Value) -> (Vec<String>, Vec<Babbler>) {
    let (mut names, mut devices) = (Vec::new(), Vec::new());
    for alarm in file["alarms"].as_array().into_iter().flatten() {
        match alarm["params"]["device"].as_str() {
            Some(line) => {
                let pause = MS..=spread(random, 2 * MS, 100 * MS);
                devices.push(Babbler { line: line.into(), pause });
            }
            None => names.push(alarm["name"].as_str().unwrap().into()),
        }
    }
    (names, devices)
}

/// Has the libraries among these `tasks` ask for a time base that is as fast as it may be.
pub fn hurry(tasks: &mut [Value]) {
    for task in tasks.iter_mut().filter(|task| task.get("library").is_some()) {
        task["params"]["shift"] = (-1_000_000_000).into();
    }
}
