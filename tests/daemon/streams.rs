//! Every stream ends with an account: each entry is delivered or counted, whatever befalls its writer or
//! its reader.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::harness::mixer::{self, target, whole};
use crate::harness::{Client, Daemon, Process, Site, eventually, extent};

const TASKS: [&str; 2] = ["narrow", "wide"];
/// Each with the file that it prints to.
const READERS: [(&str, &str); 3] = [
    ("record --json --output ctl.mcap", "record"),
    ("watch --json narrow wide target", "watch"),
    ("events --json", "events"),
];

fn site() -> Site {
    let tasks = [
        mixer::task("narrow", "2ms", &["target"], json!({})),
        mixer::task("wide", "4ms", &[], json!({"wide": 4_000})),
    ];
    mixer::site(
        &json!({"setpoints": [target()], "tasks": tasks, "alarms": [{"name": "note", "wcet": "1ms"}]}),
    )
}

fn lines(site: &Site, file: &str) -> Vec<Value> {
    let text = fs::read_to_string(site.path(file)).unwrap();
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| line.parse().unwrap())
        .collect()
}

/// Returns once each has begun to hear.
fn start_readers(site: &Site, client: &mut Client) -> [Process; 3] {
    let start = |(arguments, file)| {
        let [printed, complaints] =
            [file, "complaints"].map(|it| File::create(site.path(it)).unwrap());
        Process::spawn(site.ctl(arguments).stdout(printed).stderr(complaints))
    };
    let readers = READERS.map(start);
    eventually("the readers", || {
        client.submit(json!({"name": "note", "deadline_ns": 1}));
        let has_begun = |file| fs::metadata(site.path(file)).is_ok_and(|it| it.len() > 0);
        ["ctl.mcap", "watch", "events"].into_iter().all(has_begun).then_some(())
    });
    readers
}

/// By task, the serials of its steps and its gaps must follow one another. Returns the serial after each
/// one's last, and how many entries are marked as lost.
fn recorded(site: &Site, file: &str) -> (BTreeMap<String, u64>, u64) {
    let (bytes, mut ends, mut lost) = (fs::read(site.path(file)).unwrap(), BTreeMap::new(), 0);
    for message in mcap::MessageStream::new(&bytes).unwrap().map(Result::unwrap) {
        let (topic, data) = (message.channel.topic.as_str(), &message.data[4..]);
        if !["/rtsched/steps", "/rtsched/gaps"].contains(&topic) {
            continue;
        }
        let length = u32::from_le_bytes(*data.first_chunk().unwrap()) as usize;
        let number = |place: usize| {
            u64::from_le_bytes(
                *data[(4 + length).next_multiple_of(8) + 8 * place..].first_chunk().unwrap(),
            )
        };
        let (name, count) = (
            String::from_utf8_lossy(&data[4..3 + length]),
            if topic.ends_with("gaps") { number(1) } else { 1 },
        );
        lost += count * u64::from(topic.ends_with("gaps"));
        if TASKS.contains(&&*name) {
            let before = ends.insert(name.to_string(), number(0) + count);
            assert!(
                before.is_none_or(|before| before == number(0)),
                "{file}: {name} skips from {before:?}"
            );
        }
    }
    (ends, lost)
}

/// By signal, the job after the last that is accounted for; and how many samples are said to be lost.
fn watched(samples: &[Value]) -> (BTreeMap<&str, u64>, u64) {
    let (mut ends, mut lost) = (BTreeMap::new(), 0);
    for sample in samples.iter().filter(|it| it["name"].is_string()) {
        let (job, missed) = (whole(&sample["job"]), whole(&sample["missed"]));
        // A first sample can only have missed any if the watcher was there before the first job.
        let first = if missed == 0 { job } else { 0 };
        let end = ends.entry(sample["name"].as_str().unwrap()).or_insert(first);
        *end += missed + u64::from(job >= *end);
        assert!(*end > job && whole(&sample["lost"]) <= missed, "{end}: {sample}");
        lost += whole(&sample["lost"]);
    }
    (ends, lost)
}

/// Holds up the daemon and each reader at random, while it writes and submits. Some readers are left held up.
fn disturb(
    random: &mut StdRng,
    daemon: &Daemon,
    readers: &[Process; 3],
    client: &mut Client,
) -> [u64; 2] {
    let (mut writes, mut verdicts) = (0, 0);
    for _ in 0..random.random_range(2..6) {
        for reader in readers {
            kill(
                reader.pid(),
                if random.random_bool(0.6) { Signal::SIGSTOP } else { Signal::SIGCONT },
            )
            .unwrap();
        }
        for _ in 0..random.random_range(0..1_500) {
            verdicts +=
                u64::from(!client.submit(json!({"name": "note", "deadline_ns": 1})).accepted);
            writes += u64::from(
                random.random_bool(0.02) && client.set(json!({"a": writes}))["job"].is_u64(),
            );
        }
        let is_frozen = random.random_bool(0.3);
        daemon.signal(if is_frozen { Signal::SIGSTOP } else { Signal::SIGCONT });
        sleep(Duration::from_millis(random.random_range(0..400)));
        daemon.signal(Signal::SIGCONT);
    }
    [writes, verdicts]
}

