//! The real executive on simulated cores, over seeded task sets.
//!
//! `RTSCHED_SEEDS` chooses other seeds: a range such as `0..200000`, or one seed, whose scenario and
//! records are then printed.

mod board;
mod cpu;
mod judge;
mod reservations;
mod run;
mod scenario;
mod script;
mod sets;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use board::Board;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("RTSCHED_SEEDS") else { return usual };
    let number = |text: &str| text.parse::<u64>().expect("RTSCHED_SEEDS is N or FROM..TO");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
}

/// How much the runs have put to the test.
#[derive(Debug, Default)]
struct Totals {
    steps: AtomicU64,
    faults: AtomicU64,
    alarms: AtomicU64,
}

fn try_board(mut board: Board, totals: &Totals, in_full: bool) -> Result<(), String> {
    let all = run::run(&mut board);
    for (scenario, evidence) in board.cores.iter().zip(&all) {
        if in_full {
            println!("{scenario}");
            let steps = evidence.steps.iter().map(|step| (step.start, format!("{step:?}")));
            let facts =
                evidence.records.iter().map(|record| (record.at, format!("{:?}", record.fact)));
            let switches =
                evidence.cpu.switches.iter().map(|(at, to)| (*at, format!("runs {to:?}")));
            let mut lines: Vec<_> = switches.chain(facts).chain(steps).collect();
            lines.sort_by_key(|&(at, _)| at);
            lines.iter().for_each(|(at, what)| println!("{:>9} us {what}", at.0 / 1_000));
        }
        let faults = evidence.steps.iter().filter(|step| step.fault.is_some()).count();
        totals.steps.fetch_add(evidence.steps.len() as u64, Relaxed);
        totals.faults.fetch_add(faults as u64, Relaxed);
        totals.alarms.fetch_add(evidence.counters.completed.get(), Relaxed);
    }
    judge::judge(&board, &all)
}

/// One machine in three has a single CPU, and three in seven have devices.
#[test]
fn every_set_that_check_accepts_keeps_the_promise_on_one_core() {
    let known = [
        (3609, "counter: others were blamed for 1 misses of 2,"),
        (3998, "accused: 0 has 1 overruns,"),
        (9016, "counter: 0 overran 254 times, not 224,"),
    ];
    campaign(seeds(0..500), &known, |seed| {
        Board::with_one_core(seed, !seed.is_multiple_of(3), seed % 7 < 3)
    });
}

#[test]
fn every_set_that_check_accepts_keeps_the_promise_on_several_cores() {
    let known = [
        (55, "counter: others were blamed for 1 misses of 0,"),
        (423, "accused: 1 has 5 overruns,"),
        (570, "miss: 1 job 245:"),
        (1030, "miss: 6 job 106:"),
        (1074, "counter: 1 overran 95 times, not 75,"),
    ];
    campaign(seeds(0..100), &known, |seed| Board::with_several_cores(seed, seed % 7 < 3));
}

/// Only the `known` seeds may break, and each must, in just that way. `docs/development.md` has their causes.
fn campaign(seeds: Range<u64>, known: &[(u64, &str)], board: fn(u64) -> Board) {
    let totals = Totals::default();
    let (count, cores) =
        (seeds.end - seeds.start, std::thread::available_parallelism().unwrap().get());
    let share =
        |core| {
            let mine = seeds.clone().skip(core).step_by(cores);
            Vec::from_iter(mine.filter_map(|seed| {
                Some((seed, try_board(board(seed), &totals, count == 1).err()?))
            }))
        };
    let broken: BTreeMap<_, _> = std::thread::scope(|scope| {
        let runs: Vec<_> = (0..cores).map(|core| scope.spawn(move || share(core))).collect();
        runs.into_iter().flat_map(|run| run.join().unwrap()).collect()
    });
    broken.iter().for_each(|(seed, why)| println!("seed {seed} broke: {why}"));
    println!("{} of {count} sets hold: {totals:?}", count - broken.len() as u64);
    let expected = Vec::from_iter(known.iter().filter(|(seed, _)| seeds.contains(seed)));
    let is_as_known =
        |(seed, how): &&(u64, &str)| broken.get(seed).is_some_and(|why| why.starts_with(how));
    assert!(
        broken.len() == expected.len() && expected.iter().all(is_as_known),
        "see one in full with RTSCHED_SEEDS=N"
    );
    let exercised =
        [&totals.steps, &totals.faults, &totals.alarms].map(|total| total.load(Relaxed) / count);
    assert!(count < 100 || exercised.iter().all(|&each| each >= 5), "too little happened");
}

/// The default seeds meet none of these. In the first, a handler hangs that has only idle time. In
/// the last three, a skipped job leaves the slack that an alarm counts on.
#[test]
fn rare_faults_beside_an_accepted_alarm_break_no_promise() {
    for seed in [3_872, 51_320, 68_437, 110_965, 7_189, 8_536, 9_046] {
        for has_other_cpu in [false, true] {
            let result = try_board(
                Board::with_one_core(seed, has_other_cpu, false),
                &Totals::default(),
                false,
            );
            assert_eq!(result, Ok(()), "seed {seed}");
        }
    }
}
