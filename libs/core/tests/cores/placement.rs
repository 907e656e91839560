//! Which core each task and alarm gets.

use rtsched_core::partition::Partition;
use rtsched_core::{Nanos, Plan, TaskSet};

use crate::generator::{Case, Random};
use crate::{cpu_of, many, parse, partition, verdict};

/// Of every size up to 12 groups, on 2 to 4 cores: so many, or those of `RTSCHED_SEEDS=0..1000`.
fn cases(count: u64) -> impl Iterator<Item = (u64, Case)> {
    let wanted = std::env::var("RTSCHED_SEEDS").unwrap_or_default();
    let seeds =
        wanted.split_once("..").map(|(from, to)| from.parse().unwrap()..to.parse().unwrap());
    let case = |seed| (seed, Case::new(&mut Random(seed), 2 + seed % 3, 2 + seed % 11));
    seeds.unwrap_or(0..count).map(case)
}

fn busiest(partition: &Partition) -> f64 {
    partition.cores.iter().map(|core| core.plan.budgeted_utilization()).fold(0.0, f64::max)
}

/// Everything is there once, with its inputs, and where the file wants it.
#[track_caller]
fn assert_keeps_to(set: &TaskSet, placed: &Partition) {
    assert_eq!(placed.tasks.len(), set.tasks.len());
    let names = |tasks: &[rtsched_core::Task], of: &[usize]| {
        Vec::from_iter(of.iter().map(|&index| tasks[index].name.clone()))
    };
    for task in &set.tasks {
        let place = placed.tasks.iter().position(|it| it.name == task.name).unwrap();
        let ((core, rank), found) = (placed.find_task(place), &placed.tasks[place]);
        assert_eq!(placed.cores[core].plan.tasks()[rank].task.name, task.name);
        assert_eq!(names(&placed.tasks, &found.inputs), names(&set.tasks, &task.inputs));
        assert_eq!(
            names(&placed.tasks, &found.delayed_inputs),
            names(&set.tasks, &task.delayed_inputs)
        );
        assert!(found.inputs.iter().all(|&input| placed.find_task(input).0 == core));
        assert!(task.cpu.is_none_or(|cpu| Some(cpu) == placed.cores[core].cpu));
    }
    for (index, alarm) in set.alarms.iter().enumerate() {
        let (core, there) = placed.find_alarm(index);
        let core = &placed.cores[core];
        assert!(core.plan.reserved().iter().any(|it| (it.index, &it.alarm) == (there, alarm)));
        assert!(alarm.cpu.is_none_or(|cpu| Some(cpu) == core.cpu));
    }
}

#[test]
fn up_to_twelve_groups_are_placed_if_there_is_any_way() {
    for (seed, case) in cases(11) {
        let edge = case.edge(|set| verdict(set).is_ok());
        let sides = [(edge, true), (edge + 1, false)].into_iter();
        for (case, fits) in sides.filter(|it| it.0 > 0).map(|it| (case.scaled(it.0), it.1)) {
            assert_eq!(case.brute_force(|_| true).is_some(), fits, "seed {seed}");
            assert_keeps_to(&case.set, &partition(&case.set));
        }
    }
}

#[test]
fn the_busiest_core_has_little_more_than_it_must_and_bears_the_latency_if_it_can() {
    let bears = |plan: &Plan| plan.latency_tolerance() == plan.machine().margin / 2;
    let mut excesses = Vec::new();
    for (seed, case) in cases(33) {
        let Some(least) = case.brute_force(bears) else { continue };
        let placed = partition(&case.set);
        assert!(placed.cores.iter().all(|core| bears(&core.plan)), "seed {seed}");
        excesses.push(busiest(&placed) - least);
    }
    excesses.sort_by(f64::total_cmp);
    let (median, most) = (excesses[excesses.len() / 2], excesses[excesses.len() - 1]);
    assert!(excesses.len() > 20 && median < 0.001 && most < 0.03, "{excesses:?}");
}

#[test]
fn the_same_file_gets_the_same_placement_whatever_the_number_of_groups() {
    for (seed, groups) in (0..).zip([3, 12, 15, 22]) {
        let set = Case::new(&mut Random(seed), 4, groups).set;
        let [first, second] = [(); 2].map(|()| partition(&set));
        assert_keeps_to(&set, &first);
        assert_eq!(format!("{first:?}"), format!("{second:?}"));
    }
}

#[test]
fn a_way_is_found_where_the_emptiest_core_first_finds_none() {
    for (cores, wcets) in [(2, &[42, 42, 28, 28, 28][..]), (6, &[42, 42, 28, 28, 28].repeat(3))] {
        let set = many(cores, wcets.len(), |n| format!("period: 100ms, wcet: {}ms", wcets[n]));
        assert_eq!(verdict(&set), Ok(()));
    }
}

#[test]
fn fourteen_groups_on_thirty_two_cores_get_one_each_wherever_some_are_pinned() {
    for pins in [0, 1, 7] {
        let pin = |n: usize| if n < pins { format!(", cpu: {}", 31 - n) } else { String::new() };
        let placed =
            partition(&many(32, 14, |n| format!("period: 20ms, wcet: {}ms{}", n + 1, pin(n))));
        assert!(placed.cores.iter().all(|core| core.tasks.len() <= 1));
    }
}

#[test]
fn twenty_thousand_tasks_are_shared_evenly_among_eight_cores() {
    let set = many(8, 20_000, |n| format!("period: {}ms, wcet: {}us", 100 << (n % 4), 10 + n % 50));
    let placed = partition(&set);
    assert_eq!(placed.verdict(Plan::daemon_verdict), Ok(()));
    let loads = placed.cores.iter().map(|core| core.plan.budgeted_utilization());
    assert!(busiest(&placed) - loads.fold(1.0, f64::min) < 0.01);
}

#[test]
fn more_periods_than_one_core_has_priorities_for_fit_on_two() {
    let keys = |n: usize| format!("period: {}ms, wcet: 10us", 500 + n % 160);
    assert_eq!(verdict(&many(2, 480, keys)), Ok(()));
}

#[test]
fn a_core_with_no_task_has_no_sets_and_gets_the_alarms() {
    let placed = partition(&parse(
        "cpus: [4, 2]\ntasks: [{name: a, period: 1ms, wcet: 500us}]\n\
         alarms: [{name: free, wcet: 1ms}, {name: bound, wcet: 1ms, cpu: 4}]",
    ));
    assert_eq!(["a", "free", "bound"].map(|name| cpu_of(&placed, name)), [4, 2, 4]);
    assert_eq!(placed.verdict(Plan::daemon_verdict), Ok(()));
    assert!(placed.cores[1].plan.sets().is_empty());
    assert_eq!(placed.cores[1].plan.hyperperiod(), None);
    assert_eq!(placed.hyperperiod(), Some(Nanos::millis(1)));
}

#[test]
fn a_file_that_is_confined_to_one_core_is_planned_as_one_with_no_cpus() {
    let mut set = many(2, 3, |n| format!("period: 10ms, wcet: 1ms, cpu: {}", n % 2));
    set.confine_to(5);
    let placed = partition(&set);
    assert_eq!((placed.cores.len(), placed.cores[0].cpu, placed.label(0)), (1, Some(5), None));
    assert_eq!(placed.cores[0].tasks, 0..3);
}
