//! Setpoints and typed outputs, through the socket.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::harness::mixer::{self, target, whole};
use crate::harness::{Client, MS, Site, eventually};

fn steered() -> Site {
    mixer::site(
        &json!({"setpoints": [target()], "tasks": [mixer::task("servo", "5ms", &["target"], json!({}))]}),
    )
}

#[test]
fn every_job_reads_the_write_of_its_release_and_expiry_goes_by_releases_too() {
    const EXPIRES: u64 = 9 * MS;
    let (mut target, names) = (target(), ["fast", "odd", "slow"]);
    target["expires"] = "9ms".into();
    let tasks = names
        .iter()
        .zip(["2ms", "7ms", "50ms"])
        .map(|(name, period)| mixer::task(name, period, &["target"], json!({})));
    let site = mixer::site(&json!({"setpoints": [target], "tasks": Vec::from_iter(tasks)}));
    let daemon = site.start();
    let (watchers, mut client, mut random) =
        (names.map(|name| site.watch(name)), site.connect(), StdRng::seed_from_u64(1));
    let mut instants = vec![0];
    for number in 1..300_u64 {
        sleep(Duration::from_micros([0, 0, 500, 3_000, 14_000][random.random_range(0..5)]));
        let receipt = client.set(json!({"a": number}));
        assert_eq!(receipt["job"], number);
        instants.push(whole(&receipt["at_ns"]));
    }
    let mut counts = [0; 3];
    for mut watcher in watchers {
        let samples = std::iter::from_fn(|| watcher.reply());
        for sample in
            samples.take_while(|it| whole(&it["release_ns"]) < instants[299] + 2 * EXPIRES)
        {
            let (release, read) = (whole(&sample["release_ns"]), whole(&sample["value"]["read"]));
            let due = instants.partition_point(|&at| at <= release) - 1;
            let (is_stale, has_expired) =
                (sample["value"]["stale"] == 1, release >= instants[due] + EXPIRES);
            assert!(sample["value"]["echo"] == read as f64 && read <= due as u64, "{sample}");
            // A job that the host has held up for periods may find its write gone, and is told so.
            assert!(
                is_stale || read == due as u64 && !has_expired,
                "{sample} should have write {due}"
            );
            counts[usize::from(is_stale) + usize::from(is_stale && !has_expired)] += 1;
        }
    }
    let [fresh, expired, held_up] = counts;
    assert!(fresh > 50 && expired > 10 && held_up < fresh / 10, "{counts:?}");
    daemon.stop();
}

#[test]
fn a_write_with_one_bad_field_changes_nothing_and_the_log_says_who_set_what() {
    let site = steered();
    let (daemon, mut client) = (site.start(), site.connect());
    site.run_ctl("set target a=0.25 b=1,2,3").with(0, "write 1");
    for (value, code, words) in [
        (json!({"on": true, "a": 1_000_001}), "out-of-limits", "target.a is outside its limits"),
        (json!({"a": 1, "onn": true}), "bad-value", "did you mean \"on\""),
        (json!({"on": true, "a": "NaN"}), "bad-value", "not finite"),
        (json!({"on": true, "a": null}), "bad-value", "not a number"),
        (json!({"a": 1, "b": [1, 2]}), "bad-value", "takes 3 values"),
        (json!({"a": 1, "b": [1, 2, 32_768]}), "bad-value", "target.b[2] does not fit"),
        (json!({}), "bad-value", "is empty"),
        (json!({"a": 1, "b[3]": 1}), "bad-value", "0 to 2"),
        (json!({"b": [1, 2, 3], "b.1": 1}), "bad-value", "given twice"),
        (json!({"a": 1, "\u{1b}[2J": 1}), "bad-value", "has no field"),
    ] {
        let error = &client.set(value)["error"];
        assert!(
            error["code"] == code && error["message"].as_str().unwrap().contains(words),
            "{error}"
        );
    }
    let late = json!({"op": "set", "name": "target", "value": {"on": true}, "until_ns": 1});
    assert_eq!(client.ask(late)["error"]["code"], "too-late");
    site.run_ctl("set target a=2e6").with(1, "outside its limits");
    site.run_ctl("set target a=inf").with(2, "not finite");
    site.run_ctl("set servo echo=1").with(2, "only a setpoint can be written");
    site.run_ctl("get targt").with(2, "did you mean \"target\"");
    site.run_ctl("set target b.1=-7").with(0, "write 2");
    assert_eq!(client.get("target")["value"], json!({"a": 0.25, "b": [1, -7, 3], "on": false}));
    (0..20).for_each(|number| assert!(client.set(json!({"a": number}))["job"].is_u64()));
    site.run_ctl("metrics").with(0, "setpoint_refused_total{setpoint=\"target\"} 12");
    daemon.stop();
    let (uid, pid) = (nix::unistd::getuid(), std::process::id());
    site.assert_logged("set \"target\": a=0.25 b=[1,2,3]");
    site.assert_logged(&format!(
        "uid {uid} set \"target\" 17 more times, last from process {pid}: a=19"
    ));
    assert!(!site.log().contains('\u{1b}'));
}

