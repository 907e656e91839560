use serde_json::json;

use crate::cli::{MS, column, ctl, many_tasks, run, run_on};

const SLOW_PRODUCER: &str = "tasks:
  - {name: planner, period: 80ms, wcet: 20ms}
  - {name: motor, period: 20ms, wcet: 2ms, inputs: [planner]}";

#[test]
fn the_papers_example_gives_the_papers_figures() {
    let report = run(&mut ctl("check config/paper.yaml --ideal --json")).exits(0).json();
    let order = json!(["tau1", "tau2", "tau6", "tau3", "tau4", "tau5"]);
    assert_eq!(column(&report["tasks"], "name"), order);
    assert_eq!(column(&report["tasks"], "priority"), json!([1, 2, 3, 4, 5, 6]));
    assert_eq!(column(&report["sets"], "critical_offset_ns"), json!([25 * MS, 55 * MS, 110 * MS]));
    assert_eq!(report["hyperperiod_ns"], 200 * MS);
    assert_eq!(report["longest_alarm_ns"], 40 * MS);
    assert!((report["utilization"].as_f64().unwrap() - 0.8).abs() < 1e-12);
}

#[test]
fn the_table_shows_responses_growth_and_the_longest_alarm() {
    run(&mut ctl("check --example paper --ideal"))
        .exits(0)
        .prints("1 tau1 50 ms 10 ms 10 ms 10 ms")
        .prints("6 tau5 200 ms 20 ms 90 ms 40 ms")
        .prints("longest alarm 40 ms")
        .prints("schedulable: 6 tasks");
}

#[test]
fn what_a_task_or_an_alarm_is_charged_is_listed_and_adds_up_to_its_budget() {
    let file = "threads: per-set\nwake-ahead: 50us\nsetpoints: [{name: goal, fields: {x: f64}}]
tasks:
  - {name: bus, period: 2ms, wcet: 100us, library: bus.so, output: {x: f64}}
  - {name: servo, period: 2ms, wcet: 10us, library: servo.so, inputs: [bus, goal]}
  - {name: plan, period: 20ms, wcet: 1ms, command: [plan], inputs: [bus]}
alarms: [{name: log, wcet: 1ms}, {name: stop, wcet: 50us, min-interval: 9ms, command: [stop]}]";
    let whole = run_on(file, "check --json").exits(0).json();
    for (name, items) in [
        ("bus", json!(["wcet", "dispatch", "check", "signal", "spin", "headroom"])),
        ("servo", json!(["wcet", "call", "check", "setpoints", "cushion", "headroom"])),
        ("plan", json!(["wcet", "dispatch", "check", "round-trip", "headroom"])),
        ("log", json!(["wcet", "dispatch", "headroom"])),
        ("stop", json!(["wcet", "turn", "round-trip", "headroom"])),
    ] {
        let told = run_on(file, &format!("check --json --explain {name}")).exits(0).json();
        assert_eq!(column(&told["charges"], "item"), items);
        let times = column(&told["charges"], "time_ns");
        let times = Vec::from_iter(times.as_array().unwrap().iter().map(|it| it.as_u64().unwrap()));
        let (budget, headroom) = (times.iter().sum::<u64>(), times[times.len() - 1]);
        assert!(told["budget_ns"] == budget && headroom.abs_diff(budget * 4 / 100) <= 2, "{told}");
        let task = whole["tasks"].as_array().unwrap().iter().find(|it| it["name"] == name);
        assert!(task.is_none_or(|it| it["budget_ns"] == budget));
    }
    run_on(file, "check --explain plan")
        .exits(0)
        .prints("round-trip 150 us the way to its process");
    run_on(file, "check --explain srevo").exits(2).complains("did you mean \"servo\"?");
}

#[test]
fn a_file_that_allows_the_kernel_no_latency_fits_with_a_warning() {
    let file = |wcet| format!("tasks: [{{name: a, period: 1ms, deadline: 500us, wcet: {wcet}}}]");
    run_on(&file("350us"), "check").exits(0).complains("allows the kernel no latency");
    for (wcet, flags) in [("100us", ""), ("500us", "--ideal")] {
        let report = run_on(&file(wcet), &format!("check --json {flags}")).exits(0).json();
        assert_eq!(report["warnings"], json!([]));
    }
}

