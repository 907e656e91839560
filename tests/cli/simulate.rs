use serde_json::{Value, json};

use crate::cli::{MS, Run, column, ctl, run, run_on};

fn paper(options: &str) -> Run {
    run(&mut ctl(&format!("simulate config/paper.yaml --ideal {options}")))
}

#[test]
fn an_alarm_of_30_at_110_runs_as_in_figure_7() {
    let report = paper("--alarm at=110ms,wcet=30ms --json").exits(0).json();
    let alarm = &report["alarms"][0];
    assert_eq!([&alarm["residual_ns"], &alarm["finish_ns"]], [30 * MS, 155 * MS]);
    let sets = &alarm["sets"];
    assert_eq!(sets[0]["progress_ns"], 10 * MS);
    assert_eq!([&sets[0]["critical_ns"], &sets[1]["critical_ns"]], [135 * MS, 155 * MS]);
    let slices = report["slices"].as_array().unwrap().iter();
    let runs: Value = slices.filter(|slice| slice["name"] == "alarm").cloned().collect();
    assert_eq!(column(&runs, "start_ns"), json!([110 * MS, 150 * MS]));
    assert_eq!(column(&runs, "end_ns"), json!([135 * MS, 155 * MS]));
    assert_eq!([&report["deadline_misses"], &report["end_ns"]], [0, 200 * MS]);
}

#[test]
fn the_text_timeline_shows_the_alarm_drop_and_return() {
    let row = format!("alarm {}{}{}██·", "·".repeat(44), "█".repeat(10), "·".repeat(6));
    paper("--alarm at=110ms,wcet=30ms")
        .exits(0)
        .prints(&row)
        .prints("^ v")
        .prints("runs 110 ms to 135 ms and 150 ms to 155 ms")
        .prints("no missed deadline in 200 ms");
}

#[test]
fn a_rejection_says_what_would_have_been_accepted() {
    paper("--alarm at=110ms,wcet=31ms")
        .exits(0)
        .prints("rejected: it needs more than the residual time of 30 ms")
        .prints("a wcet of at most 30 ms, or a deadline of at least 91 ms");
    paper("--alarm at=110ms,wcet=31ms,deadline=91ms").prints("accepted: ");
}

#[test]
fn a_rejection_does_not_hide_an_acceptance_in_the_same_column() {
    paper("--alarm at=110ms,wcet=30ms --alarm at=112ms,wcet=1ms").exits(0).prints("* v");
}

#[test]
fn a_set_that_does_not_fit_is_drawn_with_its_misses() {
    let file = "tasks: [{name: a, period: 10ms, wcet: 6ms}, {name: b, period: 15ms, wcet: 6ms}]";
    run_on(file, "simulate --ideal").exits(1).prints("! missed deadline").complains("\"b\"");
}

#[test]
fn a_long_hyperperiod_is_capped_and_a_legible_part_drawn() {
    run(&mut ctl("simulate --example arducopter --alarm at=1s,wcet=5ms"))
        .exits(0)
        .prints("this is 1 s to 1.05 s only")
        .prints("reached its cap");
}

#[test]
fn bad_alarm_options_are_refused() {
    for (options, cause) in [
        ("--until -1ms", "is negative"),
        ("--alarm at=1ms", "wcet is missing"),
        ("--alarm at=1,wcet=1ms", "has no unit"),
        ("--alarm at=1ms,wcet=0ms", "more than zero"),
        ("--alarm at=1ms,wcet=1ms,dedline=2ms", "unknown key"),
        ("--alarm at=1ms,wcet=1ms,at=2ms", "given twice"),
        ("--alarm at=9ms,wcet=1ms --until 5ms", "error: the alarm at 9 ms comes after"),
    ] {
        paper(options).exits(2).complains(cause);
    }
}