#[test]
fn a_watcher_that_falls_behind_is_told_exactly_how_many_jobs_it_missed() {
    let site = mixer::site(
        &json!({"tasks": [mixer::task("wide", "2ms", &[], json!({"wide": 500, "fail-every": 7}))]}),
    );
    let (daemon, mut watcher) = (site.start(), site.watch("wide"));
    let jobs = daemon.status().tasks[0].jobs;
    daemon.wait_until("more than it can be sent", |status| status.tasks[0].jobs > jobs + 400);
    let (mut last, mut most_missed) = (watcher.reply().unwrap(), 0);
    for sample in std::iter::from_fn(|| watcher.reply()).take(250) {
        assert_eq!(whole(&sample["job"]), whole(&last["job"]) + 1 + whole(&sample["missed"]));
        assert_eq!(sample["stale"], whole(&sample["job"]) % 7 == 6);
        assert!(sample["missed"] != 0 || (sample["value"] == last["value"]) == sample["stale"]);
        (most_missed, last) = (most_missed.max(whole(&sample["missed"])), sample);
    }
    assert!(most_missed > 100);
    daemon.stop();
}

#[test]
fn watch_accounts_for_its_whole_duration_however_late_its_output_is_read() {
    let site =
        mixer::site(&json!({"tasks": [mixer::task("wide", "2ms", &[], json!({"wide": 200}))]}));
    let daemon = site.start();
    let mut command = site.ctl("watch wide --json --duration 1s");
    let mut watcher = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watcher.stdout.take().unwrap()).lines();
    let mut samples = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let first = whole(&samples.next().unwrap()["job"]);
    daemon.wait_until("its time to be over", |status| status.now_ns.0 > (first + 700) * 2_000_000);
    let samples = Vec::from_iter(samples);
    let [missed, lost] =
        ["missed", "lost"].map(|key| samples.iter().map(|it| whole(&it[key])).sum::<u64>());
    let span = samples.len() as u64 + missed;
    assert!(span == whole(&samples.last().unwrap()["job"]) - first && span >= 300, "{span}");
    assert_eq!(watcher.wait().unwrap().code(), Some((lost > 0).into()));
    daemon.stop();
}

#[test]
fn watch_prints_the_fields_that_were_named_and_tells_of_an_expiry() {
    let site = steered();
    site.rewrite("\"limits\"", "\"expires\":\"1s\",\"limits\"");
    let daemon = site.start();
    site.run_ctl("set target a=-0.1 b=4,5,6 on=true").with(0, "");
    let csv =
        site.run_ctl("watch target.b[1] target.on target.a --csv --count 2").with(0, "").words;
    let rows = Vec::from_iter(csv.lines().map(|row| Vec::from_iter(row.split(','))));
    assert_eq!(
        rows[0],
        ["name", "job", "release_ns", "stale", "missed", "target.b[1]", "target.on", "target.a"]
    );
    assert_eq!(
        [&rows[1][3..], &rows[2][3..]],
        [["0", "0", "5", "1", "-0.1"], ["1", "0", "5", "1", "-0.1"]]
    );
    let line = site.run_ctl("watch servo.echo --json --count 1").with(0, "").words;
    assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["value"], json!({"echo": -0.1}));
    site.run_ctl("get target").with(0, "(stale)");
    site.run_ctl("watch servo.ecko").with(2, "did you mean \"echo\"");
    site.run_ctl("watch servo --plot").with(2, "needs a terminal");
    daemon.stop();
}

