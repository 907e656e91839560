//! Each fault in a task file is refused with its line, its cause and a way out.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtsched_core::file::{EXAMPLES, MAX_BYTES, parse};

/// Asserts the line of the refusal, and that its cause or help holds `words`.
#[track_caller]
fn refused(file: impl AsRef<[u8]>, line: usize, words: &str) {
    let fault = parse(file.as_ref()).unwrap_err();
    let shown = fault.render("f");
    assert!(fault.line == Some(line) && shown.contains(words) && fault.help.is_some(), "{shown}");
}

/// A good task on line 2, then one whose keys start on line 3, one a line.
fn second_task(keys: &[&str]) -> String {
    format!("tasks:\n- {{name: imu, period: 10ms, wcet: 1ms}}\n- {}\n", keys.join("\n  "))
}

/// A file with `key` on line 6, in a task that is otherwise good.
fn with_key(key: &str) -> String {
    second_task(&["name: b", "period: 10ms", "wcet: 1ms", key])
}

#[test]
fn a_file_without_tasks_is_refused() {
    for empty in ["", "\n", "# nothing\n", "---\n", "\u{FEFF}"] {
        refused(empty, 1, "the file is empty");
    }
    refused("cpu: 1\ntasks: []", 2, "no tasks");
    refused("cpu: 1\ntasks:\n", 2, "no tasks");
    refused("cpu: 1", 1, "\"tasks\" is missing");
    refused("- name: a", 1, "expected a map at the top, found a list");
}

#[test]
fn a_decimal_comma_in_a_flow_map_is_named() {
    refused(with_key("params: {p: 0,5}"), 6, "\"0,5\" has a decimal comma");
    refused(with_key("params: {gains: {p: -1,25, i: 3}}"), 6, "\"-1,25\" has a decimal comma");
    refused("tasks: [{name: a, period: 1s, wcet: 2,5ms}]", 1, "\"2,5ms\" has a decimal comma");
}

#[test]
fn a_near_name_is_suggested() {
    refused(with_key("delayed_inputs: [imu]"), 6, "did you mean \"delayed-inputs\"");
    refused(with_key("priority: 3"), 6, "use one of: name, period");
    refused(with_key("on-overrun: catchup"), 6, "did you mean \"catch-up\"");
    refused(with_key("inputs:\n  - imu\n  - IMO"), 8, "did you mean \"imu\"");
    refused(with_key("inputs: [imu,\n    gps]"), 7, "unknown input \"gps\"");
    refused("\nTasks: []", 2, "did you mean \"tasks\"");
}

#[test]
fn deadlines_intervals_and_slews_that_cannot_be_kept_are_refused() {
    refused(with_key("deadline: 11ms"), 6, "is past its 10 ms period");
    refused(with_key("deadline: 900us"), 6, "can never finish within 900 us");
    let alarms = |keys: &str, count| {
        let alarm = |index| format!("\n- {{name: a{index}, wcet: 1ms, {keys}}}");
        format!("{}\nalarms:{}", with_key("").trim_end(), String::from_iter((0..count).map(alarm)))
    };
    refused(alarms("min-interval: 500us", 1), 7, "lengthen its min-interval");
    refused(alarms("min-interval: 5ms, deadline: 6ms", 1), 7, "is past its min-interval of 5 ms");
    refused(alarms("min-interval: 1s", 17), 23, "more than 16 alarms are reserved");
    refused(alarms("min-interval: ", 1), 7, "is empty");
    refused(format!("clock-slew: 0.00001%\n{}", with_key("")), 1, "too slow");
    refused(format!("clock-slew: 1.1%\n{}", with_key("")), 1, "1%");
}

#[test]
fn bad_durations_say_what_is_wrong() {
    for (period, cause) in [
        ("10", "period \"10\" has no unit"),
        ("0.50", "\"0.50\" has no unit"),
        ("0ms", "period is zero"),
        ("-1ms", "is negative"),
        ("0,5ms", "has a comma"),
        ("1kHz", "wrong unit"),
        ("0.1ns", "too short"),
        ("25h", "too long"),
        ("18446744073709551616ns", "too long"),
        ("1e999s", "too many digits"),
        (".inf", "not a plain number"),
        ("[1ms]", "expected a single value under \"period\""),
    ] {
        refused(second_task(&["name: b", "wcet: 1ms", &format!("period: {period}")]), 5, cause);
    }
    for rate in ["0Hz", "1e12Hz", "1e-9Hz"] {
        refused(
            second_task(&["name: b", "wcet: 1ms", &format!("rate: {rate}")]),
            5,
            "out of range",
        );
    }
}

