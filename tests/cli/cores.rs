//! `check`, `simulate` and `doctor` on a file with several cores.

use serde_json::{Value, json};

use crate::cli::{MS, column, run_on};

/// Its third core has no task.
const FILE: &str = "cpus: [3, 1, 7]
tasks:
- {name: imu, period: 4ms, wcet: 1ms, cpu: 3}
- {name: plan, period: 10ms, wcet: 6ms, cpu: 1, delayed-inputs: [imu]}
- {name: servo, period: 8ms, wcet: 2ms, inputs: [imu], delayed-inputs: [plan]}
alarms:
- {name: log, wcet: 5ms, deadline: 30ms, cpu: 1}
- {name: stop, wcet: 50us, min-interval: 10ms, deadline: 300us}
";

#[test]
fn check_has_a_section_for_each_core_and_numbers_the_sets_through_all() {
    let run = run_on(FILE, "check").exits(0).prints("schedulable: 3 tasks on 3 cores");
    let run = run.prints("1 plan 10 ms 6 ms").prints("3 1 10 ms 6 ms");
    let places =
        ["CPU 3\n", "servo", "CPU 1\n", "plan", "log", "CPU 7\n", "stop", "no tasks", "machine"];
    assert!(places.map(|words| run.stdout.find(words).unwrap()).is_sorted(), "{}", run.stdout);
}

#[test]
fn a_rejection_gives_the_longest_wcet_and_the_shortest_deadline_of_any_core() {
    let reject = |cpus: &str, tasks: &[&str]| {
        let file = format!("cpus: {cpus}\ntasks: [{}]", tasks.join(", "));
        let run = run_on(&file, "simulate --json --alarm at=1ms,wcet=500ms,deadline=100ms");
        ["max_wcet_ns", "min_deadline_ns"].map(|key| run.json()["alarms"][0][key].as_u64().unwrap())
    };
    let slow = "{name: slow, period: 1s, wcet: 600ms, cpu: 0}";
    let fast = "{name: fast, period: 50ms, wcet: 1ms, cpu: 1}";
    let (first, second) = (reject("[0]", &[slow]), reject("[1]", &[fast]));
    assert!(first[0] > second[0] && first[1] > second[1]);
    assert_eq!(reject("[0, 1]", &[slow, fast]), [first[0], second[1]]);
}

