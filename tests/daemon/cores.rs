//! One task graph on two cores: what crosses between them, and what clients are told of each.

use std::fs;

use nix::sched::sched_getaffinity;
use nix::unistd::Pid;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rtsched_protocol::{Event, EventKind, Outcome, Reason, Timeline};
use serde_json::{Value, json};

use crate::harness::mixer::{self, target};
use crate::harness::probe::{self, on};
use crate::harness::{MS, Site, task, two_cores};

fn tick(name: &str) -> Value {
    json!({"name": name, "period": "20ms", "wcet": "50us"})
}

/// A client that has been subscribed to the events.
fn events(site: &Site) -> impl Iterator<Item = Event> + use<> {
    let mut client = site.connect();
    client.send("{\"op\":\"events\"}\n");
    std::iter::from_fn(move || Some(serde_json::from_value(client.reply()?).unwrap()))
}

#[test]
fn each_task_runs_where_check_places_it_and_reads_the_job_that_its_release_names() {
    let Some(cpus) = two_cores() else { return };
    for seed in 0..3 {
        let half = |part: &str, seed| {
            let tasks = json!(probe::random_graph(&mut StdRng::seed_from_u64(seed), 2_000));
            serde_json::from_str::<Vec<Value>>(
                &tasks.to_string().replace("\"t", &format!("\"{part}")),
            )
            .unwrap()
        };
        let mut tasks = [half("a", seed), half("b", seed + 10)].concat();
        for (index, task) in tasks.iter_mut().enumerate() {
            let other = format!("{}{}", ["b", "a"][index / 10], index % 10);
            task["delayed-inputs"].as_array_mut().unwrap().push(other.into());
        }
        let site = Site::new(json!({"cpus": cpus, "tasks": tasks}));
        let daemon = site.start();
        let report = site.ctl("check tasks.yaml --json").output().unwrap().stdout;
        let (report, status) =
            (serde_json::from_slice::<Value>(&report).unwrap(), site.connect().status());
        for (task, planned) in status.tasks.iter().zip(report["tasks"].as_array().unwrap()) {
            assert_eq!(
                (json!(task.name), json!(task.cpu)),
                (planned["name"].clone(), planned["cpu"].clone())
            );
            let mask = sched_getaffinity(Pid::from_raw(task.tid)).unwrap();
            assert_eq!(
                cpus.map(|cpu| mask.is_set(cpu).unwrap()),
                cpus.map(|cpu| Some(cpu) == task.cpu)
            );
        }
        assert!(status.cores.iter().map(|core| core.cpu).eq(cpus));
        assert!(status.cores.iter().all(|core| !core.sets.is_empty()));
        assert!(status.cores.iter().flat_map(|core| core.sets.clone()).eq(0..status.sets.len()));
        daemon.wait_until("some jobs", |status| status.tasks.iter().all(|task| task.jobs >= 4));
        daemon.stop();
        assert!(site.assert_data_flow().0 > 100, "seed {seed}");
    }
}

#[test]
fn a_step_raises_alarms_of_either_kind_on_a_core_that_has_no_task() {
    let Some([here, there]) = two_cores() else { return };
    let raiser = |name, alarm| {
        on(here, probe::faulty(name, "50ms", "2ms", &[], json!({"burn": 0, "raise": alarm})))
    };
    let mut alarms =
        ["note", "stop"].map(|name| on(there, probe::alarm(name, "1ms", json!({"burn": 0}))));
    alarms[1]["min-interval"] = "20ms".into();
    let tasks = [raiser("one", "note"), raiser("two", "stop")];
    let site = Site::new(json!({"cpus": [here, there], "tasks": tasks, "alarms": alarms}));
    let daemon = site.start();
    for (alarm, raiser) in [("note", "one"), ("stop", "two")] {
        let mut events = events(&site);
        let accepted = events.find_map(|Event { kind, cpu, .. }| match kind {
            EventKind::Verdict { id, name, raised_by, .. } if name.as_deref() == Some(alarm) => {
                Some((id?, raised_by, cpu))
            }
            _ => None,
        });
        let (accepted, raised_by, cpu) = accepted.unwrap();
        assert_eq!((raised_by.as_deref(), cpu), (Some(raiser), Some(there)));
        let end = events.find_map(|event| match event.kind {
            EventKind::Completion { id, outcome, .. } if id == accepted => Some(outcome),
            _ => None,
        });
        // The probe returns its payload, which is not 0.
        assert_eq!(end, Some(Outcome::Failed));
    }
    daemon.stop();
    let (status, mut ids) =
        (site.report(), [site.account("note").jobs(), site.account("stop").jobs()].concat());
    assert_eq!(
        [status.cores[0].alarms, status.cores[1].alarms],
        [Default::default(), status.alarms]
    );
    assert_eq!((status.reserved[0].cpu, status.cores[1].hyperperiod_ns), (Some(there), None));
    ids.sort_unstable();
    assert!(ids.is_sorted_by(|a, b| a < b), "{ids:?}");
}