#[test]
fn each_entry_is_delivered_or_counted_however_the_daemon_and_its_readers_are_held_up_or_ended() {
    for seed in 0..extent(5, 40) {
        let (site, mut random) = (site(), StdRng::seed_from_u64(seed));
        let mut daemon = site.spawn_with(site.command("200s").args(["--record", "own.mcap"]));
        let mut client = site.connect();
        let mut readers = start_readers(&site, &mut client);
        let [writes, verdicts] = disturb(&mut random, &daemon, &readers, &mut client);
        let is_killed = seed % 5 == 4;
        daemon.signal(if is_killed { Signal::SIGKILL } else { Signal::SIGTERM });
        let status = daemon.process.exit_status();
        readers.iter().for_each(|reader| kill(reader.pid(), Signal::SIGCONT).unwrap());
        let [record, watch, events] = readers.each_mut().map(|it| it.exit_status().unwrap());
        let ((own, own_lost), (relayed, lost)) =
            (recorded(&site, "own.mcap"), recorded(&site, "ctl.mcap"));
        let (samples, heard) = (lines(&site, "watch"), lines(&site, "events"));
        let (seen, unseen) = watched(&samples);
        if is_killed {
            assert_eq!([record, watch, events], [1; 3], "seed {seed}");
            continue;
        }
        let tasks = site.report().tasks;
        let jobs = BTreeMap::from_iter(tasks.iter().map(|task| (task.name.clone(), task.jobs)));
        assert!(
            TASKS.iter().all(|&it| (jobs[it]..=jobs[it] + 1).contains(&own[it])),
            "seed {seed}: {own:?} {jobs:?}"
        );
        assert_eq!(
            (status, &relayed, record),
            (Some((own_lost > 0).into()), &own, (lost > 0).into()),
            "seed {seed}"
        );
        assert_eq!(lines(&site, "record")[0]["lost"], lost, "seed {seed}");
        assert!(
            seen["target"] == writes + 1 && TASKS.iter().all(|&it| seen[it] >= own[it]),
            "seed {seed}: {seen:?}"
        );
        assert_eq!(watch, if unseen > 0 { 1 } else { 3 }, "seed {seed}");
        let dropped: u64 =
            heard.iter().filter(|it| it["event"] == "dropped").map(|it| whole(&it["count"])).sum();
        let told = heard.iter().filter(|it| it["event"] == "verdict").count() as u64;
        assert!(
            told + dropped >= verdicts && heard.iter().any(|it| it["event"] == "stop"),
            "seed {seed}: {told} told and {dropped} dropped of {verdicts}, and then {:?}",
            heard.last()
        );
        assert_eq!(events, if dropped > 0 { 1 } else { 3 }, "seed {seed}");
    }
}

#[test]
fn a_reader_that_has_caught_up_hears_what_it_lost_with_no_later_entry_and_a_write_is_not_pushed_out()
 {
    let site = site();
    let (daemon, mut client) = (site.start(), site.connect());
    let (mut events, mut watcher) = (site.connect(), site.connect());
    assert!(events.send("{\"op\":\"events\"}\n"));
    watcher.ask(json!({"op": "watch", "names": ["wide", "target"]}));
    let jobs = daemon.status().tasks[1].jobs;
    (0..4_000).for_each(|_| _ = client.submit(json!({"name": "note", "deadline_ns": 1})));
    daemon.wait_until("more than it can be sent", |status| status.tasks[1].jobs > jobs + 200);
    client.set(json!({"a": 1}));
    let write =
        std::iter::from_fn(|| watcher.reply()).find(|it| it["name"] == "target" && it["job"] == 1);
    assert_eq!(write.unwrap()["missed"], 0);
    assert!(std::iter::from_fn(|| events.reply()).any(|it| it["event"] == "dropped"));
    daemon.stop();
}

#[test]
fn what_was_written_before_a_failed_sync_is_counted_as_lost() {
    let source = "
#include <errno.h>
int fdatasync(int fd) { static int calls; return calls++ ? 0 : (errno = EIO, -1); }";
    let site = site();
    site.build("sync.c", source, &[]);
    let mut command = site.command("200s");
    let daemon = site.spawn_with(
        command.args(["--record", "own.mcap"]).env("LD_PRELOAD", site.path("libsync.so")),
    );
    site.await_logged("a sync failed");
    daemon.signal(Signal::SIGTERM);
    daemon.exits(1);
    assert!(site.report().recording.unwrap().lost > 0);
}

#[test]
fn monitors_that_never_read_their_status_hold_only_so_much_memory_and_no_write_waits_for_one() {
    let tasks = (0..10_000)
        .map(|index| json!({"name": format!("t{index}"), "period": "100s", "wcet": "1us"}));
    let site = mixer::site(
        &json!({"job-overhead": "1us", "setpoints": [target()], "tasks": Vec::from_iter(tasks)}),
    );
    let daemon = site.spawn_with(site.command("200s").args(["--watch-socket", "watch"]));
    let mut writer = site.connect();
    writer.set(json!({"a": 0}));
    let (mut monitors, mut overtaken) = (Vec::new(), 0);
    for _ in 0..24 {
        let mut monitor = Client::new(UnixStream::connect(site.path("watch")).unwrap());
        assert!(monitor.send("{\"op\":\"status\"}\n"));
        sleep(Duration::from_millis(2));
        writer.set(json!({"a": 1}));
        let mut answer = [nix::poll::PollFd::new(
            std::os::fd::AsFd::as_fd(monitor.0.get_ref()),
            nix::poll::PollFlags::POLLIN,
        )];
        overtaken += u32::from(nix::poll::poll(&mut answer, 0_u8) == Ok(0));
        nix::poll::poll(&mut answer, 60_000_u16).unwrap();
        monitors.push(monitor);
    }
    let whole_replies =
        monitors.iter_mut().filter_map(|it| it.line().filter(|line| line.ends_with('\n')));
    assert!(
        whole_replies.map(|line| line.len()).sum::<usize>() <= 64 << 20 && overtaken > 0,
        "{overtaken}"
    );
    daemon.stop();
}