#[test]
fn the_rust_client_writes_reads_and_watches() {
    let site = steered();
    let daemon = site.start();
    let connect = || rtsched_client::Client::connect(site.path("socket")).unwrap();
    let (mut client, samples) = (connect(), connect().watch(["servo"]).unwrap());
    let receipt = client.set("target", [("a", 0.1 + 0.2)]).unwrap();
    let first =
        samples.map(Result::unwrap).find(|it| it.release_ns >= Some(receipt.at_ns)).unwrap();
    assert_eq!(
        (&first.value["echo"], &first.value["read"]),
        (&json!(0.1 + 0.2), &json!(receipt.job))
    );
    assert_eq!(client.get("target").unwrap().release_ns, Some(receipt.at_ns));
    assert!(client.set("target", [("a", f64::NAN)]).is_err());
    assert_eq!(client.signals().unwrap()[0].limits["a"], json!([-1e6, 1e6]));
    daemon.stop();
}

#[test]
fn monitors_can_read_all_and_can_neither_steer_nor_crowd_out_those_who_may() {
    let site = steered();
    let daemon = site.spawn_with(site.command("200s").args(["--watch-socket", "watch"]));
    let (mut driver, monitor) = (site.connect(), || {
        Client::new(eventually("it", || UnixStream::connect(site.path("watch")).ok()))
    });
    let mut first = monitor();
    assert_eq!(driver.set(json!({"a": 5}))["job"], 1);
    assert_eq!(first.set(json!({"a": 6}))["error"]["code"], "read-only");
    for submit in
        ["{\"op\":\"submit\",\"wcet_ns\":1000}\n", "{\"op\":\t\"submit\",\"wcet_ns\":1000}\n"]
    {
        assert!(first.send(submit) && first.reply().unwrap()["error"]["code"] == "read-only");
    }
    assert_eq!(
        (&first.get("target")["value"]["a"], first.status().alarms),
        (&json!(5.0), Default::default())
    );
    let watch = |_| {
        let mut monitor = monitor();
        let reply = monitor.ask(json!({"op": "watch", "names": ["target"]}));
        (monitor, reply.get("error").is_none())
    };
    let crowd = Vec::from_iter((0..300).map(watch));
    assert_eq!(crowd.iter().filter(|(_, is_watching)| *is_watching).count(), 32);
    assert_eq!(driver.set(json!({"a": 7}))["job"], 2);
    site.watch("servo");
    daemon.stop();
    assert!(!site.path("watch").exists());
}

#[test]
fn a_body_whose_size_disagrees_is_refused_and_an_output_with_no_type_says_how_to_get_one() {
    let site = steered();
    site.rewrite("[f64; 1]", "[f64; 2]");
    site.spawn("1s").exits(2);
    site.assert_logged("\"servo\" declares an output of 40 bytes, and its `output` has 48");
    site.rewrite("\"output\":{hash: u64, read: i64, stale: i64, echo: f64, wide: [f64; 2]},", "");
    let daemon = site.start();
    site.run_ctl("get servo").with(2, "has no type; name its fields under `output`");
    daemon.stop();
}