#[test]
fn a_step_that_raises_in_a_loop_reaches_another_core_sixteen_times_or_once_an_interval() {
    let Some([here, there]) = two_cores() else { return };
    for (interval, most, why) in [(None, 16, Reason::QueueFull), (Some("1h"), 1, Reason::TooSoon)] {
        let params = json!({"burn": 0, "raise": "note", "raise-odds": 0, "fault": "babble", "fault-job": 20});
        let mut alarm = on(there, probe::alarm("note", "1ms", json!({"burn": 0})));
        (alarm["min-interval"], alarm["deadline"]) = (json!(interval), "1min".into());
        alarm.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let tasks = [on(here, probe::faulty("mad", "20ms", "2ms", &[], params))];
        let site = Site::new(json!({"cpus": [here, there], "tasks": tasks, "alarms": [alarm]}));
        let daemon = site.start();
        let status = daemon
            .wait_until("the loop", |it| it.alarms.rejected > 100 && it.alarms.completed >= most);
        assert_eq!(status.alarms.accepted, most);
        let why = json!(why).as_str().unwrap().to_owned();
        site.await_logged(&format!("\"note\" on CPU {there} raised by \"mad\": {why}"));
        daemon.stop();
    }
}

#[test]
fn a_synthetic_load_goes_to_a_core_that_can_finish_it_and_a_named_alarm_to_its_own() {
    let Some(cpus) = two_cores() else { return };
    for (busy, idle) in [(cpus[0], cpus[1]), (cpus[1], cpus[0])] {
        let long = on(
            busy,
            probe::alarm(
                "long",
                "100s",
                json!({"burn": 99_000 * MS, "sleep": 99_000 * MS, "sleep-at": 0}),
            ),
        );
        let tasks = [on(busy, tick("one")), on(idle, tick("two"))];
        let site = Site::new(json!({"cpus": cpus, "tasks": tasks, "alarms": [long]}));
        let (_daemon, mut client) = (site.start(), site.connect());
        let first = client.submit(json!({"name": "long", "deadline_ns": 900_000 * MS}));
        assert_eq!((first.id, first.cpu), (Some(1), Some(busy)));
        let load = client.submit(json!({"wcet_ns": MS, "deadline_ns": 90_000 * MS, "wait": true}));
        assert_eq!(
            (load.id, load.cpu, load.outcome),
            (Some(2), Some(idle), Some(Outcome::Completed))
        );
        let hopeless = client.submit(json!({"wcet_ns": 20_000 * MS, "deadline_ns": 10_000 * MS}));
        assert_eq!((hopeless.accepted, hopeless.cpu), (false, Some(idle)));
        assert!(hopeless.min_deadline_ns.unwrap().0 < 100_000 * MS);
        let status = client.status();
        let queues = status.cores.iter().map(|core| core.queue.clone());
        assert!(queues.eq(cpus.map(|cpu| if cpu == busy { vec![1] } else { vec![] })));
    }
}

#[test]
fn a_trace_has_every_core_and_the_last_miss_has_its_own() {
    let Some(cpus) = two_cores() else { return };
    let stuck =
        probe::faulty("stuck", "20ms", "1ms", &[], json!({"fault": "block", "fault-job": 2}));
    let tasks = [
        on(cpus[0], json!({"name": "slow", "period": "300ms", "wcet": "1ms"})),
        on(cpus[1], stuck),
        on(cpus[1], tick("tick")),
    ];
    let site = Site::new(json!({"cpus": cpus, "tasks": tasks}));
    let (daemon, mut client) = (site.start(), site.connect());
    daemon.wait_until("a miss", |status| task(status, "stuck").deadline_misses > 0);
    let mut trace = |request| serde_json::from_value::<Timeline>(client.ask(request)).unwrap();
    let whole = trace(json!({"op": "trace", "duration_ns": 1_000 * MS}));
    let lanes =
        Vec::from_iter(whole.tasks.iter().map(|lane| (lane.name.as_str(), lane.set, lane.cpu)));
    assert_eq!(
        lanes,
        [("slow", 0, Some(cpus[0])), ("stuck", 1, Some(cpus[1])), ("tick", 1, Some(cpus[1]))]
    );
    for (name, _, cpu) in [lanes[0], lanes[2]] {
        let mut slices = whole.slices.iter().filter(|slice| slice.name == name).peekable();
        assert!(slices.peek().is_some() && slices.all(|slice| slice.cpu == cpu));
    }
    assert!(whole.slices.is_sorted_by_key(|slice| slice.start_ns));
    let miss = trace(json!({"op": "last-miss"}));
    assert!(
        !miss.events.is_empty() && miss.events.iter().all(|event| event.cpu == miss.tasks[0].cpu)
    );
    assert!(miss.tasks.iter().all(|lane| lane.cpu == miss.tasks[0].cpu));
}

fn split(cpus: [usize; 2]) -> Site {
    let mut sensor = mixer::task("sensor", "10ms", &[], json!({"raise": "note"}));
    let mut control = mixer::task("control", "20ms", &[], json!({"gain": "1.0"}));
    (sensor["delayed-inputs"], control["delayed-inputs"]) = (json!(["control"]), json!(["sensor"]));
    let [left, right] =
        ["left", "right"].map(|name| mixer::task(name, "100ms", &["target"], json!({})));
    let tasks = [on(cpus[0], sensor), on(cpus[1], control), on(cpus[0], left), on(cpus[1], right)];
    let note = json!({"name": "note", "wcet": "200us"});
    mixer::site(
        &json!({"cpus": cpus, "setpoints": [target()], "tasks": tasks, "alarms": [on(cpus[1], note)]}),
    )
}

