//! The `machine` key, and the file that `doctor --save` writes for it.

use std::fs;

use serde_json::json;
use tempfile::TempDir;

use crate::cli::{Run, ctl, run};

const TASKS: &str = "tasks: [{name: a, rate: 10kHz, wcet: 15us}]\n";

/// Runs `check` from another directory, on a task file with these `keys` beside this `board`.
fn check(keys: &str, board: &str, flags: &str) -> Run {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("tasks.yaml"), format!("{keys}\n{TASKS}")).unwrap();
    fs::write(home.path().join("board.yaml"), board).unwrap();
    run(ctl(&format!("check {flags}")).arg(home.path().join("tasks.yaml")))
}

#[test]
fn the_machine_files_figures_are_used_the_task_files_override_them_and_check_says_which() {
    let board = "version: 1\nmeasured: \"on a \\e[31mboard\"\njob-overhead: 8us\nmargin: 40us\nheadroom: 1%";
    check("", board, "").exits(1).prints("figures the defaults").complains("doctor --save");
    let keys = "machine: board.yaml\nmargin: 30us";
    let said = check(keys, board, "")
        .exits(0)
        .prints("margin 30 us, job-overhead 8 us, headroom 1%")
        .prints("call-overhead 400 ns")
        .prints("from board.yaml: job-overhead, headroom")
        .prints("from the task file: margin");
    assert!(said.stdout.contains("measured on a ") && !said.stdout.contains('\x1b'));
    let report = check(keys, board, "--json").json();
    let from =
        ["job-overhead", "margin", "call-overhead"].map(|key| &report["machine"]["from"][key]);
    assert_eq!(json!(from), json!(["machine-file", "task-file", "default"]));
    assert_eq!(
        (&report["job_overhead_ns"], &report["machine"]["file"]),
        (&json!(8_000), &json!("board.yaml"))
    );
}

#[test]
fn a_bad_machine_file_is_blamed_by_both_files_lines() {
    for (board, words) in [
        ("margin: 1ms\njob-overhed: 1us", "board.yaml:2: unknown key \"job-overhed\""),
        ("\n\ncall-overhead: 3", "board.yaml:3: call-overhead"),
        ("headroom: 100%", "leaves no time for tasks"),
        ("version: 2\nnew-key: 1", "its version is \"2\""),
        ("machine: board.yaml", "this is a task file"),
        (TASKS, "this is a task file"),
        ("", "the file is empty"),
    ] {
        check("\nmachine: board.yaml", board, "")
            .exits(2)
            .complains("tasks.yaml:2:")
            .complains(words);
    }
    check("machine: absent.yaml", "", "")
        .exits(2)
        .complains("absent.yaml: no such file")
        .complains("--save");
    check("machine: /dev/zero", "", "").exits(2).complains("not a regular file");
    check("machine:", "", "").exits(2).complains("machine names no file");
}

#[test]
fn doctor_replaces_nothing_but_a_machine_file_and_only_with_a_measurement() {
    let home = TempDir::new().unwrap();
    let path = home.path().join("file.yaml");
    for (text, status, words) in
        [(TASKS, 2, "is not replaced"), ("margin: 1ms", 3, "nothing was saved")]
    {
        fs::write(&path, text).unwrap();
        run(ctl("doctor --cpu 1000 --save").arg(&path)).exits(status).complains(words);
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
    run(&mut ctl("doctor --save /absent/board.yaml")).exits(2).complains("cannot write it");
    run(&mut ctl("doctor --save new/")).exits(2).complains("it names a folder");
    run(&mut ctl("doctor --save board.yaml --duration 10ms")).exits(2).complains("1s at least");
}

#[test]
fn overheads_that_must_all_come_down_get_a_value_each_and_an_override_is_pointed_out() {
    let home = TempDir::new().unwrap();
    let task = |index| format!("- {{name: t{index}, period: 1ms, wcet: 2us}}\n");
    let check = |keys: &str| {
        let tasks: String = (0..40).map(task).collect();
        fs::write(
            home.path().join("tasks.yaml"),
            format!("machine: board.yaml\nthreads: per-set\n{keys}\ntasks:\n{tasks}"),
        )
        .unwrap();
        run(ctl("check").arg(home.path().join("tasks.yaml")))
    };
    fs::write(home.path().join("board.yaml"), "job-overhead: 600us\ncall-overhead: 30us").unwrap();
    let said = check("").exits(1).complains("use a faster machine").stderr;
    let values = said.split_once("it fits with ").unwrap().1.lines().next().unwrap();
    check(&values.replace("-overhead", "-overhead:").replace(", ", "\n")).exits(0);
    check("job-overhead: 700us").exits(1).complains("remove the overheads from the task file");
}
