//! What reaches the log: what bodies print, and what the daemon can see to be wrong.

use serde_json::json;

use super::commands::python_site;
use crate::harness::{Site, mixer, probe};

#[test]
fn what_a_body_prints_before_it_aborts_is_in_the_log_whatever_its_kind() {
    let params =
        json!({"start": ["print has old firmware"], "step": ["print gives up", "abort"], "job": 1});
    let site = Site::new(json!({"tasks": [probe::vendor("drive", params, json!({}))]}));
    let words = site.offline("--virtual-time --duration 1s").words;
    assert!(words.contains("drive: has old firmware\ndrive: gives up\n"), "{words}");

    let methods = "
  def __init__(self, start): pass
  def step(self, step):
    import ctypes
    ctypes.CDLL(None).printf(b'encoder lost\\n')
    ctypes.CDLL(None).abort()";
    python_site(methods, json!({}))
        .offline("--virtual-time --duration 10ms")
        .with(1, "node: encoder lost");
}

#[test]
fn each_code_of_a_failed_step_and_each_field_that_is_not_finite_is_named_once() {
    let source = "
#include <math.h>
#include <rtsched.h>
static int32_t start(rtsched_start *it, void **state) { return it->output(it, 4 * sizeof(float)), 0; }
static int32_t step(void *state, const rtsched_step *it) {
    static int count;
    float *output = it->output;
    output[2] = NAN, output[3] = -INFINITY;
    return (int32_t[]){0, 42, -7}[count++ % 3];
}
RTSCHED_BODY(start, step, NULL);";
    let site = Site::new(
        "tasks: [{name: solver, period: 10ms, wcet: 1ms, library: ./libsolver.so, output: {torque: [f32; 3], cost: f32}}]",
    );
    site.build("solver.c", source, &[]);
    let daemon = site.start();
    daemon.wait_until("many failures", |status| status.tasks[0].failures > 20);
    daemon.stop();
    for words in
        ["with code 42", "with code -7", "delivered torque[2] as NaN", "delivered cost as -inf"]
    {
        let log = site.log();
        let lines = Vec::from_iter(log.lines().filter(|line| line.contains(words)));
        assert!(matches!(lines[..], [line] if line.contains("\"solver\" job")), "{words}: {log}");
    }
}

#[test]
fn a_parameter_that_the_start_hook_has_not_read_is_named_with_the_one_that_it_wanted() {
    let site =
        mixer::site(&json!({"tasks": [mixer::task("left", "10ms", &[], json!({"fail-evry": 2}))]}));
    let run = || site.offline("--virtual-time --duration 10ms");
    run().with(
        0,
        "of \"left\" has not read \"fail-evry\" under `params`; did you mean \"fail-every\"",
    );
    site.rewrite("fail-evry", "fail-every");
    assert!(!run().words.contains("has not read"));

    let methods = "
  def __init__(self, start):
    self.later, self.all = start.params['later'], dict(**start.params['all'])
    start.params['gains'].get('max_current')
  def step(self, step): pass";
    let params =
        json!({"later": {"a": 1}, "all": {"b": 2}, "gains": {"max_curent": 2}, "spare": 3});
    python_site(methods, json!({"params": params})).offline("--virtual-time --duration 10ms").with(
        0,
        "has not read \"gains.max_curent\", \"spare\" under `params`; did you mean \"gains.max_current\"",
    );
}

#[test]
fn a_time_of_day_that_is_set_during_a_run_is_an_event_in_its_recording() {
    let source = "
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t id, struct timespec *time) {
    int result = (int)syscall(SYS_clock_gettime, id, time);
    if (id == CLOCK_REALTIME && access(\"synced\", F_OK)) time->tv_sec -= 1000000000;
    return result;
}";
    let site = Site::new(super::LIGHT);
    site.build("clock.c", source, &[]);
    let mut command = site.command("200s");
    let daemon = site.spawn_with(
        command.args(["--record", "run.mcap"]).env("LD_PRELOAD", site.path("libclock.so")),
    );
    daemon.status();
    std::fs::write(site.path("synced"), "").unwrap();
    site.await_logged("the time of day was set forward");
    daemon.stop();
    let recorded =
        String::from_utf8_lossy(&std::fs::read(site.path("run.mcap")).unwrap()).into_owned();
    let [_, after] = Vec::from_iter(recorded.split("\"time_of_day_ns\":")).try_into().unwrap();
    let age =
        std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(after[..10].parse().unwrap());
    assert!(age < 600, "{age} s");
}
