//! `doctor` on whatever machine runs the tests. Its single findings are tested in `host`.

use serde_json::Value;

use crate::cli::{column, ctl, many_tasks, run, run_on};

#[test]
fn the_exit_status_follows_the_findings_and_each_bad_one_has_a_fix() {
    let doctor = run(&mut ctl("doctor --json"));
    let report = doctor.json();
    let findings = report["findings"].as_array().unwrap();
    for finding in findings {
        assert_eq!(finding["level"] == "ok", finding["fix"].is_null(), "{finding}");
    }
    let failed = findings.iter().any(|finding| finding["level"] == "failure");
    assert_eq!(report["ready"], !failed);
    assert_eq!(report["measured"].is_null(), report["recommended"].is_null());
    doctor.exits(failed.into());
}

#[test]
fn the_deployment_page_explains_every_check() {
    let page = include_str!("../../docs/deployment.md");
    let checks = column(&run(&mut ctl("doctor --json")).json()["findings"], "check");
    for check in checks.as_array().unwrap().iter().filter_map(Value::as_str) {
        assert!(page.contains(&format!("`{check}`")), "{check}");
    }
}

#[test]
fn the_task_files_core_and_fit_are_judged() {
    run_on("cpu: 1000\ntasks: [{name: a, period: 1ms, wcet: 1ms}]", "doctor")
        .exits(1)
        .prints("FAIL cpu CPU 1000 is absent")
        .prints("the task file is not schedulable");
}

#[test]
fn too_many_sets_are_not_schedulable_as_check_says() {
    let verdict = |sets| run_on(&many_tasks(sets, sets), "doctor --cpu 1000 --json").json();
    assert_eq!([86, 87].map(|sets| verdict(sets)["schedulable"].take()), [true, false]);
}

#[test]
fn a_bad_task_file_is_bad_input() {
    run_on("taks: []", "doctor").exits(2).complains(".yaml:1:");
}
