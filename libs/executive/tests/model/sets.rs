//! Seeded task sets at the edge of what fits, and what their steps really do.

use rand::Rng;
use rand::rngs::StdRng;

use crate::account::Account;
use crate::plan::{Level, Plan, Rule, Time, WINDOW};

/// What a body is prone to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    Computes,
    /// Within its wcet.
    Sleeps,
    Loops,
    Overruns,
    Blocks,
    Oversleeps,
}

/// What one step does.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    /// The CPU time that it has still to use, of which so much comes after its sleep.
    pub work: Time,
    pub work_after_sleep: Time,
    pub sleep: Time,
    pub wakes: Time,
    pub is_faulty: bool,
}

impl Habit {
    /// A body that can fail does so in two steps of three.
    pub fn step(self, dice: &mut StdRng, wcet: Time, ends_early: bool) -> Step {
        let length =
            if ends_early && dice.random_bool(0.7) { dice.random_range(1..=wcet) } else { wcet };
        let excess = dice.random_range(1..=250);
        let (work, sleep) = match self {
            Self::Sleeps => Some(dice.random_range(0..length))
                .map_or((length, 0), |sleep| (length - sleep, sleep)),
            _ if dice.random_ratio(1, 3) => (length, 0),
            Self::Computes => (length, 0),
            Self::Loops => (1_000_000, 0),
            Self::Overruns => (wcet + excess, 0),
            Self::Blocks => (wcet, 1_000_000),
            Self::Oversleeps => (wcet, excess),
        };
        Step {
            work,
            work_after_sleep: dice.random_range(1..=work),
            sleep,
            wakes: 0,
            is_faulty: work + sleep > wcet,
        }
    }
}

pub struct Scenario {
    pub plan: Plan,
    /// By level and step.
    pub habits: Vec<Vec<Habit>>,
    /// Those that alarms' handlers may have.
    pub handlers: Vec<Habit>,
    pub ends_early: bool,
    /// Whether every job waits for those above it even while they sleep, as a consumer does.
    pub is_chain: bool,
    /// The mean time between requests, and the longest wcet that one asks for. None come without these.
    pub requests: Option<(Time, Time)>,
}

fn pick<T: Copy>(dice: &mut StdRng, all: &[T]) -> T {
    all[dice.random_range(0..all.len())]
}

impl Scenario {
    /// `None` if not even its overheads fit.
    pub fn at_the_edge(dice: &mut StdRng, without: Option<Rule>) -> Option<Self> {
        let (is_harmonic, reserved, has_runs) =
            (dice.random(), pick(dice, &[0, 0, 1, 3]), dice.random_ratio(1, 3));
        let mut period = |_| match is_harmonic {
            true => 1_000 << pick(dice, &[0, 1, 2, 3]),
            false => {
                dice.random_range(800..4_000) + pick(dice, &[0, 1]) * dice.random_range(0..6_000)
            }
        };
        let mut periods = Vec::from_iter((0..6).map(&mut period));
        periods.truncate(dice.random_range(1..=6));
        periods.sort_unstable();
        periods
            .splice(..0, Vec::from_iter((0..reserved).map(|_| dice.random_range(2_000..12_000))));
        let level = |(index, &period): (usize, &Time)| {
            let steps = if has_runs && index >= reserved { pick(dice, &[1, 2, 5, 12]) } else { 1 };
            let weight =
                period * dice.random_range(1..=100) / steps / if index < reserved { 8 } else { 1 };
            let deadline = if dice.random_ratio(1, 5) {
                period * dice.random_range(60..100) / 100
            } else {
                period
            };
            Level {
                period,
                deadline,
                wcets: Vec::from_iter((0..steps).map(|_| weight * dice.random_range(1..=4))),
            }
        };
        let levels = Vec::from_iter(periods.iter().enumerate().map(level));
        let weights = Plan {
            levels,
            reserved,
            shielded: reserved + pick(dice, &[0, 0, 0, 1]),
            latency: pick(dice, &[0, 20, 100]),
            kernel_budget: dice.random_ratio(1, 3).then_some(WINDOW * 95 / 100),
            least: Vec::new(),
            without,
        };
        let most = (0..16).rev().fold(0, |scale, bit| {
            if scaled(&weights, scale | 1 << bit).is_some() { scale | 1 << bit } else { scale }
        });
        let plan = scaled(&weights, most * pick(dice, &[100, 100, 97, 70, 30]) / 100)?;

        use Habit::*;
        let all = [Computes, Computes, Computes, Sleeps, Loops, Overruns, Blocks, Oversleeps];
        let kinds = &all[..pick(dice, &[4, 6, 6, 8])];
        let habits = |level: &Level| {
            let odds = 1.0 / (level.wcets.len() as f64).sqrt();
            Vec::from_iter(
                level
                    .wcets
                    .iter()
                    .map(|_| if dice.random_bool(odds) { pick(dice, kinds) } else { Computes }),
            )
        };
        Some(Self {
            habits: plan.levels.iter().map(habits).collect(),
            plan,
            handlers: kinds.into(),
            ends_early: dice.random(),
            is_chain: dice.random(),
            requests: dice
                .random_ratio(3, 4)
                .then(|| (pick(dice, &[100, 2_000, 10_000]), pick(dice, &[100, 2_000, 12_000]))),
        })
    }

    /// A healthy 4 kHz task above slower ones, which leave the core half idle.
    pub fn light(without: Option<Rule>) -> Self {
        let level = |(period, wcet): (Time, Time)| Level {
            period,
            deadline: period,
            wcets: vec![wcet * 1_000_000],
        };
        let levels = Vec::from([(250, 30), (4_000, 300), (20_000, 2_000)].map(level));
        let plan = scaled(&Plan { levels, without, ..Plan::default() }, 1).expect("it fits");
        let habits = vec![vec![Habit::Computes]; plan.levels.len()];
        Self {
            plan,
            habits,
            handlers: Vec::new(),
            ends_early: false,
            is_chain: false,
            requests: None,
        }
    }
}

/// The plan whose wcets are so many millionths of the `weights`, if that fits: each level must begin with
/// the reserve, after a stray round.
fn scaled(weights: &Plan, scale: Time) -> Option<Plan> {
    let mut plan = weights.clone();
    plan.levels
        .iter_mut()
        .flat_map(|level| &mut level.wcets)
        .for_each(|wcet| *wcet = (*wcet * scale / 1_000_000).max(1));
    let account = Account::new(&plan);
    let least = Vec::from_iter((0..plan.levels.len()).map(|level| account.peak(level, 0).0));
    let needed = plan.reserve() + plan.stray();
    let fits = least.iter().all(|&slack| slack >= needed) && account.ledger.left >= 0;
    fits.then_some(Plan { least, ..plan })
}
