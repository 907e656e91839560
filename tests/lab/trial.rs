//! One run of a task file among clients and neighbours, and the evidence that it leaves.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtsched_trial::judge::{Judgement, judge};
use rtsched_trial::{Answer, Babbler, Evidence, Request, Script, Trial};
use serde_json::json;

use crate::harness::{Client, Daemon, Site, eventually, monotonic, probe};
use crate::is_isolated;
use crate::load::{self, LightClient};

/// Long enough for the kernel's real-time window to forget what ran before.
const REST: Duration = Duration::from_secs(2);

/// A reply, with the index of its request, when that was sent and when the reply was heard.
type Exchange = (usize, String, [u64; 2]);

/// Runs a `trial` at the `site` that has its file, and judges it.
pub fn hold(trial: &Trial, site: &Site) -> Judgement {
    with_long_turns(|| sleep(REST));
    let _neighbours =
        (trial.busy_process.then(load::busy_process), trial.cyclictest.then(load::cyclictest));
    let _lines = Vec::from_iter(trial.devices.iter().map(|device| site.device(&device.line)));
    let mut daemon = site.spawn(&format!("{}ns", trial.length));
    let mut evidence =
        connect(&mut daemon).map_or_else(Evidence::default, |it| attend(trial, site, it));
    let status = daemon.process.exit_status();
    let last_words = || site.log().lines().last().unwrap_or_default().to_owned();
    evidence.failure =
        (status != Some(0)).then(|| format!("the daemon exited with {status:?}: {}", last_words()));
    let report = std::fs::read(site.path("report")).ok();
    evidence.report = report.map(|bytes| serde_json::from_slice(&bytes).unwrap());
    let set = site.task_set();
    let names = set.tasks.iter().map(|it| &it.name).chain(set.alarms.iter().map(|it| &it.name));
    evidence.accounts = names.map(|name| (name.clone(), site.account(name))).collect();
    judge(&probe::rig(), trial, &set, &evidence)
}

/// Runs the clients and follows the events, until the daemon hangs up.
fn attend(trial: &Trial, site: &Site, watcher: Client) -> Evidence {
    let until = Instant::now() + Duration::from_nanos(trial.length);
    scope(|scope| {
        let clients = Vec::from_iter(trial.clients.iter().map(|it| scope.spawn(|| play(it, site))));
        for device in &trial.devices {
            scope.spawn(move || babble(device, site, until));
        }
        let events = follow_events(watcher);
        Evidence {
            verdicts: clients.into_iter().flat_map(|client| client.join().unwrap()).collect(),
            events: events.lines().filter_map(|line| serde_json::from_str(line).ok()).collect(),
            ..Evidence::default()
        }
    })
}

fn babble(device: &Babbler, site: &Site, until: Instant) {
    let (mut line, mut random) = (site.device(&device.line), StdRng::seed_from_u64(1));
    while Instant::now() < until {
        line.fire();
        sleep(Duration::from_nanos(random.random_range(device.pause.clone())));
    }
}

fn play(script: &Script, site: &Site) -> Vec<Answer> {
    let replies = match script.real_time {
        true => converse(script, &mut LightClient::connect(site).client),
        false => converse(script, &mut site.connect()),
    };
    let answer = |(index, line, [asked, heard]): Exchange| {
        let request = script.requests[index].clone();
        let is_verdict = request != Request::Status && !line.contains("\"error\"");
        is_verdict.then(|| Answer {
            request,
            verdict: serde_json::from_str(&line).unwrap(),
            asked,
            heard,
        })
    };
    replies.into_iter().filter_map(answer).collect()
}

/// Parsing can wait until the run is over.
fn converse(script: &Script, client: &mut Client) -> Vec<Exchange> {
    let message = |request: &Request| match request {
        Request::Status => json!({"op": "status"}),
        Request::Alarm(name) => json!({"op": "submit", "name": name}),
        Request::Load(ask) => {
            json!({"op": "submit", "wcet_ns": ask.wcet, "deadline_ns": ask.deadline})
        }
    };
    let requests = Vec::from_iter(script.requests.iter().map(|it| format!("{}\n", message(it))));
    let mut random = StdRng::seed_from_u64(script.seed);
    let exchange = || {
        sleep(Duration::from_nanos(random.random_range(script.pause.clone())));
        let index = random.random_range(0..requests.len());
        let asked = monotonic();
        let reply = client.send(&requests[index]).then(|| client.line())??;
        Some((index, reply, [asked, monotonic()]))
    };
    std::iter::from_fn(exchange).collect()
}

/// Sets the `period` in which the lab's CPUs take turns. With none, it is the usual one.
pub fn metronome(period: &[&str]) {
    assert!(
        !is_isolated() || Command::new("/lab/metronome").args(period).status().unwrap().success()
    );
}

/// Short turns for the CPUs are what an idle second costs the host, and a `wait` that nobody times needs
/// none.
pub fn with_long_turns(wait: impl FnOnce()) {
    metronome(&["10000000"]);
    wait();
    metronome(&[]);
}

/// `None` if the daemon exits without ever listening.
fn connect(daemon: &mut Daemon) -> Option<Client> {
    eventually("the daemon's socket", || match UnixStream::connect(daemon.site.path("socket")) {
        Ok(socket) => Some(Some(Client::new(socket))),
        Err(_) => daemon.process.0.try_wait().unwrap().map(|_| None),
    })
}

fn follow_events(mut watcher: Client) -> String {
    let mut bytes = Vec::new();
    watcher.send("{\"op\":\"events\"}\n");
    // However the stream ends, the exit status tells why.
    let _ = watcher.0.read_to_end(&mut bytes);
    String::from_utf8_lossy(&bytes).into()
}
