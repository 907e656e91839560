//! Exact counts, which ordinary threads read without the lock.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

use index_vec::IndexVec;
use rtsched_core::Instant;

use super::ids::{BodyId, HandlerId, TaskId, ThreadId};
use super::layout::Layout;
use super::progress::Progress;

/// A number that one thread at a time writes: the holder of the executive's lock, or a monitor.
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

    pub fn lower_to(&self, value: u64) {
        self.set(self.get().min(value));
    }

    pub fn raise_to(&self, value: u64) {
        self.set(self.get().max(value));
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    pub tasks: IndexVec<TaskId, TaskCounters>,
    pub progress: Progress,
    handlers: IndexVec<HandlerId, ProcessCounters>,
    pub accepted: Counter,
    pub rejected: Counter,
    pub completed: Counter,
    pub late: Counter,
    pub aborted: Counter,
    pub stalls: Counter,
    pub longest_stall: Counter,
    pub dropped_records: Counter,
    /// The instant at which a job last ended.
    pub last_job_end: Counter,
    /// The instant after which a decider below the tasks should not take the lock: a job may need it.
    pub last_call: Counter,
    pub decides_on_top: AtomicBool,
    /// When requests will again have their whole burst of real-time priority.
    pub requests_refilled_at: Counter,
    /// When the supervisor will next wake, and the latest that it may put its round off to.
    pub next_round: Counter,
    pub latest_round: Counter,
    /// How often it has woken and done without a round.
    pub glances: Counter,
    pub last_glance: Counter,
    /// Set for good when no more jobs or alarms will begin.
    pub stopped: AtomicBool,
}

impl Counters {
    pub fn new(layout: &Layout) -> Self {
        Self {
            tasks: layout.tasks().map(|_| TaskCounters::default()).collect(),
            progress: Progress::new(layout),
            handlers: layout.alarms.iter().map(|_| ProcessCounters::default()).collect(),
            ..Self::default()
        }
    }

    pub fn process(&self, body: BodyId) -> &ProcessCounters {
        match body {
            BodyId::Task(task) => &self.tasks[task].process,
            BodyId::Alarm(handler) => &self.handlers[handler],
        }
    }

    /// Whether a decider, or a `thread` that was cut off, should take the lock `now` or try again in a moment.
    pub fn is_quiet(&self, thread: ThreadId, now: Instant) -> bool {
        let is_on_top = thread == ThreadId::DECIDER && self.decides_on_top.load(Relaxed);
        is_on_top || now.0 < self.last_call.get() || self.has_stopped()
    }

    pub fn has_stopped(&self) -> bool {
        self.stopped.load(Acquire)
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
    /// The thread that runs its step writes it.
    pub failures: Counter,
    /// Those of them that found no buffer free.
    pub undelivered: Counter,
    pub last_execution: Counter,
    pub max_execution: Counter,
    pub last_blocked: Counter,
    pub max_blocked: Counter,
    pub max_latency: Counter,
    /// Its own thread writes it.
    pub page_faults: Counter,
    pub process: ProcessCounters,
}

/// What is known of a `command` body's process.
#[derive(Debug, Default)]
pub struct ProcessCounters {
    /// 0 while there is none that is ready.
    pub pid: AtomicI32,
    pub crashes: Counter,
    /// How many steps it has answered. Its own thread writes it.
    pub steps: Counter,
    /// The page faults that it had taken when it was ready.
    pub early_page_faults: Counter,
}
