//! What the daemon would ask of the machine.

use rtsched_core::model::{Body, IdleLatency};
use rtsched_core::partition::Partition;
use rtsched_core::{Machine, TaskSet};

use super::tolerance::Tolerance;

/// The highest priority that the daemon uses.
pub(super) const TOP_PRIORITY: u8 = 90;

/// For one core.
pub(super) struct Needs {
    /// The core, if the task file names one.
    pub cpu: Option<usize>,
    pub machine: Machine,
    pub idle_latency: IdleLatency,
    pub tolerance: Tolerance,
    /// An estimate of the bytes that it would lock.
    pub memory: u64,
}

impl Needs {
    /// One for each core of `set`.
    pub fn of_cores(set: &TaskSet) -> Vec<Self> {
        let cores = set.cpus.len().max(1);
        let tasks = set.tasks.iter().map(|task| (&task.body, &task.needs));
        let bodies = tasks.chain(set.alarms.iter().map(|alarm| (&alarm.body, &alarm.needs)));
        let libraries = bodies.filter(|(body, _)| matches!(body, Body::Library(_)));
        let of_libraries: u64 =
            libraries.map(|(_, needs)| 2_048 + needs.stack() as u64 / 1_024).sum();
        let threads = set.tasks.len().min(cores * usize::from(TOP_PRIORITY));
        // Rounded up from the daemon's VmLck. What a library allocates comes on top.
        let own = 13_312 + 4_096 * cores + 16 * set.tasks.len() + 160 * threads;
        let memory = (own as u64 + of_libraries) * 1_024;
        let TaskSet { cpu, machine, idle_latency, .. } = *set;
        let partition = Partition::new(set).ok();
        let needs = |core: usize| {
            let tolerance =
                Tolerance::of(machine, partition.as_ref().map(|it| &*it.cores[core].plan));
            Self {
                cpu: set.cpus.get(core).copied().or(cpu),
                machine,
                idle_latency,
                tolerance,
                memory,
            }
        };
        (0..cores).map(needs).collect()
    }
}
