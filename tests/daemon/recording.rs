//! Recordings: how they end, what a bad disk does to them, and that none is overwritten.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::process::CommandExt;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use rtsched_protocol::RecordingStatus;
use serde_json::json;

use crate::harness::mixer::{self, Ended, target};
use crate::harness::{Daemon, Process, Site, eventually, probe, program};

fn site(wide: usize) -> Site {
    let tasks = [
        mixer::task("a", "2ms", &["target"], json!({"wide": wide})),
        mixer::task("b", "10ms", &["a"], json!({})),
    ];
    mixer::site(
        &json!({"setpoints": [target()], "tasks": tasks, "alarms": [probe::alarm("note", "1ms", json!({}))]}),
    )
}

fn record(site: &Site) -> Daemon<'_> {
    site.spawn_with(site.command("200s").args(["--record", "run.mcap"]))
}

fn await_recording(site: &Site, holds: impl Fn(&RecordingStatus) -> bool) -> RecordingStatus {
    let mut client = site.connect();
    eventually("the recording", || client.status().recording.filter(&holds))
}

/// Those of one topic, by a reader that wants the whole file to be right.
fn messages(site: &Site, file: &str, topic: &str) -> Vec<Vec<u8>> {
    let bytes = fs::read(site.path(file)).unwrap();
    let all = mcap::MessageStream::new(&bytes).unwrap().map(Result::unwrap);
    all.filter(|message| message.channel.topic == topic)
        .map(|message| message.data.into())
        .collect()
}

/// The sum of the counts in its marks.
fn marked(site: &Site) -> u64 {
    messages(site, "run.mcap", "/rtsched/gaps")
        .iter()
        .map(|gap| u64::from_ne_bytes(*gap.last_chunk().unwrap()))
        .sum()
}

#[test]
fn a_recording_has_an_index_the_task_file_and_each_alarms_payload() {
    let site = site(1);
    let daemon = record(&site);
    let submit =
        json!({"name": "note", "data": "4711", "deadline_ns": 5_000_000_000_u64, "wait": true});
    assert_eq!(site.connect().submit(submit).code, Some(4711));
    await_recording(&site, |it| it.entries > 300);
    daemon.stop();
    let bytes = fs::read(site.path("run.mcap")).unwrap();
    let summary = mcap::Summary::read(&bytes).unwrap().unwrap();
    let attached = mcap::read::attachment(&bytes, &summary.attachment_indexes[0]).unwrap();
    assert_eq!(attached.data, fs::read(site.path("tasks.yaml")).unwrap());
    let indexed = summary.chunk_indexes.iter().map(|chunk| {
        let listed = summary.read_message_indexes(&bytes, chunk).unwrap();
        let sought = listed
            .iter()
            .flat_map(|(channel, entries)| entries.iter().map(move |entry| (channel, entry)));
        sought
            .inspect(|(channel, entry)| {
                assert_eq!(
                    summary.seek_message(&bytes, chunk, entry).unwrap().channel.id,
                    channel.id
                )
            })
            .count()
    });
    assert_eq!(indexed.sum::<usize>() as u64, summary.stats.as_ref().unwrap().message_count);
    assert!(messages(&site, "run.mcap", "/rtsched/alarms")[0].ends_with(b"4711"));
    let events = messages(&site, "run.mcap", "/rtsched/events").concat();
    assert!(String::from_utf8_lossy(&events).contains("\"outcome\":\"failed\""));
    assert_eq!((marked(&site), site.report().recording.unwrap().bytes), (0, bytes.len() as u64));
}

#[test]
fn a_recording_that_is_killed_or_cut_anywhere_opens_and_replays_as_far_as_it_goes() {
    let site = site(1);
    let mut daemon = record(&site);
    // Three chunks are in the file, so any cut below leaves one whole.
    let mut written = 0;
    for _ in 0..3 {
        written = await_recording(&site, |it| it.entries > written.max(100) * 2).entries;
    }
    daemon.signal(Signal::SIGKILL);
    daemon.process.exit_status();
    let bytes = fs::read(site.path("run.mcap")).unwrap();
    let readable = mcap::MessageStream::new(&bytes).unwrap().map(Result::unwrap).count();
    assert!(readable as u64 >= written);
    site.offline("--replay run.mcap --only a,b").with(0, "was cut off");
    for length in (bytes.len() * 3 / 5..bytes.len()).step_by(bytes.len() / 23) {
        // A power cut leaves zeros, from the start of a sector.
        let zeros = vec![0; length % 3 * 500];
        let length = if zeros.is_empty() { length } else { length / 512 * 512 };
        fs::write(site.path("cut.mcap"), [&bytes[..length], &zeros].concat()).unwrap();
        site.offline("--replay cut.mcap --only a,b").with(0, "jobs agree");
    }
}

#[test]
fn a_full_disk_stops_no_task_and_its_gap_is_counted_marked_and_refused_by_a_replay() {
    const ROOM: u64 = 1_100_000;
    let site = site(100);
    let mut command = site.command("200s");
    // SAFETY: it makes one system call.
    unsafe { command.pre_exec(|| Ok(setrlimit(Resource::RLIMIT_FSIZE, ROOM, ROOM)?)) };
    let daemon = site.spawn_with(command.args(["--record", "run.mcap"]));
    await_recording(&site, |it| it.trouble.is_some());
    eventually("a warning", || {
        site.log().contains("waits in memory: File too large").then_some(())
    });
    daemon.signal(Signal::SIGTERM);
    daemon.exits(1);
    let status = site.report();
    let RecordingStatus { entries, lost, .. } = status.recording.unwrap();
    assert!(lost > 0 && marked(&site) == lost);
    assert!(entries + lost >= status.tasks[0].jobs + status.tasks[1].jobs);
    let refusal =
        site.offline("--replay run.mcap --only a,b").with(2, "the recording has a gap").words;
    let advice = &refusal.trim_end()[refusal.find("--duration").unwrap()..];
    site.offline(&format!("--replay run.mcap --only a,b {advice}")).with(0, "jobs agree");
}

