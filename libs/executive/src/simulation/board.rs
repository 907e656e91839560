//! A whole machine: the scenario of each of its cores.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtsched_core::partition::{Core, Partition};
use rtsched_core::{Instant, Nanos};

use super::scenario::Scenario;
use super::sets::{self, MS};
use crate::layout::Layout;

/// About how many jobs a run has, unless that would be too short for its slowest task.
const JOBS: f64 = 1_500.0;

pub struct Board {
    pub partition: Partition,
    pub cores: Vec<Scenario>,
}

impl Board {
    /// One that `has_devices` has deadlines, punctual tasks, reserved alarms or a fast time base.
    pub fn with_one_core(seed: u64, has_other_cpu: bool, has_devices: bool) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let partition = sets::at_the_edge(&mut random, seed, has_devices, 1);
        let end = Instant::START + length(&mut random, &partition);
        let core =
            Scenario::new(layout(&partition, &partition.cores[0]), random, end, has_other_cpu);
        Self { partition, cores: vec![core] }
    }

    /// Each is at its own edge, and some may have no task. Steps of the others raise half of its reserved alarms.
    pub fn with_several_cores(seed: u64, has_devices: bool) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let count = random.random_range(2..=4);
        let partition = sets::at_the_edge(&mut random, seed, has_devices, count);
        let end = Instant::START + length(&mut random, &partition);
        let scenario = |core: &Core| {
            let mut scenario =
                Scenario::new(layout(&partition, core), StdRng::from_rng(&mut random), end, true);
            for (outside, terms) in scenario.outside.iter_mut().zip(core.plan.reserved()) {
                if random.random_bool(0.5) {
                    outside.relay(&core.plan, terms);
                }
            }
            scenario
        };
        Self { cores: partition.cores.iter().map(scenario).collect(), partition }
    }
}

fn layout(partition: &Partition, core: &Core) -> Arc<Layout> {
    Arc::new(Layout::new(Arc::clone(&core.plan), &partition.alarms_of(core), 90))
}

/// Some runs are long enough to fill the kernel's window twice, however fast their tasks are.
fn length(random: &mut StdRng, Partition { tasks, .. }: &Partition) -> Nanos {
    let rate: f64 = tasks.iter().map(|task| MS.ratio(task.period)).sum();
    let slowest = tasks.iter().map(|task| task.period).max().unwrap();
    let least = if random.random_bool(0.1) { MS * 2_200 } else { slowest * 3 };
    (MS * (JOBS / rate) as u64).max(least).min(MS * 3_000)
}
