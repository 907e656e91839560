//! What well-formed task files mean, however they were saved or spelled.

use std::fmt::Write;

use rtsched_core::file::{EXAMPLES, parse, parse_duration};
use rtsched_core::model::{Body, OnOverrun, Threads};
use rtsched_core::{Machine, Nanos, Share, TaskSet};

const ROBOT: &str = "\
cpu: 3
margin: 500us
job-overhead: 0us
headroom: 2.5%
kernel-budget: 100 %
threads: per-set
wake-ahead: 50µs
tasks:
  - name: imu
    rate: 1kHz
    wcet: 100us
    library: ./libimu.so
    params: {gain: 0.10, mask: 0x1F, on: true, 7: 1e3, none: ~, text: \"a\\tb\"}

  # Closes the loop.
  - name: control
    period: 2ms
    wcet: 300us
    inputs: [imu]
    delayed-inputs: [motor, control]
    command: [./control, --gain, 2.50]
  - {name: motor, period: 2ms, wcet: 100us, inputs: [control], on-overrun: catch-up}
alarms:
  - name: overcurrent
    wcet: 300us
    deadline: 2ms
";

fn load(text: &str) -> TaskSet {
    parse(text.as_bytes()).unwrap()
}

fn periods(text: &str) -> Vec<u64> {
    load(text).tasks.iter().map(|task| task.period.0).collect()
}

#[test]
fn every_key_reaches_the_task_set() {
    let set = load(ROBOT);
    let Machine { margin, job_overhead, headroom, kernel_budget, wake_ahead, .. } = set.machine;
    assert_eq!([margin, job_overhead, wake_ahead], [500, 0, 50].map(Nanos::micros));
    assert_eq!([headroom, kernel_budget], [Share::ppm(25_000), Share::ALL]);
    assert_eq!((set.cpu, set.threads), (Some(3), Threads::PerSet));
    let [imu, control, motor] = &set.tasks[..] else { panic!("{set:?}") };
    assert_eq!((imu.period, imu.wcet), (Nanos::millis(1), Nanos::micros(100)));
    assert_eq!(imu.body, Body::Library("./libimu.so".into()));
    assert_eq!((&control.inputs, &control.delayed_inputs), (&vec![0], &vec![2, 1]));
    assert_eq!((motor.on_overrun, &motor.body), (OnOverrun::CatchUp, &Body::Burn));
    assert_eq!(set.alarms[0].deadline, Some(Nanos::millis(2)));
    assert_eq!([imu.line, control.line, motor.line, set.alarms[0].line], [9, 16, 22, 24]);
}

#[test]
fn params_and_arguments_stand_as_written() {
    let set = load(ROBOT);
    let params: Vec<_> = set.tasks[0].params.iter().map(|(k, v)| format!("{k}={v}")).collect();
    assert_eq!(params, ["7=1e3", "gain=0.10", "mask=0x1F", "none=~", "on=true", "text=a\tb"]);
    let words = ["./control", "--gain", "2.50"].map(String::from);
    assert_eq!(set.tasks[1].body, Body::Command(words.into()));
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for text in [ROBOT.into(), ROBOT.replace('\n', "\r\n"), ROBOT.replace('\n', "\r")] {
        for text in [format!("\u{FEFF}{text}"), text] {
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(parse(bytes).unwrap(), load(ROBOT));
            }
        }
    }
    assert_eq!(load(&format!("{ROBOT}---\n")), load(ROBOT));
}

#[test]
fn durations_are_read_exactly_in_any_spelling() {
    for text in
        ["500us", "500 µs", "500μs", "0.5ms", ".5 MS", "5e-4s", "+500000ns", "500\u{A0}usec"]
    {
        assert_eq!(parse_duration(text), Ok(Nanos::micros(500)), "{text}");
    }
    assert_eq!(parse_duration("0s"), Ok(Nanos::ZERO));
    assert_eq!(parse_duration("1.5min"), Ok(Nanos::secs(90)));
    assert_eq!(parse_duration("86399.999999999s"), Ok(Nanos(86_399_999_999_999)));
    assert_eq!(parse_duration("0.016666666666666666s"), Ok(Nanos(16_666_667)));
    assert_eq!(periods("tasks: [{name: a, rate: 1KHz, wcet: 1us}]"), [1_000_000]);
}

#[test]
fn own_keys_win_over_merged_ones_and_earlier_merges_over_later() {
    let set = load(
        "x-fast: &fast {period: 1ms, wcet: 10us}
x-slow: &slow {<<: *fast, period: 8ms}
tasks:
  - &a {name: a, <<: *slow}
  - <<: [*fast, *a]
    name: b
    wcet: 20us
",
    );
    let tasks: Vec<_> =
        set.tasks.iter().map(|t| (&*t.name, t.period.0, t.wcet.0, t.line)).collect();
    assert_eq!(tasks, [("a", 8_000_000, 10_000, 4), ("b", 1_000_000, 20_000, 5)]);
}

#[test]
fn rates_that_divide_exactly_stay_harmonic_in_nanoseconds() {
    let text = "tasks:
  - {name: camera, rate: 60Hz, wcet: 1ms}
  - {name: tracker, rate: 30Hz, wcet: 1ms, inputs: [camera]}
  - {name: alone, rate: 30Hz, wcet: 1ms}
  - {name: three, rate: 3Hz, wcet: 1ms}
  - {name: one, period: 1s, wcet: 1ms, inputs: [three]}";
    assert_eq!(periods(text), [16_666_667, 33_333_334, 33_333_333, 333_333_333, 999_999_999]);
}

