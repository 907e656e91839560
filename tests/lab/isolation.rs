//! What clients on another CPU get, by their own clocks, and what they cost the tasks.
//!
//! With one CPU the same clients run, and only the promise is asserted.

use std::fs::read_to_string;
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtsched_protocol::{MAX_CONNECTIONS, Verdict};
use serde_json::json;

use crate::harness::{Client, Daemon, MS, Site, US, monotonic, probe};
use crate::load::{FILLING, Forked, LightClient, NEVER, Watchers, busy_process, hammer};
use crate::{assert_promise_kept, is_isolated};

const LATEST_START: u64 = 40 * US;
const SLOWEST_VERDICT: u64 = 2 * MS;

fn servo() -> Site {
    let alarm = |name, wcet| {
        probe::probed(json!({"name": name, "wcet": wcet, "deadline": "5s"}), json!({}))
    };
    // It leaves requests next to nothing of its wcet.
    let tasks = [probe::task("servo", "1ms", "200us", &[])];
    let alarms = [alarm("short", "2ms"), alarm("long", "10ms")];
    Site::new(json!({"wake-ahead": "100us", "tasks": tasks, "alarms": alarms}))
}

/// Stops the daemon, and returns the longest from a release to its step.
fn stop(daemon: Daemon) -> u64 {
    let site = daemon.site;
    let status = daemon.stop();
    assert_promise_kept(site, &status);
    site.assert_on_time("servo", status.now_ns.0);
    latest_start(site)
}

fn latest_start(site: &Site) -> u64 {
    let steps = site.account("servo").steps;
    // The last may have been let go by the stop.
    steps[..steps.len() - 1].iter().map(|step| (step.start - step.release) as u64).max().unwrap()
}

/// How often the deciders have had the core.
fn decider_runs(daemon: &Daemon) -> u64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.process.pid())).unwrap();
    let read = |thread: &std::fs::DirEntry, name| read_to_string(thread.path().join(name)).unwrap();
    let deciders = threads.flatten().filter(|thread| read(thread, "comm").contains("decider"));
    let runs = |thread| read(&thread, "schedstat").split_whitespace().nth(2)?.parse::<u64>().ok();
    let runs: Vec<_> = deciders.filter_map(runs).collect();
    assert_eq!(runs.len(), 2);
    runs.iter().sum()
}

#[test]
fn watching_in_every_way_neither_wakes_the_core_nor_delays_a_start() {
    let site = servo();
    let daemon = site.start();
    let (before, watchers) = (decider_runs(&daemon), Watchers::start(&site, "500ms"));
    let (mut client, start) = (site.connect(), monotonic());
    for turn in 1..=120 {
        sleep(Duration::from_nanos((start + turn * 12_500 * US).saturating_sub(monotonic())));
        client.status();
        if turn % 30 == 0 {
            let metrics = site.ctl("metrics").output().unwrap().stdout;
            assert!(String::from_utf8(metrics).unwrap().contains("servo"));
        }
    }
    let runs = decider_runs(&daemon) - before;
    watchers.assert_seen("servo", "");
    let latest = stop(daemon);
    println!("the latest start was {latest} ns, and the deciders ran {runs} times");
    assert!(!is_isolated() || latest <= LATEST_START && runs == 0);
}

fn bulk(site: &Site) {
    let mut client = site.connect();
    loop {
        assert!(client.submit(json!({"name": "long"})).accepted);
        sleep(Duration::from_millis(50));
    }
}

const STATUS: &str = r#"{"op": "status"}"#;
const REJECTED: &str = r#"{"op": "submit", "wcet_ns": 9000000000, "deadline_ns": 9000000000}"#;

fn reconnects(site: &Site) {
    loop {
        let mut client = site.connect();
        assert!(client.send(format!("{FILLING}\n")) && client.line().is_some());
    }
}

/// Has a request under way on every connection that the daemon allows, but for three.
fn crowds(site: &Site) {
    let mut clients = Vec::from_iter((3..MAX_CONNECTIONS).map(|_| site.connect()));
    let request = format!("{FILLING}\n");
    clients.iter_mut().for_each(|client| assert!(client.send(&request)));
    for turn in (0..clients.len()).cycle() {
        assert!(clients[turn].line().is_some() && clients[turn].send(&request));
    }
}

type Flood = fn(&Site);

const FLOODS: [(&str, Flood); 5] = [
    ("nothing else", |_| sleep(Duration::MAX)),
    ("alarms that fill the core", |site| _ = hammer(site, FILLING, &NEVER)),
    ("rejected alarms", |site| _ = hammer(site, REJECTED, &NEVER)),
    ("statuses", |site| _ = hammer(site, STATUS, &NEVER)),
    ("new connections", reconnects),
];

/// How long this thread has waited for its CPU.
fn time_kept_waiting() -> u64 {
    let schedstat = read_to_string("/proc/thread-self/schedstat").unwrap();
    schedstat.split(' ').nth(1).unwrap().parse().unwrap()
}

/// Submits the short alarm now and then. Returns how long each verdict took, and for how much of
/// that the client had its turn and not its CPU.
fn time_verdicts(client: &mut Client) -> Vec<(u64, u64)> {
    let mut random = StdRng::seed_from_u64(1);
    let time = |_| {
        sleep(Duration::from_nanos(random.random_range(15 * MS..45 * MS)));
        let (waited, sent) = (time_kept_waiting(), monotonic());
        assert!(client.send("{\"op\": \"submit\", \"name\": \"short\"}\n"));
        let (reply, taken) = (client.line().unwrap(), monotonic() - sent);
        assert!(serde_json::from_str::<Verdict>(&reply).unwrap().accepted, "{reply}");
        (taken, time_kept_waiting() - waited)
    };
    // One CPU has no target, and a verdict there can take seconds.
    (0..if is_isolated() { 40 } else { 4 }).map(time).collect()
}

