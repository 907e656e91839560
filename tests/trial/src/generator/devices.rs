//! The keys that keep time with devices: deadlines, punctual tasks, reserved alarms and a fast time base.

use rand::Rng;
use serde_json::Value;

use super::{Generator, nanos};
use crate::{Babbler, MS, US};

impl Generator<'_> {
    /// Gives a `file` with these `periods` some of each.
    pub(super) fn add_devices(&mut self, file: &mut Value, periods: &[u64]) {
        let (odds, usual) = (self.one_of(&[0.0, 0.2, 0.6]), self.random.random_range(0.3..1.0));
        for (index, &period) in periods.iter().enumerate() {
            let share = if self.odds(0.5) { usual } else { self.random.random_range(0.3..1.0) };
            if self.odds(odds) {
                file["tasks"][index]["deadline"] =
                    format!("{}ns", (period as f64 * share) as u64).into();
            }
        }
        let fastest = (0..periods.len()).min_by_key(|&index| periods[index]).unwrap();
        let index =
            if self.odds(0.7) { fastest } else { self.random.random_range(0..periods.len()) };
        file["tasks"][index]["punctual"] = self.odds(0.6).into();
        if self.odds(0.4) {
            file["clock-slew"] = self.one_of(&["0.02%", "0.1%", "1%"]).into();
        }
        let count = if self.odds(0.03) { 12 } else { self.one_of(&[0, 1, 1, 1, 2, 3]) };
        file["alarms"] = (0..count).map(|index| self.reserved(index, count)).collect();
    }

    /// One of so many in `all`.
    fn reserved(&mut self, index: u64, all: u64) -> Value {
        let (name, wcet) = (format!("r{index}"), self.spread(self.least_wcet(), 600 * US));
        let interval = self.spread((all + 1) * MS, 100 * MS);
        let mut alarm = self.handler(&name, wcet);
        alarm["min-interval"] = format!("{interval}ns").into();
        alarm["deadline"] = format!("{}ns", self.spread(wcet + all * 300 * US, interval)).into();
        if alarm.get("library").is_some() && self.odds(0.6) {
            alarm["params"]["device"] = format!("{name}.line").into();
        }
        alarm
    }

    /// Returns the reserved alarms that are left to clients and steps, and the devices of the others.
    /// Those fire exactly as often as they may, seldom, or far too often.
    pub(super) fn connect(&mut self, file: &Value) -> (Vec<String>, Vec<Babbler>) {
        let (mut names, mut devices) = (Vec::new(), Vec::new());
        for alarm in file["alarms"].as_array().into_iter().flatten() {
            let interval = nanos(&alarm["min-interval"]);
            let (least, most) = self.one_of(&[(10, 10), (10, 13), (10, 80), (1, 15)]);
            let pause = (interval * least / 10).max(MS)..=interval * most / 10;
            match alarm["params"]["device"].as_str() {
                Some(line) => devices.push(Babbler { line: line.into(), pause }),
                None => names.push(alarm["name"].as_str().unwrap().into()),
            }
        }
        (names, devices)
    }
}

/// Has the libraries among these `tasks` ask for a time base that is as fast as it may be.
pub fn hurry(tasks: &mut [Value]) {
    for task in tasks.iter_mut().filter(|task| task.get("library").is_some()) {
        task["params"]["shift"] = (-1_000_000_000).into();
    }
}
