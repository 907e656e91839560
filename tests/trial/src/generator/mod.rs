//! Makes a trial from a seed: the fullest set that `check` says can bear its surroundings.

mod bodies;
mod devices;
mod graph;
mod periods;

use std::ops::Range;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rtsched_core::Nanos;
use rtsched_core::scheduler::Ask;
use serde_json::Value;

use crate::{CYCLICTEST, MS, Request, Rig, Script, Trial, US};
use graph::Timing;

/// How long a real-time client keeps the core at a time, above the tasks. To the daemon that is latency.
const CLIENT: Nanos = Nanos(60 * US);
/// About so many jobs make a simulated trial, unless it is one of those that outlast the kernel's window.
const JOBS: f64 = 1_000.0;

struct Generator<'a> {
    random: StdRng,
    rig: &'a Rig,
}

pub fn trial(seed: u64, rig: &Rig) -> Trial {
    Generator { random: StdRng::seed_from_u64(seed), rig }.trial()
}

impl Generator<'_> {
    fn trial(&mut self) -> Trial {
        let [busy_process, cyclictest, real_time_client, has_devices, has_faults] =
            [0.3, 0.3, 0.4, 0.4, 0.5].map(|odds| self.odds(odds));
        let real_time_client = real_time_client && !self.rig.is_simulated;
        let mut latency = self.rig.latency;
        if cyclictest {
            latency = latency.max(CYCLICTEST);
        }
        if real_time_client && !self.rig.has_other_cpu {
            latency += CLIENT;
        }
        let (mut file, timings) = self.graph(latency, has_devices);
        let length = self.length(&timings);
        let has_stalls = self.rig.is_simulated && self.odds(0.1);
        let stalls = if has_stalls { self.stalls(length) } else { Vec::new() };

        let count = self.one_of(&[0, 1, 1, 2, 2, 2, 3, 3, 4, 4]);
        let mut names = Vec::from_iter((0..count).map(|index| format!("a{index}")));
        let mut alarms = Vec::from_iter(names.iter().map(|name| self.alarm(name)));
        let (reserved, devices) = self.connect(&file);
        alarms.extend(file["alarms"].as_array().into_iter().flatten().cloned());
        names.extend(reserved);
        let may_shift = file.get("clock-slew").is_some();
        let tasks = file["tasks"].as_array_mut().unwrap();
        self.make_healthy(tasks, &timings, &names);
        if may_shift {
            devices::hurry(tasks);
        }
        if has_faults {
            self.make_tasks_faulty(tasks, &timings, length, &names);
            self.make_handlers_faulty(&mut alarms, &names);
        } else if !has_stalls {
            // Then the first false accusation ends the run.
            tasks.iter_mut().step_by(3).for_each(|task| task["on-overrun"] = "stop".into());
        }
        file["alarms"] = alarms.into();
        let clients = self.clients(names, real_time_client);
        Trial { file, length, clients, devices, busy_process, cyclictest, stalls }
    }

    fn length(&mut self, timings: &[Timing]) -> u64 {
        if !self.rig.is_simulated {
            return self.random.random_range(500..=1_200) * MS;
        }
        let rate: f64 = timings.iter().map(|timing| 1.0 / timing.period as f64).sum();
        let jobs = if self.odds(0.1) { 8.0 * JOBS } else { JOBS };
        ((jobs / rate) as u64).clamp(40 * MS, 2_200 * MS)
    }

    /// From just longer than the margin to several periods, and sometimes one after another.
    fn stalls(&mut self, length: u64) -> Vec<Range<u64>> {
        let mut at = self.random.random_range(0..length / 2);
        let stall = |_| {
            let stall = at..at + self.spread(600 * US, 20 * MS);
            at = stall.end + self.spread(100 * US, length / 4);
            stall
        };
        (0..3).map(stall).collect()
    }

    fn alarm(&mut self, name: &str) -> Value {
        let Ask { wcet, deadline } = self.ask();
        let mut alarm = self.handler(name, wcet.0);
        if let Some(deadline) = deadline {
            alarm["deadline"] = format!("{}ns", deadline.0).into();
        }
        if self.rig.cpus.len() > 1 {
            alarm["cpu"] = self.one_of(&self.rig.cpus).into();
        }
        alarm
    }

    fn ask(&mut self) -> Ask {
        let wcet = self.spread(self.least_wcet(), 15 * MS);
        let spare = match self.random.random_range(0..8) {
            0 => None,
            1..4 => Some(self.spread(MS, 30 * MS)),
            _ => Some(self.spread(50 * MS, 3_000 * MS)),
        };
        Ask { wcet: Nanos(wcet), deadline: spare.map(|spare| Nanos(wcet + spare)) }
    }

    /// A real-time client is slow enough to share 3% of the core with cyclictest.
    fn clients(&mut self, alarms: Vec<String>, real_time: bool) -> Vec<Script> {
        let mut requests = Vec::from_iter(alarms.into_iter().map(Request::Alarm));
        requests.extend((0..self.one_of(&[0, 0, 1, 3])).map(|_| Request::Load(self.ask())));
        let mut scripts = Vec::new();
        if !requests.is_empty() && self.odds(0.9) {
            let longest = if real_time { 40 * MS } else { self.spread(4 * MS, 60 * MS) };
            scripts.push((requests.clone(), 2 * MS..=longest, real_time));
        }
        if !requests.is_empty() && self.rig.is_simulated && self.odds(0.2) {
            scripts.push((requests, 0..=self.spread(200 * US, 5 * MS), false));
        }
        for _ in 0..self.one_of(&[0, 0, 0, 1, 1, 2]) {
            scripts.push((vec![Request::Status], MS..=self.spread(5 * MS, 100 * MS), false));
        }
        let script = |(requests, pause, real_time)| Script {
            requests,
            pause,
            real_time,
            seed: self.random.random(),
        };
        scripts.into_iter().map(script).collect()
    }

    /// Room for interrupts, and in the lab for the probe's own work on its inputs and output.
    fn least_wcet(&self) -> u64 {
        self.rig.interrupt_room() + if self.rig.is_simulated { 3 * US } else { 30 * US }
    }

    /// A time from `least` to `most`, with every order of magnitude equally likely.
    fn spread(&mut self, least: u64, most: u64) -> u64 {
        (least as f64 * (most as f64 / least as f64).powf(self.random.random())) as u64
    }

    fn odds(&mut self, odds: f64) -> bool {
        self.random.random_bool(odds)
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }
}

/// A time that the generator has written.
fn nanos(time: &Value) -> u64 {
    time.as_str().unwrap().trim_end_matches("ns").parse().unwrap()
}