#[test]
fn a_number_beyond_any_float_and_a_field_that_is_given_twice_are_bad_values() {
    let site = steered();
    let (daemon, mut client) = (site.start(), site.connect());
    for (value, words) in [
        (r#"{"a":1e999}"#, "for target.a is not finite"),
        (r#"{"a":1,"b":[1, -1e999, 3]}"#, "for target.b[1] is not finite"),
        (r#"{"a":1,"\u0061":2}"#, "\"a\" is given twice"),
    ] {
        client.send(format!("{{\"op\":\"set\",\"name\":\"target\",\"value\":{value}}}\n"));
        let error = &client.reply().unwrap()["error"];
        assert!(
            error["code"] == "bad-value" && error["message"].as_str().unwrap().contains(words),
            "{error}"
        );
    }
    assert_eq!(client.get("target")["job"], 0);
    daemon.stop();
}

#[test]
fn limits_are_listed_as_they_were_written() {
    let site = Site::new(
        "{tasks: [{name: t, period: 1s, wcet: 1ms}], setpoints: [{name: s, fields: {a: f32, b: f32, c: f64, d: u8}, \
         limits: {a: [-0.1, 0.3], b: [0, .inf], c: [-.inf, 2], d: [0, 9]}}]}",
    );
    let daemon = site.start();
    site.run_ctl("get").with(
        0,
        "a: f32 from -0.1 to 0.3, b: f32 from 0.0 up, c: f64 up to 2.0, d: u8 from 0 to 9",
    );
    site.run_ctl("get --json").with(0, "\"a\":[-0.1,0.3]");
    daemon.stop();
}

#[test]
fn the_largest_setpoints_are_written_whole_and_no_other_long_line_is_taken() {
    let name = |place: usize| format!("f{place:063}");
    let fields = serde_json::Map::from_iter((0..1_024).map(|place| (name(place), "f32".into())));
    let setpoints = json!([{"name": "target", "fields": fields}]);
    let site = Site::new(
        json!({"setpoints": setpoints, "tasks": [{"name": "t", "period": "1s", "wcet": "1ms"}]}),
    );
    let (daemon, mut client) = (site.start(), site.connect());
    let value = serde_json::Map::from_iter(
        (0..1_024).map(|place| (name(place), json!(-1.234_567_890_123_456e-20))),
    );
    let request = json!({"op": "set", "name": "target", "value": value}).to_string();
    // Two, of which the first comes in pieces, and then one that the server reads by itself.
    let (first, rest) = request.split_at(10_000);
    client.send(first);
    assert_eq!(site.connect().get("target")["job"], 0);
    client.send(format!("{rest}\n{request}\n{}\n", json!({"op": "submit", "wcet_ns": 1})));
    assert_eq!([(); 2].map(|()| whole(&client.reply().unwrap()["job"])), [1, 2]);
    assert!(client.reply().unwrap()["accepted"].is_boolean());
    assert!(client.get("target")["value"][name(1_023)].as_f64().unwrap() < 0.0);

    client.send(format!("{}\n", request.replace(',', &format!(",{}", " ".repeat(100)))));
    assert_eq!(client.reply().unwrap()["error"]["code"], "line-too-long");
    assert_eq!(daemon.stop().setpoints[0].writes, 2);
}

#[test]
fn each_joint_has_its_own_limits_and_a_control_word_may_be_in_hex() {
    let site = Site::new(
        "setpoints:
- name: pose
  fields: {q: [f64; 3], word: u16}
  initial: {q: [0, -1.5, 0], word: 0x0006}
  limits: {q.1: [-3, -0.1], q: [-1, 1], word: [0, 0x01FF]}
tasks: [{name: t, period: 1s, wcet: 1ms}]",
    );
    let daemon = site.start();
    site.run_ctl("get").with(0, "q: [f64; 3] from -1.0 to 1.0, q.1 from -3.0 to -0.1");
    site.run_ctl("set pose q=1,-2,-1 word=0x000F").with(0, "write 1");
    site.run_ctl("set pose q=0,0,0").with(1, "pose.q[1] is outside its limits, -3.0 to -0.1");
    site.run_ctl("set pose q.2=-2").with(1, "pose.q[2] is outside its limits, -1.0 to 1.0");
    site.run_ctl("set pose word=0x200").with(1, "512 for pose.word is outside");
    assert_eq!(site.connect().get("pose")["value"], json!({"q": [1.0, -2.0, -1.0], "word": 15}));
    daemon.stop();
}
