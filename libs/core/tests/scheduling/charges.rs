//! What the analysis adds to a wcet.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtsched_core::model::Traffic;
use rtsched_core::model::{Body, Threads};
use rtsched_core::{Machine, Nanos, Plan, Task, TaskSet, file};

use crate::{plan, task_set};

const MS: Nanos = Nanos::millis(1);
const US: Nanos = Nanos::micros(1);
const OVERHEAD: Nanos = Nanos::micros(64);
const CALL: Nanos = Nanos(OVERHEAD.0 / 20);
const KIB: usize = 1 << 10;

/// The charge for a job of `body` with so many `inputs`, and this much data.
fn charge(body: Body, inputs: usize, copied: usize, through_socket: usize) -> Nanos {
    let producers = Vec::from_iter(0..inputs);
    let mut specs = vec![(1, 1_000, &[][..]); inputs];
    specs.push((1, 1_000, &producers));
    let mut set = task_set(&specs, MS, Machine::IDEAL);
    set.machine.job_overhead = OVERHEAD;
    set.tasks[inputs].body = body;
    let mut traffic = vec![Traffic::default(); inputs];
    traffic.push(Traffic { copied, through_socket, tapped: None });
    plan(&set).with_traffic(&traffic).unwrap().tasks()[inputs].budget - MS
}

fn library() -> Body {
    Body::Library("body.so".into())
}

fn command() -> Body {
    Body::Command(vec!["body".into()])
}

/// One set at 1 kHz on the default machine.
fn one_thread(bodies: impl IntoIterator<Item = (Body, Nanos)>) -> TaskSet {
    let task = |(index, (body, wcet)): (usize, (Body, Nanos))| {
        let mut task = Task::new(format!("t{index}"), MS, wcet);
        task.body = body;
        task
    };
    let mut set = TaskSet::new(bodies.into_iter().enumerate().map(task).collect());
    set.threads = Threads::PerSet;
    set
}

fn charges(mut set: TaskSet) -> Vec<Nanos> {
    set.machine = Machine::IDEAL;
    set.machine.job_overhead = OVERHEAD;
    plan(&set).tasks().iter().map(|each| each.budget - each.task.wcet).collect()
}

#[test]
fn a_library_pays_for_copying_its_output_and_for_the_number_of_its_inputs() {
    assert_eq!(charge(library(), 16, 4 * KIB, 0), OVERHEAD);
    assert_eq!(charge(library(), 0, (4 + 32) * KIB, 0), OVERHEAD * 3 / 2);
    assert_eq!(charge(library(), 0, 4 * KIB + (16 << 20), 0), OVERHEAD * (1 + 16 * 16));
    assert_eq!(charge(library(), 16 + 64, 0, 0), OVERHEAD + CALL * 8);
}

#[test]
fn every_sixteen_sets_past_the_tenth_cost_another_overhead_and_only_once() {
    for (sets, overhead) in [(10, OVERHEAD), (18, OVERHEAD * 3 / 2), (42, OVERHEAD * 3)] {
        let specs = Vec::from_iter((0..sets).map(|set| (1, 1_000 + set, &[][..])));
        let mut set = task_set(&specs, MS, Machine::IDEAL);
        set.machine.job_overhead = OVERHEAD;
        let plan = plan(&set).with_traffic(&[]).unwrap();
        assert_eq!(plan.tasks()[0].budget - MS, overhead);
        assert_eq!(plan.machine().call_overhead(), CALL);
    }
}

#[test]
fn a_setpoint_costs_more_the_more_periods_read_it() {
    let charge = |periods: u64| {
        let task = |ms| format!("- {{name: t{ms}, period: {ms}ms, wcet: 1us, inputs: [s]}}\n");
        let tasks: String = (100..100 + periods).map(task).collect();
        let text = format!("setpoints: [{{name: s, fields: {{v: u8}}}}]\ntasks:\n{tasks}");
        plan(&file::parse(text.as_bytes()).unwrap()).tasks()[0].items.setpoints
    };
    assert!(charge(1) == charge(4) && charge(8) > charge(4) + US / 2);
}

#[test]
fn a_command_also_pays_for_the_round_trip_and_all_that_passes_through_its_socket() {
    assert_eq!(charge(command(), 1, 0, 256), OVERHEAD * 7 / 2);
    assert_eq!(charge(command(), 2, 0, 6 * KIB + 256), OVERHEAD * 11 / 2);
}

