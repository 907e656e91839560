//! Tasks that share a thread, when some of them are cut off.

use serde_json::{Value, json};

use crate::harness::{MS, Site, probe, task};

fn healthy(name: &str, inputs: &[&str]) -> Value {
    probe::faulty(name, "40ms", "1ms", inputs, json!({"burn": 0}))
}

fn stuck(name: &str) -> Value {
    probe::faulty(name, "40ms", "1ms", &[], json!({"burn": 0, "fault": "block"}))
}

#[test]
fn the_rest_of_a_set_goes_on_without_its_first_middle_and_last_tasks_and_sees_stale_input() {
    let tasks = [stuck("a"), healthy("b", &["a"]), stuck("c"), healthy("d", &["b"]), stuck("e")];
    let site = Site::new(json!({"threads": "per-set", "tasks": tasks}));
    let daemon = site.start();
    daemon.wait_until("jobs after the cuts", |it| {
        task(it, "e").overruns == 1 && task(it, "d").jobs > 8
    });
    let status = daemon.stop();
    assert_eq!(
        ["a", "c", "e"].map(|name| (task(&status, name).jobs, task(&status, name).overruns)),
        [(0, 1); 3]
    );
    assert!(site.account("b").steps.iter().all(|step| step.inputs[0].stale));
    assert!(site.assert_data_flow().0 > 0);
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|name| site.account(name).stops),
        [[1], [0], [1], [0], [1]]
    );
}

#[test]
fn spares_are_used_again_once_the_tasks_that_were_cut_off_have_come_back() {
    // Best effort cuts a step off once it has slept for about 200 ms.
    let params = json!({"burn": 0, "fault": "sleep", "fault-time": 400 * MS, "fault-job": 0, "fault-every": 1});
    let tasks = [probe::faulty("napper", "40ms", "1ms", &[], params), healthy("mate", &["napper"])];
    let site = Site::new(json!({"threads": "per-set", "spare-threads": 1, "tasks": tasks}));
    let daemon = site.start();
    daemon.wait_until("four cuts", |status| {
        status.tasks[0].jobs >= 4 && status.tasks[0].overruns >= 4
    });
    daemon.stop();
    assert!(!site.log().contains("no spare thread"), "{}", site.log());
    let mate = site.account("mate");
    assert!(mate.jobs().is_sorted() && mate.steps.iter().any(|step| step.inputs[0].stale));
    site.assert_data_flow();
}

#[test]
fn with_no_spare_left_the_set_is_skipped_and_the_log_says_what_to_do() {
    let other = probe::faulty("other", "80ms", "1ms", &[], json!({"burn": 0}));
    let tasks = [stuck("a"), stuck("b"), healthy("c", &[]), other];
    let site = Site::new(json!({"threads": "per-set", "spare-threads": 1, "tasks": tasks}));
    let daemon = site.start();
    site.await_logged("no spare thread is left for the set of \"c\"");
    let status =
        daemon.wait_until("skips", |it| task(it, "c").skipped > 3 && task(it, "other").jobs > 3);
    assert_eq!(task(&status, "c").jobs, 0);
    daemon.stop();
    assert_eq!(site.log().matches("no spare thread").count(), 1);
}
