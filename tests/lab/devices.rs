//! Reserved alarms and punctual tasks beside the worst that clients can do, and the rover.

use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtsched_core::Plan;
use rtsched_protocol::Verdict;
use serde_json::{Value, json};

use crate::harness::probe;
use crate::harness::{Daemon, MS, Site, US, eventually};
use crate::load::{FILLING, Forked, LightClient, NEVER, hammer, kernel_trace};
use crate::{assert_promise_kept, extent, figures, is_isolated};
use rtsched_trial::account::Step;

const INTERVAL: u64 = 800 * US;
const DEADLINE: u64 = 500 * US;

fn with_stop(mut params: Value) -> Site {
    params["burn"] = (25 * US).into();
    let stop =
        json!({"name": "stop", "wcet": "50us", "min-interval": "800us", "deadline": "500us"});
    let tasks = [probe::task("servo", "2ms", "200us", &[])];
    Site::new(json!({"tasks": tasks, "alarms": [probe::probed(stop, params)]}))
}

/// One client keeps the core full of long alarms, and the other asks without a pause.
fn floods(site: &Site) -> [Forked; 2] {
    let bulk = || {
        let mut client = site.connect();
        loop {
            client.submit(json!({"wcet_ns": 10 * MS, "deadline_ns": 500 * MS}));
            sleep(Duration::from_millis(30));
        }
    };
    [Forked::run(bulk), Forked::run(|| _ = hammer(site, FILLING, &NEVER))]
}

/// Calls `arrive` so many times, at random phases and at least the interval apart.
fn keep_distance<T>(
    site: &Site,
    count: usize,
    mut arrive: impl FnMut(&mut LightClient) -> T,
) -> Vec<T> {
    let (mut light, mut random) = (LightClient::connect(site), StdRng::seed_from_u64(1));
    let mut last = light.now();
    let one = |_| {
        light.sleep_until(last + INTERVAL + random.random_range(0..60 * US));
        last = light.now();
        arrive(&mut light)
    };
    (0..count).map(one).collect()
}

fn finish(daemon: Daemon, floods: [Forked; 2]) -> u64 {
    sleep(Duration::from_millis(5));
    floods.into_iter().for_each(Forked::end);
    let (site, status) = (daemon.site, daemon.stop());
    assert_promise_kept(site, &status);
    site.assert_on_time("servo", status.now_ns.0);
    let reserved: u64 = site.report().reserved.iter().map(|each| each.accepted).sum();
    assert!(status.alarms.completed > reserved + 5, "no bulk alarms ran: {status:?}");
    status.epoch_ns
}

fn end(step: &Step) -> u64 {
    step.end.unwrap() as u64
}

/// With one CPU the server has only the slack, so the same arrivals would take minutes.
#[test]
fn arrivals_through_a_flooded_socket_are_all_accepted_and_in_time() {
    let site = with_stop(json!({}));
    let (daemon, floods) = (site.start(), floods(&site));
    let replies =
        keep_distance(&site, if is_isolated() { extent(1_000, 10_000) } else { 100 }, |light| {
            let sent = light.now();
            assert!(light.client.send("{\"op\":\"submit\",\"name\":\"stop\"}\n"));
            (sent, light.client.line().unwrap())
        });
    finish(daemon, floods);
    let account = site.account("stop");
    let taken = |(sent, reply): (u64, String)| {
        let verdict: Verdict = serde_json::from_str(&reply).unwrap();
        assert!(verdict.accepted, "{reply}");
        let ended = end(account.step(verdict.id.unwrap() as i64).unwrap());
        assert!(ended <= verdict.finish_by_ns.unwrap().0, "{reply} ended at {ended}");
        ended - sent
    };
    figures::note("socket", replies.into_iter().map(taken));
}

/// If it did, it could have to wait for as long as that thread is preempted.
#[test]
fn the_server_never_wakes_a_decider_that_is_below_the_tasks() {
    let site = with_stop(json!({}));
    let (daemon, floods) = (site.start(), floods(&site));
    // The kernel's number for SCHED_FIFO 2 is 97, and ordinary threads have higher ones.
    let filter = r#"comm ~ "*decider" && prio >= 97"#;
    let trace = kernel_trace("sched/sched_waking", filter, Duration::from_millis(300));
    finish(daemon, floods);
    let by = |name| trace.lines().filter(|line| line.trim_start().starts_with(name)).count();
    assert_eq!((by("server-"), by("waker-") > 0), (0, is_isolated()), "{trace}");
}

#[test]
fn a_device_is_served_within_the_deadline_of_its_sending_beside_floods() {
    let site = with_stop(json!({"device": "line"}));
    let mut line = site.device("line");
    let (daemon, floods) = (site.start(), floods(&site));
    keep_distance(&site, 1_000, |_| line.fire());
    let (epoch, account) = (finish(daemon, floods), site.account("stop"));
    let taken = |&(job, sent): &(i64, i64)| epoch + end(account.step(job).unwrap()) - sent as u64;
    let worst = account.sent.iter().map(taken).max().unwrap();
    figures::note("descriptor", account.sent.iter().map(taken));
    assert!(account.sent.len() == 1_000 && worst <= DEADLINE, "{worst} ns");
}

