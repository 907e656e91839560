//! The files that either program makes: what they may replace, who may read them, and what is in them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::json;

use crate::harness::mixer::{self, Ended};
use crate::harness::{Site, probe, program};

fn site() -> Site {
    let talker = probe::vendor(
        "talker",
        json!({"start": ["print is up"], "step": ["print steps"]}),
        json!({}),
    );
    let mut script = mixer::command("script", "20ms", &[], json!({}));
    script["command"] = json!(["python3", "script.py"]);
    let site = mixer::site(&json!({"machine": "board.yaml", "tasks": [talker, script]}));
    fs::write(site.path("board.yaml"), "job-overhead: 20us").unwrap();
    fs::copy(probe::body("mixer.py"), site.path("script.py")).unwrap();
    fs::copy("sdk/python/rtsched.py", site.path("rtsched.py")).unwrap();
    site
}

fn ctl(site: &Site, arguments: &str) -> Ended {
    let mut command = program("rtsched-ctl");
    command.args(arguments.split(' ')).env("RTSCHED_SOCKET", "socket");
    command.current_dir(site.path("")).output().unwrap().into()
}

/// Each command that makes a file, with that at `path`.
fn writers(site: &Site, path: &str) -> [Ended; 5] {
    [
        site.offline(&format!("--virtual-time --duration 20ms --report {path}")),
        ctl(site, &format!("simulate tasks.yaml --svg {path}")),
        ctl(site, &format!("trace --duration 1ms --output {path}")),
        site.offline(&format!("--virtual-time --duration 20ms --record {path} --overwrite")),
        ctl(site, &format!("record --duration 1ms --output {path} --overwrite")),
    ]
}

#[test]
fn no_output_replaces_an_input_by_any_name_and_only_a_recording_replaces_a_recording() {
    let site = site();
    fs::hard_link(site.path("tasks.yaml"), site.path("twin")).unwrap();
    fs::copy(site.path("tasks.yaml"), site.path("another")).unwrap();
    fs::copy(probe::body("libmixer.so"), site.path("libother.so")).unwrap();
    for file in ["tasks.yaml", "twin", "another", "board.yaml", "libother.so", "script.py"] {
        let before = fs::read(site.path(file)).unwrap();
        writers(&site, file).into_iter().for_each(|run| _ = run.with(2, "would be overwritten"));
        assert!(fs::read(site.path(file)).unwrap() == before, "{file}");
    }
    site.rewrite("\"script.py\"", "\"script.py\",\"--gains=gains.csv\"");
    fs::write(site.path("gains.csv"), "1,2").unwrap();
    site.offline("--virtual-time --duration 20ms --report gains.csv")
        .with(2, "named in the task file");
    site.offline("--virtual-time --duration 20ms --record run.mcap").with(0, "recorded");
    writers(&site, "run.mcap")
        .into_iter()
        .take(3)
        .for_each(|run| _ = run.with(2, "it is a recording"));
}

#[test]
fn no_output_is_open_to_other_users_even_in_a_file_that_was() {
    let site = site();
    let daemon = site.start();
    let is_private = |file| fs::metadata(site.path(file)).unwrap().permissions().mode() & 0o7 == 0;
    for command in [
        "simulate tasks.yaml --svg",
        "trace --duration 1ms -o",
        "record --duration 1ms --overwrite -o",
    ] {
        fs::write(site.path("old"), "last night").unwrap();
        fs::set_permissions(site.path("old"), Permissions::from_mode(0o666)).unwrap();
        for file in ["old", "new"] {
            ctl(&site, &format!("{command} {file}")).with(0, "");
            assert!(is_private(file), "{command} {file}");
            fs::remove_file(site.path(file)).unwrap();
        }
    }
    daemon.stop();
    site.offline("--virtual-time --duration 20ms --record run.mcap").with(0, "recorded");
    assert!(is_private("report") && is_private("run.mcap"));
}

#[test]
fn a_run_that_fails_leaves_no_earlier_result_in_its_place() {
    let site = site();
    site.rewrite("\"period\"", "\"perod\"");
    site.rewrite("script.py", "script");
    fs::write(site.path("script"), "import rtsched").unwrap();
    site.offline("--report script").with(2, "perod");
    assert_eq!(fs::read(site.path("script")).unwrap(), b"import rtsched");
    let runs: [&dyn Fn() -> Ended; 3] = [
        &|| site.offline("--report old"),
        &|| ctl(&site, "simulate tasks.yaml --svg old"),
        &|| ctl(&site, "trace --output old"),
    ];
    for run in runs {
        fs::write(site.path("old"), "all was well").unwrap();
        assert!(run().status > Some(1) && fs::read(site.path("old")).unwrap().is_empty());
    }
}

#[test]
fn standard_output_has_nothing_but_the_file_that_is_sent_there() {
    let site = site();
    let mut daemon = program("rtschedd");
    daemon.args("tasks.yaml --virtual-time --duration 100ms --record /dev/stdout".split(' '));
    let ended = daemon.current_dir(site.path("")).output().unwrap();
    assert!(String::from_utf8_lossy(&ended.stderr).contains("talker: is up\n"));
    fs::write(site.path("run.mcap"), ended.stdout).unwrap();
    let mut replay = program("rtschedd");
    replay.args("tasks.yaml --replay run.mcap --only talker".split(' ')).current_dir(site.path(""));
    assert_eq!(replay.output().unwrap().stdout, b"talker: all 5 jobs agree, up to 80 ms\n");

    let (_reader, both) = std::io::pipe().unwrap();
    daemon.stdout(both.try_clone().unwrap()).stderr(both);
    assert_eq!(daemon.status().unwrap().code(), Some(2));

    let live = site.start();
    let piped = |arguments| site.ctl(arguments).stderr(Stdio::null()).output().unwrap().stdout;
    assert!(piped("record --duration 1ms --output /dev/stdout").ends_with(mcap::MAGIC));
    serde_json::from_slice::<serde_json::Value>(&piped(
        "trace --duration 1ms --output /dev/stdout",
    ))
    .unwrap();
    live.stop();
}

#[test]
fn every_channel_keeps_to_the_profile_of_ros_and_has_a_topic_of_its_own() {
    let tasks = ["rtsched/steps", "rtsched/signals/rtsched/steps", "a"]
        .map(|name| mixer::task(name, "10ms", &[], json!({})));
    let site = mixer::site(&json!({"tasks": tasks}));
    site.offline("--virtual-time --duration 50ms --record run.mcap").with(0, "recorded");
    let bytes = fs::read(site.path("run.mcap")).unwrap();
    let channels = mcap::Summary::read(&bytes).unwrap().unwrap().channels;
    let topics = std::collections::HashSet::<_>::from_iter(channels.values().map(|it| &it.topic));
    assert!(
        topics.len() == 8
            && channels.values().all(|it| it.metadata.contains_key("offered_qos_profiles"))
    );
    site.offline("--replay run.mcap --only rtsched/steps").with(0, "all 5 jobs agree");
}