#[test]
fn a_setpoint_reaches_both_cores_and_their_recording_replays_where_there_are_no_such_cpus() {
    let Some(cpus) = two_cores() else { return };
    let site = split(cpus);
    let daemon = site.spawn_with(site.command("200s").args(["--record", "run.mcap"]));
    site.connect().set(json!({"a": 0.5}));
    for name in ["left", "right"] {
        let mut watcher = site.watch(name);
        assert!(
            std::iter::from_fn(|| watcher.reply())
                .take(100)
                .any(|sample| sample["value"]["echo"] == 0.5)
        );
    }
    daemon.stop();
    for (old, new) in cpus.into_iter().zip([900, 901]) {
        site.rewrite(&format!("\"cpu\":{old},"), &format!("\"cpu\":{new},"));
    }
    site.rewrite(&json!(cpus).to_string(), "[900,901]");
    let replay = || site.offline("--replay run.mcap --only sensor,control,left,right");
    replay().with(0, &format!("control (recorded on CPU {}): all", cpus[1]));
    site.rewrite("\"1.0\"", "1.001");
    replay().with(1, &format!("\"control\" (recorded on CPU {}) differs", cpus[1]));
    site.offline("--best-effort --socket socket --duration 1s").with(3, "CPU 900 is absent");
}

#[test]
fn virtual_time_gives_the_same_recording_wherever_the_tasks_are() {
    let site = split([900, 901]);
    let run = |arguments: &str| {
        site.offline(&format!("--virtual-time --duration 1s --set 0.3s~target~a=2 --record run.mcap --overwrite{arguments}"))
            .with(0, "170 jobs");
        fs::read(site.path("run.mcap")).unwrap()
    };
    assert!(run("") == run(" --cpu 7"));
}

#[test]
fn a_rejected_load_is_told_the_longest_wcet_and_the_shortest_deadline_of_any_core() {
    let Some([one, other]) = two_cores() else { return };
    // The first core has more to spare in the next 100 s, and the second in the long run.
    let tasks = [
        on(one, probe::faulty("slow", "1000s", "300s", &[], json!({"burn": 0}))),
        on(other, probe::faulty("fast", "10s", "1s", &[], json!({"burn": 0}))),
    ];
    let file = json!({"cpus": [one, other], "kernel-budget": "100%", "tasks": tasks});
    let site = Site::new(file);
    let (_daemon, mut client) = (site.start(), site.connect());
    let verdict = client.submit(json!({"wcet_ns": 5_000_000 * MS, "deadline_ns": 100_000 * MS}));
    assert_eq!((verdict.accepted, verdict.cpu), (false, Some(one)));
    assert!(verdict.max_wcet_ns.unwrap().0 > 93_000 * MS, "{verdict:?}");
    assert!(verdict.min_deadline_ns.unwrap().0 < 6_000_000 * MS, "{verdict:?}");
}

#[test]
fn a_cpu_that_is_absent_and_a_file_that_needs_all_its_cpus_are_refused_with_the_way_out() {
    let heavy = |name| json!({"name": name, "period": "100ms", "wcet": "60ms"});
    let site = Site::new(json!({"cpus": [900, 901], "tasks": [heavy("a"), heavy("b")]}));
    site.spawn("1s").exits(3);
    site.assert_logged("under `cpus` in the task file");
    site.spawn_with(site.command("1s").arg("--cpu=0")).exits(1);
    site.assert_logged("--cpu has put the tasks of all the file's `cpus` on one core");
}

#[test]
fn with_one_cpu_named_on_the_command_line_all_run_there_and_nothing_speaks_of_cores() {
    let (site, cpu) = (split([900, 901]), rtsched_host::choose_cpu(None).unwrap());
    let _daemon = site.spawn_with(site.command("200s").arg(format!("--cpu={cpu}")));
    let status = site.connect().ask(json!({"op": "status"}));
    assert_eq!(
        (&status["cpu"], status.get("cores"), status["tasks"][1].get("cpu")),
        (&json!(cpu), None, None)
    );
    assert_eq!(site.connect().ask(json!({"op": "submit", "name": "note"})).get("cpu"), None);
}

#[test]
fn an_overrun_that_stops_one_core_stops_the_daemon() {
    let Some(cpus) = two_cores() else { return };
    let mut mad =
        probe::faulty("mad", "20ms", "1ms", &[], json!({"fault": "burn", "fault-time": 5 * MS}));
    mad["on-overrun"] = "stop".into();
    let site =
        Site::new(json!({"cpus": cpus, "tasks": [on(cpus[0], tick("tick")), on(cpus[1], mad)]}));
    site.spawn("200s").exits(1);
    site.assert_logged("\"mad\" passed its wcet");
    assert_eq!(site.account("mad").stops, [0]);
}
