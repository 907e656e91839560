//! A library in a process of its own, and what becomes of processes when the daemon dies.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::daemon::bodies::is_gone;
use crate::daemon::commands::python_site;
use crate::harness::probe::{self, probed, probed_isolated};
use crate::harness::{MS, Site, eventually, lacks, task};

/// It counts its steps in its output, and in its third does what `how` says. Its stop hook leaves a file.
const UNRULY: &str = r#"
#include <fcntl.h>
#include <pthread.h>
#include <rtsched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
static char *how;
static int steps, line;
static int32_t start(rtsched_start *start, void **state) {
    how = strdup(start->param(start, "how"));
    start->output(start, sizeof(int64_t));
    if (!strcmp(how, "close")) start->trigger(start, line = open("line", O_RDONLY | O_NONBLOCK));
    return *state = NULL, 0;
}
__attribute__((noinline)) static void bend_the_knee(volatile int *angle) { getppid(); *angle = 1; }
__attribute__((noinline)) static int descend(int depth) { volatile char frame[999] = {0}; return depth < 0 ? 0 : descend(depth + 1) + frame[depth % 999]; }
static void *stumble(void *angle) { return bend_the_knee(angle), strdup(how); }
static int32_t step(void *state, const rtsched_step *step) {
    pthread_t thread;
    if (line) line = close(line);
    ++*(int64_t *)step->output;
    if (++steps != 3) return 0;
    if (!strcmp(how, "pointer")) bend_the_knee(state);
    if (!strcmp(how, "thread")) pthread_create(&thread, NULL, stumble, state);
    if (!strcmp(how, "stack")) return descend(0);
    if (!strcmp(how, "abort")) abort();
    if (!strcmp(how, "exit")) exit(0);
    if (!strcmp(how, "_exit")) _exit(7);
    if (!strcmp(how, "fork")) return fork() < 0;
    if (!strcmp(how, "underrun")) memset((void *)((uintptr_t)step->output & ~(uintptr_t)4095), 0xa5, 4096);
    while (!strncmp(how, "hang", 4)) pause();
    return 0;
}
static void stop(void *state, uint32_t why) {
    (void)state;
    printf("braking\n");
    if (!strcmp(how, "quit")) exit(0);
    if (!strcmp(how, "slow") && sleep(1)) return;
    while (!strcmp(how, "hang twice")) pause();
    FILE *file = fopen("stopped", "a");
    fprintf(file, "%u\n", why);
    fclose(file);
}
RTSCHED_BODY(start, step, stop);
"#;

fn entry(name: &str, inputs: &[&str]) -> Value {
    json!({"name": name, "period": "20ms", "wcet": "2ms", "inputs": inputs})
}

fn unruly(how: &str) -> Site {
    let mut arm = entry("arm", &[]);
    (arm["library"], arm["isolate"], arm["params"]) =
        ("./libarm.so".into(), true.into(), json!({"how": how}));
    let site =
        Site::new(json!({"tasks": [arm, probed(entry("bus", &["arm"]), json!({"burn": 0}))]}));
    site.build("arm.c", UNRULY, &["-g", "-O1"]);
    site
}

fn child_named(parent: Pid, name: &str) -> Pid {
    let is_it = |process: &fs::DirEntry| {
        let status = fs::read_to_string(process.path().join("status")).unwrap_or_default();
        status.starts_with(&format!("Name:\t{name}\n"))
            && status.contains(&format!("PPid:\t{parent}\n"))
    };
    let child = fs::read_dir("/proc").unwrap().flatten().find(is_it).unwrap();
    Pid::from_raw(child.file_name().to_str().unwrap().parse().unwrap())
}

fn stops(site: &Site) -> String {
    fs::read_to_string(site.path("stopped")).unwrap_or_default()
}

#[test]
fn data_of_any_size_passes_between_isolated_libraries_and_others() {
    let sizes = [0, 8, 2_048, 2_056, 1 << 20];
    for keeps_output in [true, false] {
        let link = |(index, size): (usize, u64)| {
            let before = Vec::from_iter((0..index).map(|it| format!("t{it}")));
            let mut task = entry(&format!("t{index}"), &[]);
            (task["inputs"], task["delayed-inputs"]) = (before.into(), json!(["last"]));
            task["keep-output"] = keeps_output.into();
            probed_isolated(task, json!({"burn": 0, "size": size}))
        };
        let mut tasks = Vec::from_iter(sizes.into_iter().enumerate().map(link));
        tasks.push(probed(entry("last", &["t0", "t1", "t2", "t3", "t4"]), json!({"burn": 0})));
        let site = Site::new(json!({"tasks": tasks}));
        let daemon = site.start();
        daemon.wait_until("jobs", |status| status.tasks.iter().all(|task| task.jobs > 10));
        assert!(daemon.stop().tasks.iter().all(|task| task.crashes + task.failures == 0));
        assert!(site.assert_data_flow().0 > 100);
    }
}