#[test]
fn bad_machine_settings_are_refused() {
    for (setting, cause) in [
        ("headroom: 100%", "no time for tasks"),
        ("kernel-budget: 0%", "no time for tasks"),
        ("kernel-budget: 101%", "more than the whole core"),
        ("headroom: 0.03", "has no unit"),
        ("cpu: -1", "not the number of a CPU"),
        ("threads: many", "per-task, per-set"),
    ] {
        refused(with_key("inputs:") + setting, 7, cause);
    }
}

#[test]
fn missing_and_clashing_keys_are_refused() {
    refused(second_task(&["name: b", "period: 1ms"]), 3, "\"wcet\" is missing");
    refused(second_task(&["name: b", "wcet: 1ms"]), 3, "has no period");
    refused(with_key("rate: 1Hz"), 6, "both a period and a rate");
    refused(with_key("wcet: 2ms"), 6, "appears twice");
    refused(with_key("library: a.so\n  command: [a]"), 7, "both a library and a command");
    refused(with_key("command: []"), 6, "command is empty");
    refused(with_key("library:"), 6, "library is empty");
    refused(with_key("command: ./a --b"), 6, "expected a list under \"command\"");
    refused(with_key("command: [\"a\\0\"]"), 6, "zero byte");
    refused(with_key("params: [1, 2]"), 6, "a map under \"params\"");
    refused(with_key("params: {gains: [\"\\0\"]}"), 6, "zero byte");
    refused(with_key("stack: 8"), 6, "such as 8MiB");
    refused(with_key("stack: 2GiB"), 6, "64KiB to 1GiB");
    refused(with_key("stop-timeout: 0s"), 6, "stop-timeout is zero");
}

#[test]
fn repeats_are_refused() {
    refused(second_task(&["rate: 1Hz", "wcet: 1ms", "name: imu"]), 5, "first used on line 2");
    refused(with_key("inputs: [imu]\n  delayed-inputs: [imu]"), 7, "twice");
    refused(with_key("inputs:") + "alarms: [{name: b, wcet: 1ms}]", 7, "used twice");
}

#[test]
fn alarms_are_checked() {
    refused(with_key("inputs: [x]") + "alarms: [{name: x, wcet: 1ms}]", 6, "is an alarm");
    refused(
        with_key("inputs:") + "alarms: [{name: x, wcet: 2ms, deadline: 1ms}]",
        7,
        "never finish",
    );
}

#[test]
fn a_cycle_is_printed_in_the_direction_of_its_data() {
    let file = "tasks:
- {name: tail, period: 1ms, wcet: 1us, inputs: [a]}
- {name: a, period: 1ms, wcet: 1us, inputs: [c]}
- {name: b, period: 1ms, wcet: 1us, inputs: [a]}
- {name: c, period: 1ms, wcet: 1us, inputs: [b]}";
    refused(file, 3, "cycle: a -> b -> c -> a");
    refused(with_key("inputs: [b]"), 6, "cycle: b -> b");
}

#[test]
fn periods_along_an_input_must_divide() {
    refused(
        second_task(&["name: b", "rate: 30Hz", "wcet: 1ms", "inputs: [imu]"]),
        6,
        "not harmonic",
    );
    let fast = [997, 991, 983].map(|hz| format!("- {{name: f{hz}, rate: {hz}Hz, wcet: 1us}}\n"));
    let slow = "- {name: s, rate: 1Hz, wcet: 1us, inputs: [f997, f991, f983]}";
    refused(format!("tasks:\n{}{slow}", fast.concat()), 2, "whole nanoseconds");
}

#[test]
fn names_that_would_need_escaping_are_refused_and_shown_harmlessly() {
    let long = "n".repeat(65);
    for name in
        ["a<b", "a&b", "a\\\"b", "a'b", "a b", "\\e[2J", "a\\nb", "\\u202E", "", "-a", &long]
    {
        let file = second_task(&["rate: 1Hz", "wcet: 1ms", &format!("name: \"{name}\"")]);
        refused(&file, 5, "use letters, digits");
        let shown = parse(file.as_bytes()).unwrap_err().render("f");
        assert!(!shown.contains(['\u{1B}', '\u{202E}']), "{shown:?}");
    }
}