/// The periods of tasks that are written so, each of which is an input of the next if they are `joined`.
fn periods_of(written: &[&str], joined: bool) -> Option<Vec<u64>> {
    let task = |(n, text): (usize, &&str)| {
        let key = if text.ends_with("Hz") { "rate" } else { "period" };
        let input = if joined && n > 0 { format!("t{}", n - 1) } else { String::new() };
        format!("- {{name: t{n}, {key}: {text}, wcet: 1us, inputs: [{input}]}}\n")
    };
    let file = format!("tasks:\n{}", written.iter().enumerate().map(task).collect::<String>());
    Some(parse(file.as_bytes()).ok()?.tasks.iter().map(|task| task.period.0).collect())
}

#[test]
fn a_rate_that_is_cut_short_or_rounded_is_the_part_that_it_stands_for() {
    for parts in 2..=30 {
        let (rate, expected) = (1e3 / parts as f64, Some(vec![parts * 1_000_000, 1_000_000]));
        let cut = (rate * 100.0).floor() / 100.0;
        for text in [format!("{rate:.2}Hz"), format!("{cut:.2}Hz"), format!("{rate}Hz")] {
            assert_eq!(
                [true, false].map(|joined| periods_of(&[&text, "1kHz"], joined)),
                [expected.clone(), expected.clone()],
                "{text}"
            );
        }
    }
}

#[test]
fn fewer_digits_will_do_along_an_input_and_none_that_are_exact_are_changed() {
    let ms = |periods: &[u64]| Some(periods.iter().map(|period| period * 1_000_000).collect());
    assert_eq!(
        periods_of(&["11.1Hz", "33.3Hz", "1kHz", "3.33Hz", "10Hz"], true),
        ms(&[90, 30, 1, 300, 100])
    );
    assert_eq!(periods_of(&["10ms", "3.333ms"], true), Some(vec![9_999_999, 3_333_333]));
    assert_eq!(
        periods_of(&["1kHz", "33.3Hz", "29.97Hz"], false),
        Some(vec![1_000_000, 30_030_030, 33_366_700])
    );
    for other in ["333Hz", "333.30Hz", "999.9Hz", "1.001ms", "3.3Hz"] {
        assert_eq!(periods_of(&["1kHz", other], true), None, "{other}");
    }
}

#[test]
fn a_legacy_comment_a_latin_1_micro_sign_and_accents_apart_read_as_a_clean_file() {
    let file = |comment: &[u8], micro: &[u8], names: [&str; 2]| {
        let second = format!("s}}\n- {{name: b, rate: 1Hz, wcet: 1ms, inputs: [{}]}} #", names[1]);
        let first = format!("\ntasks:\n- {{name: {}, rate: 1Hz, wcet: 5", names[0]);
        parse(&[b"# ", comment, first.as_bytes(), micro, second.as_bytes(), comment].concat())
    };
    let clean = file(b"", b"u", ["d\u{e9}bit"; 2]).unwrap();
    // Latin-1, Windows-1251, Shift JIS, and a word that begins like a line break in UTF-8.
    for comment in [
        &b"r\xE9gl\xE9 \xB5"[..],
        b"\xCC\xEE\xF2\xEE\xF0",
        b"\x83\x82\x81\x5B\x83\x5E",
        b"\xC2\x85\xE0",
    ] {
        assert_eq!(file(comment, b"\xB5", ["de\u{301}bit", "d\u{e9}bit"]).unwrap(), clean);
        assert_eq!(file(comment, b"u", ["d\u{e9}bit", "de\u{301}bit"]).unwrap(), clean);
    }
}

#[test]
fn lists_and_maps_in_params_arrive_as_json_with_their_values_as_written() {
    let set = load(
        "tasks:\n- {name: a, rate: 1Hz, wcet: 1ms, params: {j: [hip, 0.10], g: {z: {}, a: ~}}}",
    );
    let params = &set.tasks[0].params;
    assert_eq!([&params["j"], &params["g"]], [r#"["hip","0.10"]"#, r#"{"z":{},"a":"~"}"#]);
}

#[test]
fn names_may_be_numbers_paths_or_any_script() {
    for name in ["007", "true", "arm/joint_1.pid:p-2", "모터", "मोटर्"] {
        let set = load(&format!("tasks:\n- name: {name}\n  rate: 1Hz\n  wcet: 1ms"));
        assert_eq!(set.tasks[0].name, name);
    }
}

#[test]
fn brackets_in_comments_and_strings_are_not_nesting() {
    let open = "[".repeat(100);
    let set = load(&format!("# {open}\nx-a: '{open}'\nx-b: it's{open}\n{ROBOT}"));
    assert_eq!(set.tasks.len(), 3);
}

#[test]
fn the_longest_chain_loads() {
    let mut text = String::from("tasks:\n");
    for task in (1..20_000).rev() {
        let input = task - 1;
        writeln!(text, "- {{name: t{task}, rate: 1Hz, wcet: 1us, inputs: [t{input}]}}").unwrap();
    }
    let set = load(&(text + "- {name: t0, rate: 1Hz, wcet: 1us}"));
    assert_eq!(set.tasks[19_999].line, 20_001);
}

#[test]
fn built_in_examples_load() {
    let sizes: Vec<_> = EXAMPLES.iter().map(|(_, text)| load(text).tasks.len()).collect();
    assert_eq!(sizes[..2], [6, 11]);
}