#[test]
fn a_crash_ends_only_its_own_process_and_the_log_says_where_it_was() {
    for (how, words) in [
        ("pointer", ["error: SIGSEGV in job ", ": bend_the_knee", "was killed by SIGSEGV"]),
        ("thread", ["error: SIGSEGV ", ": stumble", "was killed by SIGSEGV"]),
        ("stack", ["error: SIGSEGV in job ", ": descend", "was killed by SIGSEGV"]),
        ("abort", ["error: SIGABRT in job ", "arm.c:", "was killed by SIGABRT"]),
        ("exit", ["error: a call of exit in job ", "arm.c:", "exited with status 0"]),
        ("_exit", ["\"arm\" exited with status 7"; 3]),
        ("underrun", ["error: job ", "wrote over its shared memory", "exited with status 2"]),
    ] {
        let site = unruly(how);
        let daemon = site.start();
        daemon.wait_until("two lives", |status| task(status, "arm").crashes >= 2);
        daemon.stop();
        words.into_iter().for_each(|words| site.assert_logged(words));
        assert!(how == "underrun" || stops(&site).len() <= "0\n".len(), "no hook follows a crash");
        // Each life goes on from what the last one delivered.
        let read = site.account("bus").steps.into_iter().map(|step| step.inputs[0]);
        let counts = Vec::from_iter(read.filter(|it| it.job >= 0).map(|it| it.value));
        let goes_on = counts.is_sorted() && (Some(&2)..Some(&1_000)).contains(&counts.last());
        assert!(goes_on, "{how}: {counts:?}");
    }
}

#[test]
fn a_child_that_a_step_forks_answers_no_step_and_runs_no_hook() {
    let site = unruly("fork");
    let daemon = site.start();
    daemon.wait_until("jobs", |status| task(status, "arm").jobs > 10);
    assert_eq!(task(&daemon.stop(), "arm").crashes, 0);
    assert_eq!(stops(&site), "0\n");
    assert!(!site.log().contains("called fork"));
}

#[test]
fn one_that_is_stuck_at_the_stop_is_abandoned() {
    let site = unruly("hang");
    let daemon = site.start();
    daemon.wait_until("the hang", |status| task(status, "bus").jobs > 10);
    daemon.stop();
    assert_eq!(stops(&site), "1\n");
}

#[test]
fn a_stop_that_comes_while_a_hung_one_is_being_killed_counts_that_and_is_cut_short() {
    let site = unruly("hang twice");
    let mut file: Value =
        serde_json::from_slice(&fs::read(site.path("tasks.yaml")).unwrap()).unwrap();
    file["tasks"][0]["stop-timeout"] = "1s".into();
    fs::write(site.path("tasks.yaml"), file.to_string()).unwrap();
    let daemon = site.start();
    site.await_logged("braking");
    daemon.signal(Signal::SIGTERM);
    daemon.exits(1);
    site.assert_logged("did not end before its process was killed");
    assert_eq!(task(&site.report(), "arm").crashes, 1);
}

#[test]
fn a_stop_hook_that_calls_exit_is_cut_short() {
    unruly("quit").offline("--virtual-time --duration 1ms").with(1, "was cut short");
}

#[test]
fn a_trigger_that_its_library_closes_is_down() {
    let site = unruly("none");
    let stop = json!({"name": "stop", "wcet": "2ms", "min-interval": "10ms", "library": "./libarm.so", "isolate": true, "params": {"how": "close"}});
    site.rewrite("\"tasks\"", &format!("\"alarms\":[{stop}],\"tasks\""));
    let mut line = site.device("line");
    let daemon = site.start();
    line.fire();
    site.await_logged("the device of \"stop\" is down");
    daemon.stop();
}

#[test]
fn a_start_that_fails_says_why_as_it_does_in_the_daemon() {
    let site =
        Site::new(json!({"tasks": [probed_isolated(entry("imu", &[]), json!({"start": "fail"}))]}));
    site.offline("--virtual-time --duration 1s").with(2, "\"imu\" failed to start: no such sensor");
    site.rewrite("libprobe.so", "libabsent.so");
    site.offline("--virtual-time --duration 1s")
        .with(2, "cannot load its library")
        .with(2, "relative to the task file");
}

#[test]
fn a_run_with_crashes_replays() {
    let site = unruly("abort");
    site.offline("--virtual-time --duration 400ms --record run.mcap")
        .with(1, "the process of \"arm\" died in job 2");
    site.offline("--replay run.mcap --only arm").with(0, "died in job 2, and does again");
}

