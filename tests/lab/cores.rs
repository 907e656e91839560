//! Two real-time cores, and a third CPU for clients: what crosses between the cores, and what does not.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use rtsched_protocol::Verdict;
use serde_json::{Value, json};

use crate::harness::probe::{self, on};
use crate::harness::{MS, Site, US, monotonic, task, two_cores};
use crate::load::{self, FILLING, Forked, LightClient, NEVER};
use crate::{assert_promise_kept, extent, figures, trial};

/// The example, with its plant and its alarm on one core and the rest on the other.
fn split_pendulum([one, other]: [usize; 2]) -> String {
    let mut text = fs::read_to_string(probe::body("pendulum/pendulum.yaml")).unwrap();
    for (before, after) in [
        ("\nsetpoints:", format!("\ncpus: [{one}, {other}]\nsetpoints:")),
        ("name: plant\n", format!("name: plant\n    cpu: {one}\n")),
        ("name: tilt\n", format!("name: tilt\n    cpu: {one}\n")),
        ("    inputs: [plant]", format!("    cpu: {other}\n    delayed-inputs: [plant]")),
    ] {
        assert!(text.contains(before), "{before}");
        text = text.replace(before, &after);
    }
    text
}

#[test]
fn the_pendulum_split_across_flooded_cores_has_the_trajectory_that_it_has_on_one() {
    let Some(cpus) = two_cores() else { return };
    let file = probe::body("pendulum/split.yaml");
    fs::write(&file, split_pendulum(cpus)).unwrap();
    let run = |is_split: bool| {
        let site = Site::new("");
        let mut command = site.command_for(&file, "2s");
        command.args((!is_split).then(|| format!("--cpu={}", cpus[0])));
        let daemon = site.spawn_with(command.env("PENDULUM_TRAJECTORY", site.path("trajectory")));
        if is_split {
            let _floods =
                [(); 2].map(|()| Forked::run(|| _ = load::hammer(&site, FILLING, &NEVER)));
            load::flood(&site, 1_900 * MS);
        }
        assert_promise_kept(&site, &daemon.finish());
        (fs::read_to_string(site.path("trajectory")).unwrap(), site)
    };
    let ((on_one, _), (on_two, site)) = (run(false), run(true));
    assert!(on_one.lines().count() == 400 && on_one == on_two, "the trajectories differ");
    let completed = Vec::from_iter(site.report().cores.iter().map(|core| core.alarms.completed));
    println!("the cores ran {completed:?} alarms");
    assert!(completed.len() == 2 && completed.iter().all(|&count| count > 100));
    site.assert_logged(&format!("\"tilt\" on CPU {} raised by \"controller\"", cpus[0]));
}

/// A core that is nearly full, whose servo reads `mad` on the other, and a task there that reads the servo.
fn beside([there, here]: [usize; 2], faults: &[Value]) -> Site {
    let mut servo = probe::task("servo", "1ms", extent("170us", "300us"), &[]);
    (servo["punctual"], servo["delayed-inputs"]) = (true.into(), json!(["mad0"]));
    let mut tasks = vec![on(here, servo), on(here, probe::task("planner", "10ms", "3500us", &[]))];
    for (index, params) in faults.iter().enumerate() {
        let mut mad = probe::faulty(&format!("mad{index}"), "2ms", "200us", &[], params.clone());
        mad["delayed-inputs"] = json!(["servo"]);
        tasks.push(on(there, mad));
    }
    let mut alarms = ["note", "stop"].map(|name| on(here, probe::alarm(name, "100us", json!({}))));
    (alarms[0]["deadline"], alarms[1]["deadline"]) = ("100ms".into(), "1ms".into());
    alarms[1]["min-interval"] = "1s".into();
    Site::new(
        json!({"cpus": [there, here], "clock-slew": "0.1%", "tasks": tasks, "alarms": alarms}),
    )
}

/// By their own records its tasks met every deadline, and by the daemon's it had no fault.
#[track_caller]
fn assert_undisturbed(site: &Site) {
    let status = site.report();
    for name in ["servo", "planner"] {
        site.assert_on_time(name, status.now_ns.0 - 10 * MS);
        assert!(status.tasks.iter().any(|it| it.name == name && it.overruns + it.failures == 0));
    }
    assert_eq!((status.cores[1].stalls, status.cores[1].alarms.late), (0, 0), "{}", site.log());
}

