//! Random behaviour for the probe: within its wcet, and faulty.

use rand::Rng;
use rand::seq::{IndexedRandom, index};
use serde_json::{Value, json};

use super::graph::Timing;
use super::{Generator, nanos};
use crate::{Kind, MS, US};

/// What a raise can take of a wcet. A process sees none of that on its own clock, and a library half.
const RAISE: u64 = 300 * US;

impl Generator<'_> {
    /// Gives each task that has code a body that keeps within its wcet. Some raise one of `alarms`.
    pub(super) fn make_healthy(
        &mut self,
        tasks: &mut [Value],
        timings: &[Timing],
        alarms: &[String],
    ) {
        // Only when every job takes all that it may does a set reach its edge.
        let all_at_most = self.odds(0.5);
        let raisers = self.one_of(&[0.0, 1.0, 2.0]) / tasks.len() as f64;
        for (task, timing) in tasks.iter_mut().zip(timings).filter(|(task, _)| has_code(task)) {
            let varies = !all_at_most && self.odds(0.6);
            let kind = Kind::of(task);
            let raises =
                !alarms.is_empty() && timing.wcet > RAISE + 100 * US && self.odds(raisers.min(1.0));
            let unseen = match (raises, kind) {
                (false, _) => 0,
                (true, Kind::Library) => RAISE / 2,
                (true, Kind::Isolated | Kind::Command) => RAISE,
            };
            let mut params = self.within(timing.wcet - unseen, varies);
            params["size"] = task["params"]["size"].take();
            if raises {
                let odds = (1_000 * timing.period / self.spread(5 * MS, 100 * MS)).min(1_000);
                (params["raise"], params["raise-code"]) =
                    (json!(alarms.choose(&mut self.random)), 0.into());
                (params["raise-odds"], params["raise-at"]) = (odds.into(), (-1).into());
            }
            *task = self.rig.probed(task.take(), params, kind);
        }
    }

    /// One that has a process, with these `odds`.
    pub(super) fn kind(&mut self, odds: f64) -> Kind {
        if self.odds(odds) { self.one_of(&[Kind::Isolated, Kind::Command]) } else { Kind::Library }
    }

    pub(super) fn handler(&mut self, name: &str, wcet: u64) -> Value {
        let (kind, varies) = (self.kind(0.3), self.odds(0.3));
        let params = self.within(wcet, varies);
        self.rig.probed(json!({"name": name, "wcet": format!("{wcet}ns")}), params, kind)
    }

    pub(super) fn make_handlers_faulty(&mut self, alarms: &mut [Value], names: &[String]) {
        for alarm in alarms {
            if self.odds(0.2) {
                let wcet = nanos(&alarm["wcet"]);
                self.add_fault(alarm, Timing { period: 3 * wcet, wcet }, names);
                alarm["params"]["fault-job"] = self.random.random_range(1..6).into();
                alarm["params"]["fault-every"] = self.random.random_range(1..6).into();
            }
        }
    }

    /// Up to five, most often in jobs whose periods cover the same instants.
    pub(super) fn make_tasks_faulty(
        &mut self,
        tasks: &mut [Value],
        timings: &[Timing],
        length: u64,
        alarms: &[String],
    ) {
        let count = self.random.random_range(1..=tasks.len().saturating_sub(1).clamp(1, 5));
        let together = self.odds(0.7).then(|| self.rhythm(length));
        for index in index::sample(&mut self.random, tasks.len(), count) {
            let (task, timing) = (&mut tasks[index], timings[index]);
            let (first, interval) = together.unwrap_or_else(|| self.rhythm(length));
            if has_code(task) {
                task["on-overrun"] = self.one_of(&["skip", "skip", "skip", "catch-up"]).into();
                self.add_fault(task, timing, alarms);
                task["params"]["fault-job"] = (first / timing.period).into();
                task["params"]["fault-every"] = (interval / timing.period).max(1).into();
            }
        }
    }

    /// When a fault first comes, and how long until it comes again; 0 is in every job.
    fn rhythm(&mut self, length: u64) -> (u64, u64) {
        let first = self.random.random_range(0..=length / (40 * MS)) * 20 * MS;
        (first, self.one_of(&[0, 0, 10, 20, 100, 200]) * MS)
    }

    fn add_fault(&mut self, entry: &mut Value, Timing { period, wcet }: Timing, alarms: &[String]) {
        let kinds = match Kind::of(entry) {
            Kind::Library => 12,
            Kind::Command => 15,
            Kind::Isolated => 18,
        };
        let params = &mut entry["params"];
        let (fault, time) = match self.random.random_range(0..kinds) {
            0..3 => ("burn", self.rig.interrupt_room() + self.spread(5 * US, 400 * US)),
            3..5 => ("burn", self.spread(wcet, 5 * period)),
            5..7 => ("sleep-first", self.spread(period / 20, 2 * period)),
            7 => ("sleep", self.spread(period / 20, 3 * period)),
            8 => ("sleep", self.spread(40 * US, 600 * US)),
            9 => ("block", 0),
            10 if !alarms.is_empty() => {
                if params.get("raise").is_none() {
                    params["raise"] = json!(alarms.choose(&mut self.random));
                    (params["raise-code"], params["raise-odds"]) = (0.into(), 0.into());
                }
                ("babble", self.spread(if self.rig.is_simulated { 10 * US } else { 300 * US }, MS))
            }
            10 | 11 => ("loop", 0),
            12..15 => ("crash", 0),
            _ => ("scribble", self.spread(5 * US, 2 * period)),
        };
        (params["fault"], params["fault-time"]) = (fault.into(), time.into());
    }

    /// The params of steps that take nearly `wcet`, or if it `varies` any share of that. Some sleep.
    fn within(&mut self, wcet: u64, varies: bool) -> Value {
        let most = wcet - self.rig.interrupt_room();
        let least = if varies { self.random.random_range(0..most) } else { most };
        let mut params =
            json!({"burn": most, "burn-least": least, "seed": self.random.random::<u32>()});
        if wcet > 400 * US && self.odds(0.25) {
            params["sleep"] =
                self.random.random_range(20 * US..(wcet - 300 * US).min(wcet * 3 / 4)).into();
            // Often at the very start or the very end.
            params["sleep-at"] = self.one_of(&[-1, -1, 0, 1_000]).into();
        }
        params
    }
}

fn has_code(task: &Value) -> bool {
    task.get("params").is_some()
}