#[test]
fn broken_yaml_and_text_are_placed() {
    refused("cpu:\u{A0}1\ntasks: []", 2, "no-break");
    refused("```yaml\ntasks: []\n```", 1, "Markdown");
    refused("tasks:\n\t- name: a", 2, "not tabs");
    refused(with_key("inputs: [imu}"), 6, "not valid YAML");
    refused(with_key("inputs: *nothing"), 6, "&name");
    refused(with_key("<<: 3"), 6, "only a map can be merged");
    refused(with_key("library: !include a"), 6, "YAML tags");
    refused(with_key("inputs:") + "---\ntasks: []", 8, "second YAML document");
    refused(b"tasks:\r\n- name: caf\xE9", 2, "save the file as UTF-8");
    let utf16 = "tasks:\n- name: a".encode_utf16().chain([0xD800]).flat_map(u16::to_le_bytes);
    refused(Vec::from_iter(utf16), 2, "save the file as UTF-8");
    refused(b"\xFF\xFE\0\0t\0\0\0", 1, "saved as UTF-8");
    refused("tasks:\n\n\0", 3, "control character");
}

#[test]
fn a_refusal_never_rounds_two_numbers_to_the_same() {
    refused(
        second_task(&["name: b", "period: 30000030ns", "wcet: 1ms", "inputs: [imu]"]),
        6,
        "(30.00003 ms)",
    );
    let alarm = "alarms: [{name: c, wcet: 1000001ns, deadline: 1ms}]";
    refused(
        with_key("inputs:") + alarm,
        7,
        "needs 1.000001 ms, so it can never finish within 1 ms",
    );
}

#[test]
fn bombs_are_defused() {
    let level = |n: usize| format!("x-{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9));
    let laughs = format!("x-0: &a0 [ha]\n{}", (1..12).map(level).collect::<String>());
    let long = format!("x-a: &a {}\nx-b: [{}]", "a".repeat(100_000), "*a,".repeat(1_000));
    for bomb in [laughs, long, format!("[{}]", "a,".repeat(3_000_000))] {
        assert!(parse(bomb.as_bytes()).unwrap_err().message.contains("too many values"));
    }
    refused(format!("\ntasks: {}", "[".repeat(1_000_000)), 2, "nest more than");
    refused("- ".repeat(1_000), 1, "nest more than");
    refused("tasks: &a [*a]", 1, "nest more than");
}

#[test]
fn limits_are_stated() {
    let alarms: String = (0..65).map(|n| format!("- {{name: a{n}, wcet: 1ms}}\n")).collect();
    refused(with_key("inputs:") + "alarms:\n" + &alarms, 72, "limit of 64");
    let tasks = "- {name: a, rate: 1Hz, wcet: 1us}\n".repeat(20_001);
    refused(format!("tasks:\n{tasks}"), 20_002, "limit of 20000");
    assert!(parse(&vec![b' '; MAX_BYTES + 1]).unwrap_err().message.contains("16 MiB"));
}

fn splinter() -> impl Strategy<Value = Vec<u8>> {
    let yaml =
        r##"[-\[\]{}:,&*!|>'"#?~ \n]{0,3}|<<: |&a |\*a|[0-9.e-]{1,24}(ns|s|h|Hz|%)?|tau[1-6]"##;
    prop_oneof![4 => yaml.prop_map(String::into_bytes), 1 => prop::collection::vec(any::<u8>(), 0..4)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3_000,
        rng_seed: RngSeed::Fixed(2012),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_gives_a_sound_set_or_a_line(
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..6usize, splinter()), 1..4),
    ) {
        let mut bytes = EXAMPLES[0].1.as_bytes().to_vec();
        for (at, cut, splinter) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + cut), splinter);
        }
        match parse(&bytes) {
            Err(fault) => prop_assert!(fault.line.is_some_and(|line| line > 0), "{fault:?}"),
            Ok(set) => for task in &set.tasks {
                prop_assert!(task.period.0 > 0 && task.wcet.0 > 0);
                for &input in &task.inputs {
                    let (a, b) = (task.period.0, set.tasks[input].period.0);
                    prop_assert!(a.max(b) % a.min(b) == 0);
                }
            },
        }
    }
}