#[test]
fn a_replay_of_a_recording_whose_disk_was_full_from_the_start_says_to_make_room() {
    const ROOM: u64 = 200_000;
    let site = mixer::site(&json!({"tasks": [mixer::task("a", "2ms", &[], json!({"wide": 100}))]}));
    let mut command = program("rtschedd");
    // SAFETY: it makes one system call.
    unsafe { command.pre_exec(|| Ok(setrlimit(Resource::RLIMIT_FSIZE, ROOM, ROOM)?)) };
    command.args("tasks.yaml --virtual-time --duration 5s --record run.mcap".split(' '));
    Ended::from(command.current_dir(site.path("")).output().unwrap()).with(1, "is not whole");
    site.offline("--replay run.mcap --only a").with(2, "on a disk that has room");
}

#[test]
fn a_disk_that_stalls_holds_up_no_client_and_a_gap_refuses_only_the_replays_that_need_it() {
    let site = site(30_000);
    site.rewrite("\"inputs\":[\"a\"]", "\"inputs\":[]");
    // However long a busy machine draws the stall out, all the steps of "b" can wait.
    site.rewrite("\"period\":\"10ms\"", "\"period\":\"20s\"");
    mkfifo(&site.path("run.mcap"), Mode::S_IRWXU).unwrap();
    let (daemon, mut pipe) = (record(&site), File::open(site.path("run.mcap")).unwrap());
    await_recording(&site, |it| it.lost > 0);
    daemon.wait_until("more steps than can wait", |status| status.tasks[0].jobs > 200);
    assert_eq!(site.connect().set(json!({"a": 1}))["job"], 1);
    daemon.signal(Signal::SIGTERM);
    let mut bytes = Vec::new();
    pipe.read_to_end(&mut bytes).unwrap();
    daemon.exits(1);
    fs::remove_file(site.path("run.mcap"))
        .and_then(|()| fs::write(site.path("run.mcap"), bytes))
        .unwrap();
    assert_eq!(marked(&site), site.report().recording.unwrap().lost);
    site.offline("--replay run.mcap --only a").with(2, " of \"a\"");
    site.offline("--replay run.mcap --only b").with(0, "agree");
}

#[test]
fn nothing_is_overwritten_unasked_or_by_a_start_that_fails() {
    let site = site(1);
    let run = |more: &str| site.offline(&format!("--virtual-time --duration 1s --record {more}"));
    fs::write(site.path("old.mcap"), "last night").unwrap();
    run("old.mcap").with(2, "pass --overwrite");
    run("tasks.yaml --overwrite").with(2, "it is the task file");
    site.run_ctl("record --output old.mcap").with(2, "pass --overwrite");
    site.run_ctl("record --output old.mcap --overwrite").with(3, "cannot reach");
    site.rewrite("libmixer", "libabsent");
    run("old.mcap --overwrite").with(2, "cannot load");
    run("new.mcap").with(2, "cannot load");
    assert!(
        fs::read(site.path("old.mcap")).unwrap() == b"last night"
            && !site.path("new.mcap").exists()
    );
    site.rewrite("libabsent", "libmixer");
    run("old.mcap --overwrite").with(0, "recorded");
    site.offline("--replay old.mcap --only a --report old.mcap")
        .with(2, "it is the recording to be replayed");
    let bytes = fs::read(site.path("old.mcap")).unwrap();
    run("new.mcap --report old.mcap").with(2, "it is a recording");
    run("new.mcap --report ./new.mcap").with(2, "it is the --report");
    assert!(fs::read(site.path("old.mcap")).unwrap() == bytes && !site.path("new.mcap").exists());
    run("all/").with(2, "there is no directory all/");
    run("all/new.mcap").with(2, "there is no directory all");
    std::os::unix::fs::symlink("gone", site.path("link")).unwrap();
    run("link").with(2, "it is a link to gone, which does not exist");
    fs::create_dir(site.path("all")).unwrap();
    (0..3).for_each(|_| _ = run("all").with(0, "recorded"));
    assert_eq!(fs::read_dir(site.path("all")).unwrap().count(), 3);
}

#[test]
fn a_client_records_what_it_names_until_it_is_interrupted_with_the_daemons_own_bytes() {
    let site = site(3);
    let daemon = record(&site);
    daemon.wait_until("a job", |status| status.tasks[0].jobs > 0);
    let mut client = Process::spawn(
        site.ctl("record a target --output part.mcap")
            .stdout(File::create(site.path("said")).unwrap()),
    );
    eventually("a chunk", || {
        fs::metadata(site.path("part.mcap")).ok().filter(|it| it.len() > 20_000)
    });
    nix::sys::signal::kill(client.pid(), Signal::SIGINT).unwrap();
    assert_eq!(client.exit_status(), Some(0));
    daemon.stop();
    let [part, all] = ["part.mcap", "run.mcap"].map(|file| messages(&site, file, "/a"));
    assert!(part.len() > 10 && all.windows(part.len()).any(|window| window == part));
    assert_eq!(["/b", "/target"].map(|topic| messages(&site, "part.mcap", topic).len()), [0, 1]);
    site.offline("--replay part.mcap --only a").with(2, "a replay needs all from job 0");
}
