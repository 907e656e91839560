//! The promise holds for a set whose latency tolerance covers the machine, so the lab tests no other.

use std::path::Path;

use rtsched_core::partition::Partition;
use rtsched_core::{Nanos, Plan};
use rtsched_trial::CYCLICTEST;

use super::{is_soak, probe};

/// The longest that the lab keeps the core from a job: an interrupt, the other CPUs' turns and cyclictest.
/// A soak asks for none, and so goes to the very edge.
pub fn needed() -> Nanos {
    if is_soak() { Nanos::ZERO } else { Nanos(probe::interrupt_room()) + CYCLICTEST }
}

/// Whether it fits, and has the tolerance that is [`needed`], or all that a measured margin allows.
pub fn covers_the_lab(plan: &Plan) -> bool {
    plan.verdict().is_ok() && plan.latency_tolerance() >= needed().min(plan.machine().margin / 2)
}

/// A `file` that the daemon will refuse passes too.
#[track_caller]
pub fn assert_covers_the_lab(file: &Path) {
    let set = rtsched_host::read_task_file(file).ok();
    let cores = set.and_then(|set| Partition::new(&set).ok()).map_or(Vec::new(), |it| it.cores);
    for plan in cores.iter().map(|core| &core.plan).filter(|plan| plan.verdict().is_ok()) {
        let borne = plan.latency_tolerance();
        assert!(covers_the_lab(plan), "this set bears {borne}, and the lab needs {}", needed());
    }
}
