//! Sixty task sets in whole ticks, with answers from a brute-force model written apart from ours.
//!
//! Each line has the tasks, their order, and for each alarm the verdict, the residual time less the
//! backlog, and the finish. A deadline counts from the alarm's arrival.

use rtsched_core::{Machine, Nanos, Task, TaskSet};
use serde_json::{Value, json};

use crate::{alarm, order, plan, simulate};

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn ticks(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn task_set(tasks: &[Value]) -> TaskSet {
    let index = |name: &Value| tasks.iter().position(|task| task["name"] == *name).unwrap();
    let task = |spec: &Value| {
        let (period, wcet) = (Nanos(ticks(&spec["period"])), Nanos(ticks(&spec["wcet"])));
        let mut task = Task::new(spec["name"].as_str().unwrap(), period, wcet);
        task.inputs = list(&spec["inputs"]).iter().map(index).collect();
        task
    };
    let mut set = TaskSet::new(tasks.iter().map(task).collect());
    set.machine = Machine::IDEAL;
    set
}

#[test]
fn every_case_gets_its_order_verdicts_residuals_and_finishes() {
    let lines: Vec<_> = include_str!("admission-cases.jsonl").lines().collect();
    assert_eq!(lines.len(), 60);
    for line in lines {
        let case: Value = serde_json::from_str(line).unwrap();
        let plan = plan(&task_set(list(&case["tasks"])));
        assert_eq!(json!(order(&plan)), case["order"], "{line}");
        let arrival = |a: &Value| alarm(ticks(&a["at"]), ticks(&a["wcet"]), a["deadline"].as_u64());
        let arrivals: Vec<_> = list(&case["alarms"]).iter().map(arrival).collect();
        let simulation = simulate(&plan, &arrivals, None);
        assert_eq!((simulation.deadline_misses, simulation.alarms.len()), (0, arrivals.len()));
        for (run, want) in simulation.alarms.iter().zip(list(&case["alarms"])) {
            let promise = run.admission.verdict.ok().map(|promise| promise.finish_by);
            assert_eq!(
                json!([promise.is_some(), run.admission.residual, promise, run.finish]),
                json!([want["accepted"], want["residual"], want["finish"], want["finish"]]),
                "{want} in {line}"
            );
        }
    }
}