/// The same beside the long alarms and a `flood` with this head start, from the quickest up.
fn time_verdicts_beside(name: &str, flood: Flood, head_start: u64) -> Vec<(u64, u64)> {
    let site = servo();
    let daemon = site.start();
    let others = [bulk, flood].map(|client| Forked::run(|| client(&site)));
    sleep(Duration::from_nanos(head_start));
    let mut times = time_verdicts(&mut site.connect());
    others.into_iter().for_each(Forked::end);
    stop(daemon);
    times.sort_unstable();
    let [median, slowest] = [times.len() / 2, times.len() - 1].map(|place| times[place].0 / US);
    println!("beside {name}: a median of {median} us, and at most {slowest} us");
    times
}

#[test]
fn a_client_gets_its_verdicts_promptly_beside_long_alarms_and_a_flood() {
    let slowest = FLOODS.map(|(name, flood)| time_verdicts_beside(name, flood, 0).pop().unwrap().0);
    assert!(!is_isolated() || slowest.iter().all(|&time| time <= SLOWEST_VERDICT), "{slowest:?}");
}

#[test]
fn a_long_status_keeps_no_client_from_its_verdicts() {
    let idle = |n| json!({"name": format!("t{n}"), "period": "100s", "wcet": "10us"});
    let short = json!({"name": "short", "wcet": "2ms", "deadline": "5s"});
    let site = Site::new(json!({"tasks": Vec::from_iter((0..500).map(idle)), "alarms": [short]}));
    let daemon = site.start();
    daemon.wait_until("the jobs", |status| status.sets[0].jobs_left == Some(0));
    let watcher = Forked::run(|| _ = hammer(&site, STATUS, &NEVER));
    let (slowest, _) = time_verdicts(&mut site.connect()).into_iter().max().unwrap();
    watcher.end();
    daemon.stop();
    println!("the slowest verdict took {} us", slowest / US);
    assert!(!is_isolated() || slowest <= SLOWEST_VERDICT);
}

/// The kernel hands over new connections in their order, so the crowd is let in first. It also
/// shares CPU 0 between the crowd and the client, whatever the daemon does.
#[test]
fn beside_a_crowd_of_connections_a_client_waits_longer_only_for_its_own_cpu() {
    let times = time_verdicts_beside("a crowd", crowds, 100 * MS);
    let is_prompt = |&(taken, waited): &(u64, u64)| taken <= SLOWEST_VERDICT + waited;
    assert!(!is_isolated() || times.iter().all(is_prompt), "{times:?}");
}

#[test]
fn busy_ordinary_processes_delay_no_verdict_of_a_real_time_client() {
    let site = servo();
    let (daemon, _busy) = (site.start(), [(); 3].map(|()| busy_process()));
    let (slowest, _) =
        time_verdicts(&mut LightClient::connect(&site).client).into_iter().max().unwrap();
    stop(daemon);
    println!("the slowest verdict took {} us", slowest / US);
    assert!(slowest <= SLOWEST_VERDICT);
}

#[test]
fn a_client_that_waits_hears_of_the_end_soon_after_it_and_no_sooner() {
    let site = servo();
    let daemon = site.start();
    let (other, epoch) = (Forked::run(|| bulk(&site)), daemon.status().epoch_ns);
    let mut client = site.connect();
    let submit = |_| {
        sleep(Duration::from_millis(23));
        (client.submit(json!({"name": "short", "wait": true})), monotonic() - epoch)
    };
    let heard = Vec::from_iter((0..20).map(submit));
    other.end();
    stop(daemon);
    let account = site.account("short");
    for (verdict, heard) in heard {
        let end = account.step(verdict.id.unwrap() as i64).unwrap().end.unwrap() as u64;
        assert!(end <= heard && end <= verdict.finish_by_ns.unwrap().0, "{verdict:?}");
        assert!(!is_isolated() || heard - end <= SLOWEST_VERDICT, "{verdict:?} at {heard}");
    }
}

#[test]
fn twenty_cold_starts_with_a_client_waiting_miss_nothing() {
    for start in 0..20 {
        let site = servo();
        std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
        let daemon = site.spawn("30ms");
        let socket = loop {
            match UnixStream::connect(site.path("socket")) {
                Ok(socket) => break socket,
                Err(_) => sleep(Duration::from_micros(200)),
            }
        };
        let mut client = Client::new(socket);
        let requests = ["{\"op\": \"status\"}\n", "{\"op\": \"submit\", \"name\": \"short\"}\n"];
        assert!(client.send([requests[start % 2], requests[1 - start % 2]].concat()));
        let sent = monotonic();
        assert!((0..2).all(|_| client.reply().unwrap().get("error").is_none()));
        let status = daemon.finish();
        assert!(sent < status.epoch_ns, "the client was not waiting");
        assert_promise_kept(&site, &status);
        site.assert_on_time("servo", 30 * MS);
        let first = site.account("servo").steps[0].start as u64;
        assert!(first <= LATEST_START, "job 0 started after {first} ns");
    }
}
