//! What is said when no placement fits.

use rtsched_core::TaskSet;
use rtsched_core::file::parse_duration;

use crate::generator::{Case, Random};
use crate::{many, parse, verdict};

/// The `set` with the inputs delayed that the `help` names, if it says that it then fits.
fn following(help: &str, set: &TaskSet) -> Option<TaskSet> {
    let index = |name| set.tasks.iter().position(|task| task.name == name).unwrap();
    let mut mended = set.clone();
    for clause in help.strip_suffix(": then it fits")?.split(", and ") {
        let mut producers = Vec::from_iter(clause.split('"').skip(1).step_by(2).map(index));
        let consumer = &mut mended.tasks[producers.pop().unwrap()];
        assert!(producers.iter().all(|it| consumer.inputs.contains(it)), "{help}");
        consumer.inputs.retain(|it| !producers.contains(it));
        consumer.delayed_inputs.extend(producers);
    }
    Some(mended)
}

#[track_caller]
fn says(set: &TaskSet, line: usize, words: &[&str]) {
    let flaw = verdict(set).unwrap_err();
    let text = flaw.render("f");
    assert!(flaw.line == Some(line) && words.iter().all(|it| text.contains(it)), "{text}");
}

#[test]
fn the_inputs_that_it_names_make_the_set_fit_once_they_are_delayed() {
    let mut followed = 0;
    for seed in 0..36 {
        let case = Case::new(&mut Random(seed), 2 + seed % 3, 1 + seed % 7);
        let set = case.scaled(case.edge(|set| verdict(set).is_ok()) * 21 / 20 + 1).set;
        let flaw = verdict(&set).unwrap_err();
        if let Some(mended) = following(&flaw.help.unwrap(), &set) {
            assert_eq!(verdict(&mended), Ok(()), "seed {seed}");
            followed += 1;
        }
    }
    assert!(followed > 15, "{followed}");
}

#[test]
fn a_chain_that_needs_three_cores_is_cut_more_than_once() {
    let input = |n: usize| n.checked_sub(1).map(|it| format!("t{it}")).unwrap_or_default();
    let set = many(3, 6, |n| format!("period: 10ms, wcet: 4ms, inputs: [{}]", input(n)));
    says(&set, 3, &["one core is not enough for \"t0\" and the 5 tasks that inputs join to it"]);
    let help = verdict(&set).unwrap_err().help.unwrap();
    assert_eq!(verdict(&following(&help, &set).unwrap()), Ok(()));
}

#[test]
fn where_no_delay_is_enough_it_says_to_add_a_core_too() {
    let input = |n| if n == 1 { "t0" } else { "" };
    let set =
        |cores| many(cores, 3, |n| format!("period: 10ms, wcet: 6ms, inputs: [{}]", input(n)));
    says(&set(2), 3, &["one core is not enough", "both split them", "and add a core"]);
    says(&set(3), 3, &["list \"t0\" under the delayed-inputs of \"t1\": then it fits"]);
}

#[test]
fn a_group_that_no_cut_helps_is_given_a_wcet_with_which_it_fits() {
    let input = |n| if n == 1 { "t0" } else { "" };
    let mut set = many(2, 3, |n| format!("period: 10ms, wcet: 6ms, inputs: [{}]", input(n)));
    let help = verdict(&set).unwrap_err().help.unwrap();
    let advice = help.strip_prefix("shorten the wcet of \"t1\" to ").expect(&help);
    set.tasks[1].wcet = parse_duration(advice.split(',').next().unwrap()).unwrap();
    assert_eq!(verdict(&set), Ok(()));
}

#[test]
fn the_group_or_the_key_that_is_in_the_way_is_named() {
    let with = |keys: &'static str| move |_| format!("period: 10ms, {keys}");
    says(&many(2, 3, with("wcet: 6ms")), 5, &["no core has room for \"t2\"", "add a core"]);
    says(&many(2, 2, with("wcet: 6ms, cpu: 1")), 4, &["on CPU 1", "change some of those keys"]);
    says(&many(2, 1, with("wcet: 10ms")), 3, &["\"t0\"", "with a core to itself"]);
    says(&many(4, 17, with("wcet: 2ms")), 19, &["\"t16\"", "not every way is tried"]);
    let reserved = "cpus: [0, 1]\ntasks:\n- {name: a, period: 2ms, wcet: 1300us}\n\
        - {name: b, period: 2ms, wcet: 1300us}\nalarms: [{name: stop, wcet: 1ms, min-interval: 9ms}]";
    says(&parse(reserved), 5, &["no core has room for the reserved alarm \"stop\""]);
}
