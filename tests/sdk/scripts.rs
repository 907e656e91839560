//! The tests that are written in Python, each in a file beside this one.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use crate::sdk::{bodies, succeeds};

/// The Python that has ROS 2 and `mcap-ros2-support`.
const ROS_PYTHON: &str = "RTSCHED_ROS_PYTHON";

fn run(python: &mut Command, module: &str, bodies: &Path) {
    let programs = Path::new(env!("CARGO_BIN_EXE_rtschedd")).parent().unwrap();
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    python.args(["-B", "-m", "unittest", module]).env("PYTHONPATH", "tests/sdk:sdk/python:ros");
    succeeds(python.env("PATH", path).env("BODIES", bodies));
}

fn ros_python() -> Option<String> {
    let python = std::env::var(ROS_PYTHON).ok();
    if python.is_none() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI must set {ROS_PYTHON}");
        // The test harness would hide `eprintln!`.
        let _ = writeln!(
            std::io::stderr(),
            "skipped: {ROS_PYTHON} is not set; see docs/development.md"
        );
    }
    python
}

#[test]
fn the_python_client_steers_a_python_task_by_the_names_of_its_fields() {
    let Some(bodies) = bodies() else { return };
    run(&mut Command::new("python3"), "client_test", bodies);
}

#[test]
fn at_random_no_step_reads_as_fresh_what_nobody_meant() {
    let Some(bodies) = bodies() else { return };
    run(&mut Command::new("python3"), "freshness_test", bodies);
}

#[test]
fn another_mcap_reader_reads_every_field() {
    let (Some(bodies), Some(python)) = (bodies(), ros_python()) else { return };
    run(&mut Command::new(python), "mcap_test", bodies);
}

#[test]
fn a_ros_2_node_drives_the_rover() {
    run_with_ros("ros_test");
}

#[test]
fn a_ros_2_message_moves_nothing_but_what_it_means_now() {
    run_with_ros("ros_routes_test");
}

/// The nodes have no network, and shared memory of their own.
fn run_with_ros(module: &str) {
    let (Some(bodies), Some(python)) = (bodies(), ros_python()) else { return };
    let mut alone = Command::new("unshare");
    alone
        .args((!nix::unistd::geteuid().is_root()).then_some("--map-root-user"))
        .args(["--net", "--mount", "sh", "-c"]);
    alone.args(["mount -t tmpfs tmpfs /dev/shm && exec \"$@\"", "sh", &python]);
    run(alone.env("FASTDDS_BUILTIN_TRANSPORTS", "SHM"), module, bodies);
}