#[test]
fn an_isolated_alarm_has_its_trigger_and_its_payload_in_every_life_and_can_raise_another() {
    let stop = json!({"name": "stop", "wcet": "2ms", "min-interval": "10ms"});
    let params = json!({"burn": 0, "device": "line", "raise": "bell"});
    let mut bell = probe::alarm("bell", "1ms", json!({"burn": 0}));
    bell["deadline"] = "9s".into();
    let tasks = [probed(entry("tick", &[]), json!({"burn": 0}))];
    let site = Site::new(json!({"tasks": tasks, "alarms": [probed_isolated(stop, params), bell]}));
    let mut line = site.device("line");
    let daemon = site.start();
    for life in 1..=3 {
        line.fire();
        eventually("its step", || (site.account("stop").sent.len() == life).then_some(()));
        eventually("its raise", || (site.account("bell").steps.len() >= life).then_some(()));
        kill(child_named(daemon.process.pid(), "stop"), Signal::SIGKILL).unwrap();
        eventually("a restart", || {
            (site.log().matches("running again").count() == life).then_some(())
        });
    }
    let request = json!({"name": "stop", "data": "42", "deadline_ns": 9_000 * MS, "wait": true});
    assert_eq!(site.connect().submit(request).code, Some(42));
    daemon.stop();
}

#[test]
fn each_process_runs_its_stop_hook_when_the_daemon_is_killed_or_crashes() {
    let [killed, crashed] = [Signal::SIGKILL, Signal::SIGABRT];
    for (how, signal, why) in
        [("slow", killed, "0\n"), ("hang", killed, "1\n"), ("none", crashed, "0\n")]
    {
        let site = unruly(how);
        let daemon = site.start();
        let status = daemon.wait_until("jobs", |status| task(status, "bus").jobs > 5);
        daemon.signal(signal);
        site.await_logged("the daemon has died; \"arm\" has ended too");
        site.await_logged("arm: braking");
        assert_eq!(stops(&site), why);
        eventually("it to go", || is_gone(task(&status, "arm").pid.unwrap()).then_some(()));
    }
}

#[test]
fn so_does_a_python_command_even_in_a_step_that_hangs() {
    for step in ["pass", "time.sleep(1000)"] {
        let methods = format!(
            "  def __init__(self, start): pass\n  def step(self, step): print('stepping'); {step}\n  \
             def stop(self): print('braking'); open('stopped', 'w').write('done')"
        );
        let site = python_site(&methods, json!({}));
        let daemon = site.start();
        site.await_logged("stepping");
        daemon.signal(Signal::SIGKILL);
        site.await_logged("the daemon has died; \"node\" has ended too");
        assert_eq!(stops(&site), "done");
    }
}

#[test]
fn a_debugger_can_hold_one_for_longer_than_its_stop_timeout() {
    if lacks(
        "gdb, with the right to attach",
        "sleep 60 >&- 2>&- & gdb -nx -batch -p $! | grep detached; found=$?; kill $!; exit $found",
    ) {
        return;
    }
    let site = unruly("none");
    site.rewrite("\"isolate\"", "\"stop-timeout\":\"1s\",\"isolate\"");
    let daemon = site.start();
    let pid = task(&daemon.status(), "arm").pid.unwrap().to_string();
    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch", "-iex", "set debuginfod enabled off", "-p", &pid]);
    let commands =
        ["break arm.c:step", "continue", "print steps > 0", "shell sleep 2", "delete", "detach"];
    let said = gdb.args(commands.into_iter().flat_map(|it| ["-ex", it])).output().unwrap();
    assert!(String::from_utf8_lossy(&said.stdout).contains("$1 = 1"), "{said:?}");
    let jobs = task(&daemon.status(), "arm").jobs;
    daemon.wait_until("more jobs", |status| task(status, "arm").jobs > jobs + 2);
    assert_eq!(task(&daemon.stop(), "arm").crashes, 0);
}

#[test]
fn cmake_builds_a_body() {
    if lacks("CMake", "cmake --version") {
        return;
    }
    let site = unruly("none");
    fs::remove_file(site.path("libarm.so")).unwrap();
    let lists = "cmake_minimum_required(VERSION 3.18)\nproject(arm C)\nfind_package(rtsched REQUIRED)\n\
                 rtsched_add_body(arm arm.c)\n";
    fs::write(site.path("CMakeLists.txt"), lists).unwrap();
    let found = format!("-Drtsched_DIR={}", std::path::absolute("sdk/cmake").unwrap().display());
    for arguments in [[".", &found], ["--build", "."]] {
        let said =
            Command::new("cmake").args(arguments).current_dir(site.path("")).output().unwrap();
        assert!(said.status.success(), "{said:?}");
    }
    site.offline("--virtual-time --duration 100ms").with(0, "10 jobs");
}