#[test]
fn a_type_that_some_language_could_not_have_is_refused() {
    refused(with_key("output:"), 6, "has no fields");
    refused(with_key("output: f64"), 6, "has no fields");
    refused(with_key("output:\n    x: f64\n    y: double"), 8, "did you mean \"f64\"");
    refused(with_key("output: {x: uint16_t}"), 6, "did you mean \"u16\"");
    refused(with_key("output: {x: [f64, 6]}"), 6, "such as [f64; 6]");
    refused(with_key("output: {x: {y: f64}}"), 6, "cannot be nested");
    refused(with_key("output: {x: [f64; 0]}"), 6, "cannot have \"0\" items");
    refused(with_key("output: {x: [f64; 18446744073709551615]}"), 6, "larger than 16 MiB");
    for name in ["Kp", "a-b", "a__b", "a_", "2a", "é"] {
        refused(with_key(&format!("output: {{{name}: f64}}")), 6, "cannot be the name of a field");
    }
}

#[test]
fn a_setpoint_that_could_not_be_what_it_says_is_refused() {
    let with = |key| {
        format!(
            "{}setpoints:\n- name: s\n  fields: {{v: f32, n: [u8; 2]}}\n  {key}",
            with_key("inputs: [s, imu]")
        )
    };
    refused(with("limits: {w: [0, 1]}"), 10, "has no field \"w\"");
    refused(with("limits: {v: [2, 1]}"), 10, "is above");
    refused(with("limits: {v: 1}"), 10, "two values");
    refused(with("limits: {n: [-1, 1]}"), 10, "does not fit in u8");
    refused(with("limits: {v: [1, .inf]}"), 10, "starts at 0, outside its limits");
    refused(with("limits: {v: [0, 1]}\n  initial: {v: 2}"), 11, "outside its limits");
    refused(with("initial: {n: [1]}"), 10, "takes 2 values");
    refused(with("initial: {v: .nan}"), 10, "not a number");
    refused(with("expires:"), 10, "expires is empty");
    refused(with("").replace("; 2]", "; 5000]"), 9, "at most 4096 bytes");
    refused(with("").replace("inputs", "delayed-inputs"), 6, "is a setpoint");
    refused(with("").replace("name: s", "name: imu"), 8, "used twice");
    refused(with("").replace("[s, imu]", "\n  - s\n  - b"), 8, "form a cycle");
}

#[test]
fn cpus_that_are_no_list_of_different_cores_are_refused() {
    let with = |keys: &str| format!("tasks: [{{name: a, period: 1ms, wcet: 1us}}]\n{keys}");
    refused(with("cpu: 1\ncpus: [1, 2]"), 3, "both cpu and cpus");
    refused(with("cpu: [1, 2]"), 2, "several go under `cpus`");
    for list in ["[]", "2", "2-3", "{2: 3}"] {
        refused(with(&format!("cpus: {list}")), 2, "as in \"cpus: [2, 3]\"");
    }
    for item in ["-1", "2-3", "65536", "1.5", "~"] {
        refused(with(&format!("cpus:\n- 0\n- {item}")), 4, "is not the number of a CPU");
    }
    refused(with("cpus:\n- 2\n- 02"), 4, "cpus has 2 twice");
    refused(with(&format!("cpus: {:?}", Vec::from_iter(0..33))), 2, "the limit of 32");
}

#[test]
fn a_cpu_that_the_file_does_not_list_is_refused() {
    refused(with_key("cpu: 3"), 6, "as in \"cpus: [3]\"");
    refused(with_key("cpu: 3") + "cpus: [1, 2]", 6, "choose one of [1, 2]");
    refused(with_key("cpu: 1") + "cpu: 0", 6, "give the file \"cpus: [0, 1]\" instead");
    refused(with_key("cpu: last") + "cpus: [1, 2]", 6, "\"last\" is not the number of a CPU");
    refused(with_key("cpu: [1, 2]") + "cpus: [1, 2]", 6, "expected a single value");
    refused(
        with_key("cpu: 1") + "cpus: [1, 2]\nalarms: [{name: c, wcet: 1ms, cpu: 0}]",
        8,
        "cpu 0",
    );
}

#[test]
fn inputs_that_join_two_cores_are_refused_and_a_delayed_one_is_not() {
    let chain = |last: &str| {
        format!(
            "cpus: [1, 2]\nx-t: &t {{period: 9ms, wcet: 1ms}}\ntasks:\n- {{<<: *t, name: a, cpu: 1}}\n\
             - {{<<: *t, name: b, inputs: [a]}}\n- {{<<: *t, name: c, cpu: 2, {last}: [b]}}"
        )
    };
    refused(chain("inputs"), 6, "inputs join \"a\" on CPU 1 to \"c\" on CPU 2");
    refused(chain("inputs"), 6, "list \"b\" under the delayed-inputs of \"c\"");
    assert_eq!(parse(chain("delayed-inputs").as_bytes()).unwrap().cpus, [1, 2]);
}
