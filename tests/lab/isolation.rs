//! What clients on another CPU get, and that they cost the tasks nothing. With one CPU the same clients run.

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
use crate::{assert_promise_kept, extent, figures, is_isolated};

fn servo() -> Site {
    let alarm = |name, wcet| {
        probe::probed(json!({"name": name, "wcet": wcet, "deadline": "5s"}), json!({}))
    };
    // It leaves requests next to nothing of its wcet.
    let tasks = [probe::task("servo", "1ms", "200us", &[])];
    let alarms = [alarm("short", "2ms"), alarm("long", "10ms")];
    Site::new(json!({"wake-ahead": "100us", "tasks": tasks, "alarms": alarms}))
}

fn stop(daemon: Daemon) {
    let site = daemon.site;
    let status = daemon.stop();
    assert_promise_kept(site, &status);
    site.assert_on_time("servo", status.now_ns.0);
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
fn watching_in_every_way_never_wakes_the_core() {
    let site = servo();
    let daemon = site.start();
    let (before, watchers) = (decider_runs(&daemon), Watchers::start(&site, "500ms"));
    let (mut client, start) = (site.connect(), monotonic());
    for turn in 1..=extent(60, 120) {
        sleep(Duration::from_nanos((start + turn * 12_500 * US).saturating_sub(monotonic())));
        client.status();
        if turn % 30 == 0 {
            let metrics = site.ctl("metrics").output().unwrap().stdout;
            assert!(String::from_utf8(metrics).unwrap().contains("servo"));
        }
    }
    let runs = decider_runs(&daemon) - before;
    watchers.assert_seen("servo", "");
    stop(daemon);
    figures::note("watched", site.latencies("servo"));
    assert!(!is_isolated() || runs == 0, "the deciders ran {runs} times");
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

/// Submits the short alarm now and then. Each must be accepted, and `series` gets how long that took.
fn submit_now_and_then(client: &mut Client, series: &str) {
    let mut random = StdRng::seed_from_u64(1);
    let time = |_| {
        sleep(Duration::from_nanos(random.random_range(15 * MS..45 * MS)));
        let sent = monotonic();
        assert!(client.send("{\"op\": \"submit\", \"name\": \"short\"}\n"));
        let (reply, taken) = (client.line().unwrap(), monotonic() - sent);
        assert!(serde_json::from_str::<Verdict>(&reply).unwrap().accepted, "{reply}");
        taken
    };
    // With one CPU a verdict can take seconds.
    figures::note(series, (0..if is_isolated() { extent(10, 40) } else { 4 }).map(time));
}

#[test]
fn a_client_within_its_share_has_its_alarms_accepted_beside_long_alarms_and_a_flood() {
    type Flood = fn(&Site);
    let floods: [(&str, Flood); 6] = [
        ("quiet", |_| sleep(Duration::MAX)),
        ("filling", |site| _ = hammer(site, FILLING, &NEVER)),
        ("rejected", |site| _ = hammer(site, REJECTED, &NEVER)),
        ("statuses", |site| _ = hammer(site, STATUS, &NEVER)),
        ("connections", reconnects),
        ("crowd", crowds),
    ];
    for (series, flood) in floods {
        let site = servo();
        let daemon = site.start();
        let others = [bulk, flood].map(|client| Forked::run(|| client(&site)));
        // The kernel hands over new connections in their order, so a crowd is let in first.
        sleep(Duration::from_millis(100));
        submit_now_and_then(&mut site.connect(), series);
        others.into_iter().for_each(Forked::end);
        stop(daemon);
    }
}

#[test]
fn a_long_status_keeps_no_client_from_its_verdicts() {
    let idle = |n| json!({"name": format!("t{n}"), "period": "100s", "wcet": "10us"});
    let short = json!({"name": "short", "wcet": "2ms", "deadline": "5s"});
    let site = Site::new(json!({"tasks": Vec::from_iter((0..500).map(idle)), "alarms": [short]}));
    let daemon = site.start();
    daemon.wait_until("the jobs", |status| status.sets[0].jobs_left == Some(0));
    let watcher = Forked::run(|| _ = hammer(&site, STATUS, &NEVER));
    submit_now_and_then(&mut site.connect(), "long-status");
    watcher.end();
    assert_promise_kept(&site, &daemon.stop());
}

#[test]
fn busy_ordinary_processes_keep_no_real_time_client_from_its_verdicts() {
    let site = servo();
    let (daemon, _busy) = (site.start(), [(); 3].map(|()| busy_process()));
    submit_now_and_then(&mut LightClient::connect(&site).client, "real-time");
    stop(daemon);
}

#[test]
fn a_client_that_waits_hears_of_the_end_no_sooner_than_it_comes() {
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
        figures::note("end", [heard - end]);
    }
}

#[test]
fn cold_starts_with_a_client_waiting_miss_nothing() {
    for start in 0..extent(4, 20) {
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
        figures::note("cold-start", [site.latencies("servo")[0]]);
    }
}