#[test]
fn an_isolated_library_pays_for_half_that_round_trip_and_for_the_copy_after_a_restart() {
    let isolated = || Body::Isolated("body.so".into());
    assert_eq!(charge(isolated(), 1, 0, 0), OVERHEAD * 9 / 4);
    assert_eq!(charge(isolated(), 1, 2 * KIB + (1 << 20), 0), OVERHEAD * 9 / 4 + OVERHEAD * 32);
}

#[test]
fn on_one_thread_each_task_after_the_first_is_a_call_unless_it_is_a_command() {
    assert_eq!(charges(one_thread(vec![(Body::Burn, US); 3])), [OVERHEAD, CALL, CALL]);
    let mixed = charges(one_thread([Body::Burn, command(), Body::Burn].map(|body| (body, US))));
    assert_eq!(mixed[1], OVERHEAD * 7 / 2);
}

#[test]
fn a_set_with_code_also_pays_a_share_of_the_checks_and_keeps_a_cushion_behind_its_last_task() {
    let wcets = [US, OVERHEAD / 2 - CALL, MS / 2].into_iter().chain([OVERHEAD / 2 - CALL; 7]);
    let charges = charges(one_thread(wcets.map(|wcet| (library(), wcet))));
    let short = CALL + OVERHEAD / 8;
    assert_eq!(charges[..4], [OVERHEAD, short, OVERHEAD / 2, short]);
    assert_eq!(charges[9], short + OVERHEAD * 3);
}

#[test]
fn forty_functions_at_a_kilohertz_fit_with_the_default_settings() {
    for body in [Body::Burn, library()] {
        assert_eq!(plan(&one_thread(vec![(body, US * 10); 40])).verdict(), Ok(()));
    }
}

/// The notes and the help for a file that does not fit.
fn advice(text: &str) -> String {
    let problem = Plan::new(&file::parse(text.as_bytes()).unwrap()).unwrap().verdict().unwrap_err();
    problem.render("tasks.yaml")
}

#[test]
fn a_set_that_fails_for_its_overheads_is_told_the_value_that_fits_and_where_to_turn() {
    let tasks = |count, keys: &str| {
        let task = |index| format!("- {{name: t{index}, period: 1ms, wcet: 2us{keys}}}\n");
        format!("tasks:\n{}", (0..count).map(task).collect::<String>())
    };
    let fast = "tasks: [{name: a, rate: 10kHz, wcet: 15us}]\n".to_owned();
    for (text, key) in [
        (tasks(20, ""), "job-overhead"),
        (fast, "job-overhead"),
        (tasks(40, "") + "threads: per-set\ncall-overhead: 30us\n", "call-overhead"),
        (tasks(4, ", command: [a]") + "command-overhead: 400us\n", "command-overhead"),
    ] {
        let said = advice(&text);
        assert!(said.contains("the overheads are why") && said.contains("doctor --save"), "{said}");
        let value = said.split(&format!("fits with {key} ")).nth(1).unwrap().split(',').next();
        let value = file::parse_duration(value.unwrap()).unwrap();
        let fits = |value: Nanos| {
            let others = text.lines().filter(|line| !line.starts_with(key)).collect::<Vec<_>>();
            let set = file::parse(format!("{}\n{key}: {value:#}", others.join("\n")).as_bytes());
            Plan::new(&set.unwrap()).unwrap().verdict().is_ok()
        };
        assert!(fits(value) && !fits(value * 11 / 10), "{said}");
    }
    assert!(advice(&tasks(20, "")).contains("set `threads: per-set`, with which it fits"));
    assert!(!advice("tasks: [{name: a, period: 1ms, wcet: 1ms}]").contains("overheads are why"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn sharing_a_thread_never_costs_more_and_every_wcet_can_grow_as_far_as_is_said(
        tasks in prop::collection::vec((0..3usize, 1..90_000u64), 1..14),
    ) {
        let bodies = [Body::Burn, library(), command()];
        let set = one_thread(tasks.iter().map(|&(kind, wcet)| (bodies[kind].clone(), Nanos(wcet))));
        let mut apart = set.clone();
        apart.threads = Threads::PerTask;
        let (shared, apart) = (plan(&set), plan(&apart));
        prop_assert!(shared.sets()[0].budget <= apart.sets()[0].budget + Nanos(tasks.len() as u64));
        if let (Ok(()), Some(growth)) = (shared.verdict(), shared.growth()[0]) {
            for index in 0..tasks.len() {
                let mut grown = set.clone();
                grown.tasks[index].wcet += growth;
                prop_assert_eq!(plan(&grown).verdict(), Ok(()));
            }
        }
    }
}
