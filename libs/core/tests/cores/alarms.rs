//! Alarms in a simulation of several cores.

use rtsched_core::scheduler::{Ask, Rejection};
use rtsched_core::simulate::{AlarmRun, Arrival, Simulation, simulate_cores, simulate_plan};
use rtsched_core::{Instant, Nanos, Plan};

use crate::generator::{Case, Random};
use crate::{parse, partition};

fn load(at_us: u64, wcet_us: u64, deadline: Option<Nanos>) -> Arrival {
    let ask = Ask { wcet: Nanos::micros(wcet_us), deadline };
    Arrival { at: Instant::START + Nanos::micros(at_us), ask, named: None }
}

/// In order of arrival, each with its core.
fn runs(cores: &[Simulation]) -> Vec<(usize, &AlarmRun)> {
    let all =
        cores.iter().zip(0..).flat_map(|(it, core)| it.alarms.iter().map(move |run| (core, run)));
    let mut runs = Vec::from_iter(all);
    runs.sort_by_key(|(_, run)| run.order);
    runs
}

#[test]
fn each_load_goes_where_it_is_promised_first_and_every_promise_is_kept() {
    let mut elsewhere = 0;
    for seed in 0..40 {
        let random = &mut Random(seed);
        let placed = partition(&Case::new(random, 2 + seed % 3, 2 + seed % 6).set);
        if placed.verdict(Plan::verdict).is_err() {
            continue;
        }
        let arrive = |n: u64| {
            let deadline = random.one_in(2).then(|| Nanos::millis(random.among(1..40)));
            load(n * 1_500, random.among(100..9_000), deadline)
        };
        let arrivals = Vec::from_iter((0..8).map(arrive));
        let until = Some(Instant::START + Nanos::millis(300));
        let cores = simulate_cores(&placed, &arrivals, until);
        let (runs, mut id) = (runs(&cores), 0);
        assert!(runs.len() == 8 && cores.iter().all(|core| core.deadline_misses == 0));
        for &(home, run) in &runs {
            let mut rejections = Vec::new();
            for (core, share) in placed.cores.iter().enumerate() {
                let earlier = runs[..run.order].iter().filter(|(home, _)| *home == core);
                let history = earlier.map(|(_, it)| it).chain([&run]).map(|it| it.arrival);
                let at = Some(run.arrival.at);
                let alone = simulate_plan(&share.plan, &Vec::from_iter(history), at, |_, all| all);
                let (theirs, ours) = (alone.alarms.last().unwrap().admission, run.admission);
                assert!(ours.rank() <= theirs.rank(), "seed {seed}: {ours:?}, {theirs:?}");
                let is_taker = core == home && ours.verdict.is_ok();
                assert!(!is_taker || ours.rank() == theirs.rank(), "seed {seed}");
                rejections.extend(theirs.verdict.err().map(|it| it.offer));
            }
            let promise = match run.admission.verdict {
                Ok(promise) => promise,
                Err(Rejection { offer: ours, .. }) => {
                    assert_eq!(ours.max_wcet, rejections.iter().filter_map(|it| it.max_wcet).max());
                    let shortest = rejections.iter().filter_map(|it| it.min_deadline).min();
                    assert_eq!(ours.min_deadline, shortest, "seed {seed}");
                    continue;
                }
            };
            (id, elsewhere) = (id + 1, elsewhere + usize::from(home > 0));
            assert!(promise.id == id && run.finish.unwrap() <= promise.finish_by, "seed {seed}");
        }
    }
    assert!(elsewhere > 100, "{elsewhere}");
}

#[test]
fn a_named_alarm_stays_on_its_core_and_all_cores_run_to_the_end_of_their_common_hyperperiod() {
    let placed = partition(&parse(
        "cpus: [0, 1, 2]\ntasks:\n- {name: a, period: 4ms, wcet: 1ms, cpu: 0}\n\
         - {name: b, period: 6ms, wcet: 1ms, cpu: 1}\nalarms:\n- {name: log, wcet: 1ms, cpu: 1}\n\
         - {name: stop, wcet: 1ms, min-interval: 10ms, cpu: 2}",
    ));
    let arrivals = [Some(1), Some(0)].map(|named| Arrival { named, ..load(13_000, 1_000, None) });
    let cores = simulate_cores(&placed, &arrivals, None);
    let homes =
        runs(&cores).into_iter().map(|(core, run)| (core, run.admission.verdict.unwrap().id));
    assert_eq!(Vec::from_iter(homes), [(2, 1), (1, 2)]);
    assert!(cores.iter().all(|core| core.end.since_start() == Nanos::millis(24) && !core.capped));
}