/// The servo's jobs whose input was stale.
fn stale_jobs(site: &Site) -> Vec<i64> {
    site.assert_data_flow();
    site.account("servo")
        .steps
        .iter()
        .filter(|step| step.inputs[0].stale)
        .map(|step| step.job)
        .collect()
}

#[test]
fn runaways_on_one_core_cost_the_other_nothing_but_stale_input() {
    let Some(cpus) = two_cores() else { return };
    let babbles =
        |alarm| json!({"raise": alarm, "raise-odds": 0, "fault": "babble", "fault-job": 150});
    let loops = json!({"fault": "loop", "fault-job": 150, "shift": 1});
    let site = beside(cpus, &[loops, babbles("note"), babbles("stop")]);
    // The lab's CPUs take turns, so any load on one is felt on the others. Here it is there throughout.
    let _busy = Forked::run(|| hog(cpus[0], None, Duration::MAX));
    let status = site.spawn("900ms").finish();
    assert!((0..3).all(|index| task(&status, &format!("mad{index}")).overruns == 1));
    assert_undisturbed(&site);
    assert!(stale_jobs(&site).into_iter().eq((0..2).chain(302..900)));
    assert_eq!([site.account("note").steps.len(), site.account("stop").steps.len()], [16, 1]);
    let latencies = site.latencies("servo");
    figures::note("before-runaways", latencies[..300].to_vec());
    figures::note("beside-runaways", latencies[500..890].to_vec());
}

/// Keeps `cpu` busy for this `length`, at a real-time `priority` if one is given.
fn hog(cpu: usize, priority: Option<i32>, length: Duration) {
    let mut only = CpuSet::new();
    only.set(cpu).unwrap();
    priority.into_iter().for_each(|priority| load::set_policy(libc::SCHED_FIFO, priority));
    sched_setaffinity(Pid::from_raw(0), &only).unwrap();
    let start = monotonic();
    while u128::from(monotonic() - start) < length.as_nanos() {
        (0..10_000).for_each(|turn| _ = std::hint::black_box(turn));
    }
}

#[test]
fn stalls_of_one_core_show_on_the_other_only_as_stale_input_and_hold_up_none_of_its_verdicts() {
    let Some(cpus) = two_cores() else { return };
    let raises = |alarm| json!({"raise": alarm, "raise-odds": 100, "shift": 1});
    let site = beside(cpus, &[raises("note"), raises("stop")]);
    let daemon = site.spawn("1200ms");
    let mut light = LightClient::connect(&site);
    let mut slowest = 0;
    // Each begins at another point of the stalled core's work.
    for round in 0..20 {
        light.sleep_until(100 * MS + round * (50 * MS + 21 * US) - 200 * US);
        std::thread::scope(|scope| {
            scope.spawn(|| hog(cpus[0], Some(99), Duration::from_millis(25)));
            sleep(Duration::from_millis(12));
            for request in
                [json!({"name": "note"}), json!({"wcet_ns": 100 * US, "deadline_ns": 100 * MS})]
            {
                let (asked, mut request) = (monotonic(), request);
                request["op"] = "submit".into();
                let verdict: Verdict = serde_json::from_value(light.client.ask(request)).unwrap();
                slowest = slowest.max(monotonic() - asked);
                assert!(verdict.accepted && verdict.cpu == Some(cpus[1]), "{verdict:?}");
            }
        });
    }
    drop(light);
    daemon.finish();
    assert_undisturbed(&site);
    let (stale, stalls) = (stale_jobs(&site).len(), site.report().cores[0].stalls);
    println!("{stalls} stalls, {stale} stale inputs; the slowest verdict took {slowest} ns");
    assert!(stalls == 20 && (20 * 20..20 * 30).contains(&stale) && slowest < 10 * MS);
}

#[test]
fn a_reserved_alarm_that_another_core_raises_ends_within_its_deadline_of_the_raise() {
    let Some([there, here]) = two_cores() else { return };
    let mut monitor = probe::faulty("monitor", "5ms", "200us", &[], json!({"raise": "stop"}));
    monitor["punctual"] = true.into();
    let mut stop = probe::alarm("stop", "100us", json!({}));
    (stop["min-interval"], stop["deadline"]) = ("4900us".into(), "500us".into());
    let tasks =
        [on(there, monitor), on(here, probe::task("servo", "1ms", extent("220us", "300us"), &[]))];
    let site =
        Site::new(json!({"cpus": [there, here], "tasks": tasks, "alarms": [on(here, stop)]}));
    let daemon = site.spawn("1s");
    assert!(load::flood(&site, 900 * MS) > 10);
    assert_promise_kept(&site, &daemon.finish());
    let (raises, runs) = (site.account("monitor").steps, site.account("stop").steps);
    let taken =
        || raises.iter().zip(&runs).map(|(raise, run)| (run.end.unwrap() - raise.start) as u64);
    figures::note("raise", taken());
    assert_eq!((site.report().reserved[0].rejected, runs.len()), (0, raises.len()));
    assert!(taken().all(|time| time <= 500 * US), "{:?}", taken().max());
}

