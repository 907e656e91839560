//! The tests that assert timing. They run as root on PREEMPT_RT under `scripts/lab`, whose clock
//! counts instructions, and fail anywhere else. They assert what the product promises, and leave its
//! speed to `scripts/bench`.

#[path = "../harness/mod.rs"]
mod harness;

mod clients;
mod cores;
mod costs;
mod data;
mod demotion;
mod devices;
mod edge;
mod faults;
mod figures;
mod isolated;
mod isolation;
mod linux;
mod load;
mod random;
mod signals;
mod threads;
mod trial;
mod vendors;

use harness::{Site, extent};
use rtsched_protocol::Status;

/// Whether the daemon has a core to itself, and the clients another.
fn is_isolated() -> bool {
    harness::core() > 0
}

/// By the daemon's counters, nothing was missed, lost or late.
#[track_caller]
fn assert_promise_kept(site: &Site, status: &Status) {
    for task in &status.tasks {
        assert!(
            task.jobs > 0 && task.deadline_misses + task.skipped == 0,
            "{task:?}\n{}",
            site.log()
        );
    }
    assert_eq!((status.alarms.late, status.stalls), (0, 0), "{}", site.log());
}

#[test]
fn this_is_the_lab() {
    assert!(harness::in_lab(), "run these tests with scripts/lab");
    assert_eq!(std::fs::read_to_string("/sys/kernel/realtime").unwrap(), "1\n");
    assert_eq!(
        std::fs::read_to_string("/proc/sys/kernel/sched_rt_runtime_us").unwrap(),
        "950000\n"
    );
}
