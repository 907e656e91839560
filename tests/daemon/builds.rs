//! How a body was built: in C++, from a stale header, or anew while it is in use.

use std::fs;

use crate::harness::{Site, lacks};

const THROWER: &str = r#"
#include <rtsched.h>
#include <stdexcept>
#include <string>
namespace {
int32_t start(rtsched_start *start, void **) { return std::stod(start->param(start, "gain")) < 0; }
int32_t step(void *, const rtsched_step *step) {
    if (step->release_ns == 40000000 || step->payload_size) throw std::runtime_error("joint 3 has tripped");
    return 0;
}
void stop(void *, uint32_t) { throw 7; }
}
RTSCHED_BODY(start, step, stop);
"#;

#[test]
fn a_cpp_exception_fails_its_hook_and_no_other() {
    if lacks("a C++ compiler", "c++ --version") {
        return;
    }
    let drive = crate::harness::probe::body("libvendor.so");
    let site = Site::new(format!(
        "tasks: [{{name: drive, period: 10ms, wcet: 1ms, library: {drive:?}}}, \
                 {{name: arm, period: 20ms, wcet: 1ms, library: ./libarm.so, params: {{gain: 1}}}}]\n\
         alarms: [{{name: brake, wcet: 100ms, deadline: 50s, library: ./libarm.so, params: {{gain: 2}}}}]"
    ));
    site.build(
        "arm.cpp",
        THROWER,
        &["-Wall", "-Wextra", "-Wshadow", "-Werror", "-fvisibility=hidden"],
    );
    site.offline("--virtual-time --duration 200ms")
        .with(1, "the step of \"arm\" threw, and is not called again: joint 3 has tripped")
        .with(1, "30 jobs, of which 8 failed")
        .with(1, "the stop hook of \"arm\" threw: something")
        .with(1, "drive: stopped after 20 steps");

    let daemon = site.start();
    site.run_ctl("submit brake --data x --wait").with(1, "returned 101");
    site.run_ctl("submit brake --wait").with(0, "completed");
    daemon.signal(nix::sys::signal::SIGTERM);
    daemon.exits(1);
    site.assert_logged("the stop hook of \"brake\" did not run to its end");

    site.rewrite("gain: 1", "gain: high");
    site.offline("--virtual-time --duration 1s")
        .with(2, "its start hook threw: stod")
        .with(2, "drive: stopped");
}

const TYPED: &str = "
setpoints: [{name: cmd, fields: {speed: f64, turn: f64}}]
tasks: [{name: base, period: 10ms, wcet: 1ms, inputs: [cmd], output: {x: i32}, BODY}]";

/// It runs with the file that its types were written for, and with neither of two edits that keep their sizes.
#[track_caller]
fn assert_refuses_other_types(site: &Site) {
    let run = || site.offline("--virtual-time --duration 50ms");
    run().with(0, "5 jobs");
    site.rewrite("x: i32", "x: f32");
    run().with(2, "was built with another type for \"base\"");
    site.rewrite("speed: f64, turn: f64", "turn: f64, speed: f64");
    run()
        .with(2, "was built with another type for \"cmd\"")
        .with(2, "is now {turn: f64, speed: f64}");
}

fn typed(body: &str, language: &str, file: &str) -> Site {
    let site = Site::new(TYPED.replace("BODY", body));
    let mut types = crate::harness::program("rtsched-ctl");
    types.args(["types", "tasks.yaml", "--lang", language]).current_dir(site.path(""));
    fs::write(site.path(file), types.output().unwrap().stdout).unwrap();
    site
}

#[test]
fn a_library_that_was_built_with_a_stale_header_is_refused() {
    let source = "
#include <rtsched.h>
#include \"signals.h\"
static int32_t start(rtsched_start *it, void **state) { return it->output(it, sizeof(base_output)), 0; }
static int32_t step(void *state, const rtsched_step *it) { return 0; }
RTSCHED_BODY(start, step, NULL);";
    let site = typed("library: ./libbase.so", "c", "signals.h");
    site.build(
        "base.c",
        source,
        &["-fvisibility=hidden", "-fdata-sections", "-Wl,--gc-sections", "-s"],
    );
    assert_refuses_other_types(&site);
}

#[test]
fn so_is_a_python_task_with_a_stale_module() {
    let site = typed("command: [python3, base.py]", "python", "signals.py");
    fs::copy("sdk/python/rtsched.py", site.path("rtsched.py")).unwrap();
    let script = "import rtsched, signals
class Base(rtsched.Task):
    def __init__(self, start): start.output()
    def step(self, step): pass
rtsched.run(Base)";
    fs::write(site.path("base.py"), script).unwrap();
    assert_refuses_other_types(&site);
}

#[test]
fn a_copy_over_a_library_or_what_it_finds_beside_it_changes_nothing_in_a_running_daemon() {
    let site = Site::new("tasks: [{name: drive, period: 10ms, wcet: 1ms, library: ./libdrive.so}]");
    site.build("count.c", "static int calls = 1000; int count(void) { return ++calls; }", &[]);
    let source = "
#include <rtsched.h>
#include <stdio.h>
int count(void);
static int32_t step(void *state, const rtsched_step *it) { return count() < 1000; }
static void stop(void *state, uint32_t why) { fprintf(stderr, \"counted to %d\\n\", count()); }
RTSCHED_BODY(NULL, step, stop);";
    site.build("drive.c", source, &["-L.", "-lcount", "-Wl,-rpath,$ORIGIN"]);
    let daemon = site.start();
    ["libdrive.so", "libcount.so"]
        .iter()
        .for_each(|file| fs::write(site.path(file), "half").unwrap());
    let jobs = daemon.status().tasks[0].jobs;
    daemon.wait_until("more jobs", |status| status.tasks[0].jobs > jobs + 2);
    assert_eq!(daemon.stop().tasks[0].failures, 0);
    let counted =
        site.log().split_once("counted to ").unwrap().1.lines().next().unwrap().parse::<u64>();
    assert!(counted.unwrap() > 1_002 + jobs);
}