#[test]
fn a_wcet_can_grow_by_what_check_says_and_no_further() {
    let file = |wcet: u64| {
        format!(
            "tasks: [{{name: a, rate: 1kHz, wcet: {wcet}ns}}, {{name: b, period: 7ms, wcet: 2ms}}]"
        )
    };
    let report = run_on(&file(100_000), "check --json").exits(0).json();
    let most = 100_000 + report["tasks"][0]["wcet_growth_ns"].as_u64().unwrap();
    run_on(&file(most), "check").exits(0);
    run_on(&file(most + 10), "check").exits(1);
}

#[test]
fn a_set_that_does_not_fit_is_explained_and_still_gives_json() {
    let checked = run_on(SLOW_PRODUCER, "check --ideal --json")
        .exits(1)
        .complains(".yaml:3: \"motor\" can finish 2 ms after")
        .complains("delayed-inputs");
    let report = checked.json();
    assert_eq!(report["schedulable"], false);
    assert_eq!(report["problem"]["line"], 3);
    assert_eq!(column(&report["tasks"], "fits"), json!([true, false]));
    run_on(SLOW_PRODUCER, "check").exits(1).prints("not schedulable");
}

#[test]
fn the_fallback_order_is_announced() {
    let file = "tasks:
  - {name: a, period: 40ms, wcet: 9ms}
  - {name: b, period: 40ms, wcet: 17ms}
  - {name: c, period: 20ms, wcet: 1ms, inputs: [b]}";
    run_on(file, "check --ideal").exits(0).prints("the fallback order");
    assert_eq!(run_on(file, "check --ideal --json").json()["fallback_order"], true);
}

#[test]
fn named_alarms_are_tried_at_the_first_release() {
    let file = "tasks: [{name: a, period: 10ms, wcet: 8ms}]
alarms: [{name: quick, wcet: 1ms, deadline: 1ms}, {name: greedy, wcet: 3ms, deadline: 4ms}]";
    run_on(file, "check --ideal")
        .exits(0)
        .prints("quick 1 ms 1 ms finishes within 1 ms")
        .prints("greedy 3 ms 4 ms is rejected");
}

#[test]
fn an_alarm_with_a_command_pays_for_the_round_trip_and_shows_the_files_wcet() {
    let file = "tasks: [{name: a, period: 100ms, wcet: 1ms}]
alarms:
  - {name: call, wcet: 1ms}
  - {name: process, wcet: 1ms, command: [./brake]}
  - {name: longer-call, wcet: 1150us}";
    let alarms = &run_on(file, "check --json").exits(0).json()["alarms"];
    assert_eq!(alarms[1]["wcet_ns"], MS);
    assert_eq!(alarms[1]["response_ns"], alarms[2]["response_ns"]);
    assert!(alarms[0]["response_ns"].as_u64() < alarms[1]["response_ns"].as_u64());
}

#[test]
fn a_set_near_the_edge_with_a_long_hyperperiod_gets_every_figure() {
    let report = run(&mut ctl("check tests/cli/near-the-edge.yaml --json")).exits(0).json();
    assert_eq!(report["job_overhead_ns"], 63_750);
    let most = 50_000 + report["tasks"][0]["wcet_growth_ns"].as_u64().unwrap();
    for (wcet, status) in [(most, 0), (most + 3, 1)] {
        let grown = format!("t2, period: 2000us, wcet: {wcet}ns");
        let file =
            include_str!("near-the-edge.yaml").replace("t2, period: 2000us, wcet: 50us", &grown);
        run_on(&file, "check").exits(status);
    }
    for (list, field) in [("tasks", "wcet_growth_ns"), ("sets", "critical_offset_ns")] {
        assert!(!column(&report[list], field).as_array().unwrap().contains(&json!(null)));
    }
    assert!(report["longest_alarm_ns"].as_u64() > Some(0));
}

#[test]
fn the_latency_that_a_set_bears_is_given_with_what_limits_it() {
    let file = |wcet| {
        format!(
            "tasks: [{{name: a, rate: 1kHz, wcet: {wcet}us}}, {{name: b, rate: 1Hz, wcet: 1ms}}]"
        )
    };
    let tolerance =
        |wcet| run_on(&file(wcet), "check --json").json()["latency_tolerance_ns"].take();
    assert_eq!([50, 780, 999].map(tolerance), [json!(250_000), json!(2_500), json!(null)]);
    run_on(&file(50), "check").prints("may add up to 250 us, which is half the margin");
    run_on(&file(780), "check")
        .prints("may add up to 2.5 us, which is limited by the slack of \"a\"");
}