#[test]
fn a_babbling_device_gets_its_reservation_and_no_more() {
    let site = with_stop(json!({"device": "line"}));
    let mut line = site.device("line");
    (0..4_000).for_each(|_| line.fire());
    let (daemon, floods) = (site.start(), floods(&site));
    sleep(Duration::from_millis(700));
    finish(daemon, floods);
    let stop = site.report().now_ns.0;
    let steps = site.account("stop").steps.into_iter().filter(|step| step.start as u64 <= stop);
    let (steps, turns) = (steps.count() as u64, stop / INTERVAL);
    assert!((turns * 9 / 10..=turns + 1).contains(&steps), "{steps} steps in {turns} turns");
}

#[test]
fn bulk_alarms_delay_a_task_past_its_latency_tolerance_unless_it_is_punctual() {
    let is_delayed = |series: &str| {
        let mut servo = probe::task("servo", "2ms", "100us", &[]);
        servo["punctual"] = (series == "punctual").into();
        let tasks = [servo, probe::task("planner", "10ms", "2ms", &["servo"])];
        let site = Site::new(json!({"wake-ahead": "150us", "tasks": tasks}));
        let (daemon, floods) = (site.start(), floods(&site));
        sleep(Duration::from_millis(extent(500, 2_000)));
        finish(daemon, floods);
        figures::note(series, site.latencies("servo"));
        let tolerance = Plan::new(&site.task_set()).unwrap().latency_tolerance();
        site.latencies("servo").into_iter().any(|latency| latency > tolerance.0)
    };
    let delayed = ["punctual", "unpunctual"].map(is_delayed);
    assert!(!is_isolated() || delayed == [false, true], "{delayed:?}");
}

#[test]
fn the_stop_button_keeps_its_promise_while_an_arm_parks_and_another_handler_hangs() {
    let reserved = |name, deadline, params| {
        let keys =
            json!({"name": name, "wcet": "50us", "min-interval": "2ms", "deadline": deadline});
        probe::probed(keys, params)
    };
    let alarms = [
        reserved("hangs", "600us", json!({"burn": 0, "fault": "loop"})),
        reserved("stop", "1ms", json!({"burn": 25 * US, "device": "line"})),
    ];
    let arm = probe::vendor("arm", json!({"stop": ["await parked"]}), json!({"wcet": "200us"}));
    let site = Site::new(json!({"tasks": [arm], "alarms": alarms}));
    let (mut line, daemon) = (site.device("line"), site.spawn("50ms"));
    site.await_logged("arm: awaits");
    assert!(site.connect().submit(json!({"name": "hangs"})).accepted);
    for _ in 0..50 {
        line.fire();
        sleep(Duration::from_millis(3));
    }
    std::fs::write(site.path("parked"), "").unwrap();
    let (status, account) = (daemon.finish(), site.account("stop"));
    let taken =
        |&(job, sent): &(i64, i64)| status.epoch_ns + end(account.step(job).unwrap()) - sent as u64;
    let worst = account.sent.iter().map(taken).max().unwrap();
    assert!(account.sent.len() == 50 && worst <= MS, "{worst} ns");
    assert_eq!((status.alarms.aborted, status.alarms.late), (1, 0));
}

/// Has the clock run so many thousandths fast, as chrony does to correct a large error.
fn hurry_the_clock(thousandths: i64) {
    assert!(crate::harness::in_lab(), "only the lab's clock may be changed");
    // SAFETY: zeros are a valid `timex`, which outlives the call.
    let state = unsafe {
        let tick = 10_000 + 10 * thousandths;
        libc::adjtimex(&mut libc::timex { modes: libc::ADJ_TICK, tick, ..std::mem::zeroed() })
    };
    assert!(state >= 0);
}

#[test]
fn a_slow_task_starts_on_time_while_ntp_slews_the_clock() {
    let site = Site::new(json!({"tasks": [probe::task("slow", "100ms", "200us", &[])]}));
    hurry_the_clock(5);
    let status = site.spawn("1s").finish();
    hurry_the_clock(0);
    assert_promise_kept(&site, &status);
    let latencies = site.latencies("slow");
    assert!(latencies.iter().all(|&latency| latency <= 50 * US), "{latencies:?}");
    site.assert_logged("NTP has the clock run 0.");
}

/// A soak has a minute, but with two CPUs that would take the host several.
#[test]
fn the_rover_stays_locked_to_a_fast_drive_and_to_a_slow_one() {
    let seconds = if is_isolated() { 5 } else { extent(5, 60) };
    for ppm in [200.0, -200.0] {
        let file = std::fs::read_to_string(probe::body("rover/rover.yaml")).unwrap();
        let site = Site::new(file.replace("vcan0", "./bus").replace("./lib", "/bodies/rover/lib"));
        let mut drive = Command::new(probe::body("rover/drive"));
        drive.arg(site.path("bus")).args([ppm.to_string(), (seconds + 1).to_string()]);
        let drive = drive.stdout(Stdio::piped()).spawn().unwrap();
        eventually("the drive", || site.path("bus").exists().then_some(()));
        let daemon = site.start();
        sleep(Duration::from_millis(seconds * 1_000 + 800));
        let status = site.connect().status();
        let told = String::from_utf8(drive.wait_with_output().unwrap().stdout).unwrap();
        assert_promise_kept(&site, &daemon.stop());
        let drift = status.clock.unwrap().drift_ppm;
        println!("{told}following {drift:.1} ppm");
        let (before, after) = told.split_once(" cycles locked, ").unwrap();
        let locked: u64 = before.rsplit(' ').next().unwrap().parse().unwrap();
        assert!(
            locked >= seconds * 250 && after.starts_with("0 lost") && (drift - ppm).abs() < 10.0
        );
    }
}