/// On a host, a core that is slow to answer may lose the load to the other.
#[test]
fn a_synthetic_load_goes_to_the_core_that_would_finish_it_first() {
    let Some(cpus) = two_cores() else { return };
    for [busy, idle] in [cpus, [cpus[1], cpus[0]]] {
        let tick = |cpu| on(cpu, probe::task(&format!("tick{cpu}"), "20ms", "200us", &[]));
        let long = on(busy, probe::alarm("long", "30ms", json!({})));
        let site = Site::new(json!({"cpus": cpus, "tasks": cpus.map(tick), "alarms": [long]}));
        let (daemon, mut client) = (site.start(), site.connect());
        let verdicts = [json!({"name": "long"}), json!({"wcet_ns": MS})].map(|mut request| {
            request["deadline_ns"] = (1_000 * MS).into();
            client.submit(request)
        });
        assert_eq!(
            verdicts.map(|it| (it.accepted, it.cpu)),
            [(true, Some(busy)), (true, Some(idle))]
        );
        daemon.wait_until("both to end", |status| status.alarms.completed == 2);
        assert_promise_kept(&site, &daemon.stop());
    }
}

#[test]
fn with_no_cpu_left_for_clients_a_flood_costs_no_deadline() {
    let Some([one, other]) = two_cores() else { return };
    let servo = |cpu: usize| on(cpu, probe::task(&format!("servo{cpu}"), "1ms", "600us", &[]));
    let site = Site::new(json!({"cpus": [0, one, other], "tasks": ([0, one, other].map(servo))}));
    let daemon = site.spawn("600ms");
    let flood = Forked::run(|| _ = load::hammer(&site, FILLING, &NEVER));
    assert_promise_kept(&site, &daemon.finish());
    drop(flood);
    site.assert_logged("clients are served from their idle time");
    [0, one, other].iter().for_each(|cpu| site.assert_on_time(&format!("servo{cpu}"), 600 * MS));
    assert!(site.report().alarms.completed > 30);
}

/// A daemon's releases fall 250 us past a whole millisecond, and so do these wake-ups.
fn cyclictests_latencies(cpu: usize) -> Vec<u64> {
    let arguments =
        format!("-m -p 87 -i 1000 -l 300 -N -v --secaligned=250 --mainaffinity 0 -t1 -a{cpu}");
    let printed = Command::new("cyclictest").args(arguments.split(' ')).output().unwrap().stdout;
    let sample =
        |line: &str| line.trim().strip_prefix("0:")?.rsplit(':').next()?.trim().parse().ok();
    String::from_utf8(printed).unwrap().lines().filter_map(sample).collect()
}

fn site_of(tasks: &[&Value]) -> Site {
    Site::new(
        json!({"cpus": Vec::from_iter(tasks.iter().map(|task| &task["cpu"])), "tasks": tasks}),
    )
}

/// Those of the first of these `tasks`, each of which has a core.
fn our_latencies(tasks: &[&Value]) -> Vec<u64> {
    let site = site_of(tasks);
    assert_promise_kept(&site, &site.spawn("300ms").finish());
    site.latencies("first")
}

/// The second core is the same for both: a daemon's, with a task that is released at the same instants.
#[test]
fn tasks_that_are_released_together_on_two_cores_keep_the_promise() {
    let Some([one, other]) = two_cores() else { return };
    // The usual turns repeat after three releases, so a median would rest on where those three fall.
    trial::metronome(&["15130"]);
    let first = on(one, probe::faulty("first", "1ms", "100us", &[], json!({"burn": 0})));
    let second = on(other, probe::task("second", "1ms", "200us", &[]));
    figures::note("one", our_latencies(&[&first]));
    figures::note("two", our_latencies(&[&first, &second]));
    figures::note("cyclictest-one", cyclictests_latencies(one));
    let site = site_of(&[&second]);
    let daemon = site.start();
    figures::note("cyclictest-two", cyclictests_latencies(one));
    assert_promise_kept(&site, &daemon.stop());
    trial::metronome(&[]);
}