#[test]
fn more_sets_than_the_daemon_has_priorities_are_not_schedulable() {
    run_on(&many_tasks(86, 86), "check").exits(0);
    let refused = run_on(&many_tasks(87, 87), "check --json")
        .exits(1)
        .complains(".yaml:88: no priority is left for \"t86\": the tasks form 87 sets")
        .complains("help: round the 87 different periods to 86 or fewer");
    assert_eq!(refused.json()["schedulable"], false);
    run_on(&many_tasks(87, 87), "check --ideal").exits(0);
    run_on(&many_tasks(87, 87), "simulate --until 1ms").exits(0);
}

#[test]
fn a_thread_a_set_is_announced_where_the_file_asks_for_a_thread_a_task() {
    run_on(&many_tasks(87, 2), "check").exits(0).prints("threads one a set");
    let falls_back = |file: &str| run_on(file, "check --json").json()["fallback_threads"].take();
    assert_eq!(falls_back(&many_tasks(87, 2)), true);
    assert_eq!(falls_back(&many_tasks(86, 2)), false);
    assert_eq!(falls_back(&(many_tasks(87, 2) + "threads: per-set")), false);
}

#[test]
fn a_hyperperiod_beyond_64_bits_is_null() {
    let tasks = [3, 7, 13, 17].map(|hz| format!("- {{name: t{hz}, rate: {hz}Hz, wcet: 1ms}}\n"));
    let report = run_on(&format!("tasks:\n{}", tasks.concat()), "check --json").exits(0).json();
    assert_eq!(report.get("hyperperiod_ns"), Some(&json!(null)));
}

#[test]
fn a_bad_file_gives_its_line_and_cause_and_exit_2() {
    let file = "tasks:\n  - name: a\n    period: 10\n    wcet: 1ms\n";
    for command in ["check", "simulate"] {
        let refused =
            run_on(file, command).exits(2).complains(".yaml:3: period \"10\" has no unit");
        assert_eq!(refused.complains("\n  help: ").stdout, "");
    }
    assert_eq!(run_on(file, "check --json").exits(2).json()["error"]["line"], 3);
    run(&mut ctl("check absent.yaml")).exits(2).complains("error: absent.yaml: no such file");
    run(&mut ctl("check config")).exits(2).complains("directory");
}

#[test]
fn idle_latency_is_a_time_or_off() {
    let with = |value| {
        let file = format!("tasks: [{{name: a, period: 10ms, wcet: 1ms}}]\nidle-latency: {value}");
        run_on(&file, "check")
    };
    with("off").exits(0);
    with("0us").exits(0);
    with("never").exits(2).complains(".yaml:2: idle-latency").complains("or `off`");
}

#[test]
fn code_that_is_not_there_is_warned_of_once_and_changes_no_verdict() {
    let task = |(n, body)| format!("- {{name: t{n}, period: 1s, wcet: 1ms, {body}}}\n");
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("windows");
    std::fs::write(&script, "#!/bin/sh\r\n").unwrap();
    std::fs::set_permissions(&script, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let bodies = [
        "command: [sh, -c, x.sh]",
        "library: ./libnone.so",
        "library: ./libnone.so",
        "command: [no-such-program]",
        "command: [./none]",
        "command: [/etc/passwd]",
        "command: [env, A=1, sh, -e, none.sh]",
        &format!("command: [{}]", script.display()),
    ];
    let file = format!("tasks:\n{}", bodies.iter().enumerate().map(task).collect::<String>());
    let check = run_on(&file, "check --json").exits(0);
    assert_eq!(column(&check.json()["warnings"], "line"), json!([3, 5, 6, 7, 8, 9]));
    check
        .complains(":3: \"t1\" cannot start here: there is no library \"./libnone.so\"")
        .complains("on the PATH")
        .complains("is not executable");
}

#[test]
fn a_load_just_over_the_whole_core_is_not_printed_as_the_whole_core() {
    run_on("tasks: [{name: a, period: 1s, wcet: 1000.1ms}]", "check --ideal")
        .exits(1)
        .complains("take 100.01% of");
}
