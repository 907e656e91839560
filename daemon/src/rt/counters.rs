//! Exact counts, which ordinary threads read without the lock.

use std::sync::atomic::{AtomicI32, AtomicU64, Ordering::Relaxed};

/// A number that one thread at a time writes: the holder of the executive's lock, or a keeper.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, count: u64) {
        self.set(self.get() + count);
    }

    pub fn raise_to(&self, value: u64) {
        self.set(self.get().max(value));
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    /// By rank.
    pub tasks: Vec<TaskCounters>,
    /// By body: the tasks by rank, then the named alarms.
    pub processes: Vec<ProcessCounters>,
    pub accepted: Counter,
    pub rejected: Counter,
    pub completed: Counter,
    pub late: Counter,
    pub aborted: Counter,
    pub stalls: Counter,
    pub longest_stall: Counter,
    pub dropped_records: Counter,
}

impl Counters {
    pub fn new(tasks: usize, alarms: usize) -> Self {
        Self {
            tasks: (0..tasks).map(|_| TaskCounters::default()).collect(),
            processes: (0..tasks + alarms).map(|_| ProcessCounters::default()).collect(),
            ..Self::default()
        }
    }
}

#[derive(Debug, Default)]
pub struct TaskCounters {
    pub jobs: Counter,
    pub missed_by_overrun: Counter,
    pub missed_by_producer: Counter,
    pub missed_by_wakeup: Counter,
    pub skipped: Counter,
    pub overruns: Counter,
    pub failures: Counter,
    pub last_execution: Counter,
    pub max_execution: Counter,
    pub max_latency: Counter,
}

/// What is known of a `command` body's process.
#[derive(Debug, Default)]
pub struct ProcessCounters {
    /// 0 while there is none that is ready.
    pub pid: AtomicI32,
    pub crashes: Counter,
}