#[test]
fn every_input_between_two_cores_is_named_at_once() {
    let file = "cpus: [0, 1]
tasks:
- {name: a, period: 9ms, wcet: 1ms, cpu: 0}
- {name: m, period: 9ms, wcet: 1ms, inputs: [a]}
- {name: n, period: 9ms, wcet: 1ms, inputs: [a]}
- {name: b, period: 9ms, wcet: 1ms, cpu: 1, inputs: [m, n]}";
    run_on(file, "check")
        .exits(2)
        .complains(r#"list "m", "n" under the delayed-inputs of "b", or"#);
    run_on(&file.replace("inputs: [m, n]", "delayed-inputs: [m, n]"), "check").exits(0);
}

#[test]
fn a_core_with_nothing_on_it_has_no_load_and_no_tables() {
    let text = run_on("cpus: [0, 1]\ntasks: [{name: a, period: 9ms, wcet: 1ms}]", "check").stdout;
    assert!(text.contains("CPU 1\nutilization    0.0%\nhyperperiod    none"), "{text}");
}

#[test]
fn checks_json_has_the_core_of_everything_and_the_worst_figures_at_its_top() {
    let report = run_on(FILE, "check --json").exits(0).json();
    assert_eq!(column(&report["tasks"], "cpu"), json!([3, 3, 1]));
    assert_eq!(column(&report["tasks"], "priority"), json!([1, 2, 1]));
    assert_eq!(column(&report["sets"], "cpu"), json!([3, 3, 1]));
    assert_eq!(column(&report["alarms"], "cpu"), json!([1, 7]));
    let cores = &report["cores"];
    assert_eq!(column(cores, "cpu"), json!([3, 1, 7]));
    assert_eq!(column(cores, "sets"), json!([[0, 1], [2], []]));
    assert_eq!(column(cores, "hyperperiod_ns"), json!([8 * MS, 10 * MS, null]));
    assert_eq!([&report["hyperperiod_ns"], &report["utilization"]], [&json!(40 * MS), &json!(0.6)]);
    assert_eq!(report["latency_limited_by"], "stop");
    for figure in ["latency_tolerance_ns", "longest_alarm_ns"] {
        assert_eq!(report[figure], cores[2][figure]);
    }
}

#[test]
fn one_core_has_no_list_of_cores_and_the_cpu_that_the_file_names() {
    for (key, cpu) in [("", Value::Null), ("cpu: 2", json!(2)), ("cpus: [2]", json!(2))] {
        let file = format!("{key}\ntasks: [{{name: a, period: 9ms, wcet: 1ms}}]");
        let report = run_on(&file, "check --json").exits(0).json();
        assert_eq!((report["tasks"][0].get("cpu"), report.get("cores")), (Some(&cpu), None));
        for view in ["check", "check --dot", "simulate --alarm at=0ms,wcet=1ms", "simulate --json"]
        {
            assert!(!run_on(&file, view).exits(0).stdout.to_lowercase().contains("cpu"), "{view}");
        }
    }
}

#[test]
fn a_core_that_does_not_fit_is_marked_and_the_others_keep_their_figures() {
    let file = FILE.replace("wcet: 2ms", "wcet: 6ms");
    run_on(&file, "check")
        .exits(1)
        .prints("CPU 3: not schedulable")
        .complains(".yaml:3: one core is not enough for \"imu\" and \"servo\"")
        .complains("list \"imu\" under the delayed-inputs of \"servo\": then it fits");
    let report = run_on(&file, "check --json").exits(1).json();
    assert_eq!(column(&report["cores"], "schedulable"), json!([false, true, true]));
    assert!(report["latency_tolerance_ns"].is_null() && report["longest_alarm_ns"].is_null());
    assert!(report["tasks"][2]["wcet_growth_ns"].is_u64());
    run_on(&file, "simulate").exits(1).complains("one core is not enough");
}

#[test]
fn simulate_gives_each_alarm_to_its_core_or_to_the_promptest() {
    let arguments = "simulate --ideal --alarm at=1ms,wcet=20ms --alarm at=1ms,name=log \
                     --alarm at=2ms,wcet=1ms --alarm at=3ms,name=stop --alarm at=4ms,wcet=1s,deadline=9ms";
    let file = FILE.replace("300us}", "300us, cpu: 3}");
    let report = run_on(&file, &format!("{arguments} --json")).exits(0).json();
    assert_eq!(column(&report["alarms"], "cpu"), json!([7, 1, 3, 3, 3]));
    assert_eq!(column(&report["alarms"], "id"), json!([1, 2, 3, 4, null]));
    assert_eq!(report["end_ns"], 40 * MS);
    let slices = report["slices"].as_array().unwrap();
    assert!(slices.is_sorted_by_key(|slice| slice["start_ns"].as_u64()));
    assert!(
        slices.iter().all(|it| (it["cpu"] == 1) == (it["name"] == "plan" || it["name"] == "log"))
    );
    let text = run_on(&file, arguments).prints("accepted on CPU 7: runs 1 ms to 21 ms");
    let text = text.prints("1 3 10 ms").prints("rejected on CPU 3: it cannot").stdout;
    assert!(text.contains("\nCPU 1\nplan ") && text.contains("of 20 ms at 1 ms\n"), "{text}");
}

#[test]
fn doctor_examines_every_core_unless_it_is_told_of_one() {
    let file = "cpus: [1001, 1000]\ntasks:\n- {name: a, period: 10ms, wcet: 6ms, cpu: 1001}\n\
                - {name: b, period: 10ms, wcet: 6ms}";
    let text = run_on(file, "doctor").exits(1).prints("FAIL cpu CPU 1001 is absent");
    text.prints("FAIL cpu CPU 1000 is absent").prints("under `cpus`");
    let report = run_on(file, "doctor --json").json();
    assert_eq!(column(&report["cores"], "cpu"), json!([1001, 1000]));
    let of_cores = report["findings"].as_array().unwrap().iter().filter_map(|it| it.get("cpu"));
    assert!(report["findings"].as_array().unwrap().iter().all(|it| it["check"] != "fair-server"));
    assert!(of_cores.eq(&[json!(1001), json!(1000)]) && report["schedulable"] == true);
    let confined = run_on(file, "doctor --cpu 1002 --json").json();
    assert!(confined.get("cores").is_none() && confined["schedulable"] == false, "{confined}");
}
