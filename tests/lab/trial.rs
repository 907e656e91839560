//! One run of a task file among clients and neighbours, and the evidence that it leaves.

use std::io::Read;
use std::ops::RangeInclusive;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use nix::time::ClockId;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtsched_protocol::{Event, Status, Verdict};
use serde_json::{Value, json};

use crate::harness::{Client, Daemon, Process, Site, eventually, monotonic};
use crate::is_isolated;
use crate::load::{self, LightClient};

/// Long enough for the kernel's real-time window to forget what ran before.
const REST: Duration = Duration::from_secs(2);

/// A task file in which every body is the probe, and what goes on around it.
#[derive(Debug, Default)]
pub struct Trial {
    pub file: Value,
    pub length: u64,
    pub clients: Vec<Script>,
    pub devices: Vec<Babbler>,
    pub busy_process: bool,
    pub cyclictest: bool,
}

/// A client that pauses, makes a request and reads the reply, again and again.
#[derive(Debug)]
pub struct Script {
    /// The alarms that it chooses among. With none it asks for the status.
    pub alarms: Vec<String>,
    pub pause: RangeInclusive<u64>,
    /// Whether it is a [`LightClient`] rather than an ordinary thread.
    pub real_time: bool,
    pub seed: u64,
}

/// A device that fires after each pause, whatever its alarm's interval.
#[derive(Debug)]
pub struct Babbler {
    pub line: String,
    pub pause: RangeInclusive<u64>,
}

/// A verdict, and by the client's own clock when it asked and when it heard.
#[derive(Debug)]
pub struct Answer {
    pub alarm: String,
    pub verdict: Verdict,
    pub asked: u64,
    pub heard: u64,
}

/// A reply, with the index of its request and those two times.
type Exchange = (usize, String, [u64; 2]);

/// What a client was told, and what it took from the real-time threads.
#[derive(Default)]
struct Transcript {
    verdicts: Vec<Answer>,
    real_time_used: Duration,
}

#[derive(Default)]
pub struct Evidence {
    pub exit_status: Option<i32>,
    pub report: Option<Status>,
    pub verdicts: Vec<Answer>,
    /// The first and the last events may be missing.
    pub events: Vec<Event>,
    /// The share of the core that cyclictest and real-time clients on it took.
    pub load_from_above: f64,
}

impl Trial {
    pub fn site(&self) -> Site {
        Site::new(&self.file)
    }

    pub fn run(&self, site: &Site) -> Evidence {
        with_long_turns(|| sleep(REST));
        let _busy_process = self.busy_process.then(load::busy_process);
        let cyclictest = self.cyclictest.then(load::cyclictest);
        let _lines = Vec::from_iter(self.devices.iter().map(|device| site.device(&device.line)));
        let mut daemon = site.spawn(&format!("{}ns", self.length));
        let mut evidence = match connect(&mut daemon) {
            Some(watcher) => self.attend(site, watcher, cyclictest.as_ref()),
            None => Evidence::default(),
        };
        evidence.exit_status = daemon.process.exit_status();
        let report = std::fs::read(site.path("report")).ok();
        evidence.report = report.map(|bytes| serde_json::from_slice(&bytes).unwrap());
        evidence
    }

    /// Runs the clients and follows the events, until the daemon hangs up.
    fn attend(&self, site: &Site, watcher: Client, cyclictest: Option<&Process>) -> Evidence {
        let cyclictests_time = || {
            cyclictest
                .map_or(Duration::ZERO, |it| read(ClockId::pid_cpu_clock_id(it.pid()).unwrap()))
        };
        let (start, before) = (Instant::now(), cyclictests_time());
        let (events, transcripts) = scope(|scope| {
            let clients: Vec<_> =
                self.clients.iter().map(|script| scope.spawn(|| script.play(site))).collect();
            for device in &self.devices {
                scope.spawn(move || device.babble(site, start + Duration::from_nanos(self.length)));
            }
            let events = follow_events(watcher);
            (events, Vec::from_iter(clients.into_iter().map(|client| client.join().unwrap())))
        });
        let clients_time: Duration = transcripts.iter().map(|each| each.real_time_used).sum();
        let above = cyclictests_time() - before + clients_time * u32::from(!is_isolated());
        Evidence {
            load_from_above: above.div_duration_f64(start.elapsed()),
            verdicts: transcripts.into_iter().flat_map(|each| each.verdicts).collect(),
            events: events.lines().filter_map(|line| serde_json::from_str(line).ok()).collect(),
            ..Evidence::default()
        }
    }
}

impl Babbler {
    fn babble(&self, site: &Site, until: Instant) {
        let (mut line, mut random) = (site.device(&self.line), StdRng::seed_from_u64(1));
        while Instant::now() < until {
            line.fire();
            sleep(Duration::from_nanos(random.random_range(self.pause.clone())));
        }
    }
}

impl Script {
    pub fn ordinary(alarms: &[&str], pause: RangeInclusive<u64>) -> Self {
        let alarms = alarms.iter().map(ToString::to_string).collect();
        Self { alarms, pause, real_time: false, seed: 1 }
    }

    fn play(&self, site: &Site) -> Transcript {
        let mut real_time_used = Duration::ZERO;
        let replies = if self.real_time {
            let mut light = LightClient::connect(site);
            let before = read(ClockId::CLOCK_THREAD_CPUTIME_ID);
            let replies = self.converse(&mut light.client);
            real_time_used = read(ClockId::CLOCK_THREAD_CPUTIME_ID) - before;
            replies
        } else {
            self.converse(&mut site.connect())
        };
        let verdict = |&(index, ref line, [asked, heard]): &Exchange| {
            let alarm = self.alarms.get(index).filter(|_| !line.contains("\"error\""))?.clone();
            Some(Answer { alarm, verdict: serde_json::from_str(line).unwrap(), asked, heard })
        };
        Transcript { verdicts: replies.iter().filter_map(verdict).collect(), real_time_used }
    }

    /// Parsing can wait until the run is over.
    fn converse(&self, client: &mut Client) -> Vec<Exchange> {
        let submit = |name| format!("{}\n", json!({"op": "submit", "name": name}));
        let mut requests: Vec<_> = self.alarms.iter().map(submit).collect();
        requests.extend(requests.is_empty().then(|| "{\"op\":\"status\"}\n".into()));
        let mut random = StdRng::seed_from_u64(self.seed);
        let exchange = || {
            sleep(Duration::from_nanos(random.random_range(self.pause.clone())));
            let index = random.random_range(0..requests.len());
            let asked = monotonic();
            let reply = client.send(&requests[index]).then(|| client.line())??;
            Some((index, reply, [asked, monotonic()]))
        };
        std::iter::from_fn(exchange).collect()
    }
}

/// Sets the `period` in which the lab's CPUs take turns. With none, it is the usual one.
pub fn metronome(period: &[&str]) {
    assert!(
        !is_isolated() || Command::new("/lab/metronome").args(period).status().unwrap().success()
    );
}

/// Short turns for the CPUs are what an idle second costs the host, and a `wait` that nobody times needs none.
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

fn read(clock: ClockId) -> Duration {
    clock.now().unwrap().into()
}
