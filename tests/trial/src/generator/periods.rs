//! The periods of a random set.

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::Generator;
use crate::{MS, US};

const HARMONIC_US: [&[u64]; 4] = [
    &[250, 500, 1_000, 2_000, 10_000, 20_000, 100_000],
    &[500, 1_000, 2_000, 10_000, 20_000, 100_000],
    &[1_000, 2_000, 4_000, 8_000, 16_000, 64_000],
    &[1_000, 5_000, 10_000, 50_000, 200_000, 1_000_000],
];
const MIXED_US: &[u64] =
    &[500, 1_000, 1_500, 2_500, 3_000, 4_000, 7_000, 10_000, 15_000, 33_000, 50_000, 100_000];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// So few periods that sets have several tasks.
    Harmonic,
    Mixed,
    /// Dozens of short tasks on one or two threads.
    ManyCalls,
    /// Dozens of tasks, each with a period of its own.
    ManySets,
}

impl Generator<'_> {
    pub(super) fn shape(&mut self) -> Shape {
        let may_be_large = self.rig.is_simulated && self.rig.cpus.len() < 2;
        match self.random.random_range(0..100) {
            0..2 if may_be_large => Shape::ManySets,
            2..12 if may_be_large => Shape::ManyCalls,
            number if number % 2 == 0 => Shape::Harmonic,
            _ => Shape::Mixed,
        }
    }

    pub(super) fn periods(&mut self, shape: Shape) -> Vec<u64> {
        let many = self.random.random_range(8..=80);
        match shape {
            Shape::Harmonic => {
                let menu = self.one_of(&HARMONIC_US);
                self.few_of(menu)
            }
            Shape::Mixed => self.few_of(MIXED_US),
            Shape::ManyCalls => {
                // At this period they only just fit. The last quarter may have a longer one.
                let servo = US * (600 + many * self.random.random_range(45..100));
                let slower = servo * self.random.random_range(1..5);
                (0..many).map(|index| if index * 4 < many * 3 { servo } else { slower }).collect()
            }
            Shape::ManySets => {
                let servo = MS * self.random.random_range(1..=4);
                let others = (1..many).map(|_| US * self.random.random_range(20_000..200_000));
                [servo].into_iter().chain(others).collect()
            }
        }
    }

    /// Most lists have a servo's rate.
    fn few_of(&mut self, menu: &[u64]) -> Vec<u64> {
        let (count, kinds) = (self.random.random_range(1..=14), self.random.random_range(1..=5));
        let chosen = Vec::from_iter(menu.choose_multiple(&mut self.random, kinds).copied());
        let mut periods = Vec::from_iter((0..count).map(|_| self.one_of(&chosen) * US));
        if self.odds(0.6) {
            periods[0] = if self.odds(0.4) { menu[0] * US } else { MS };
        }
        periods.shuffle(&mut self.random);
        periods
    }
}
