//! Exact counts, which ordinary threads read without the lock.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::sync::{Arc, OnceLock};

use index_vec::IndexVec;
use rtsched_core::Instant;

use super::ids::{BodyId, CoreId, HandlerId, TaskId};
use super::layout::Layout;
use super::progress::Progress;
use super::timer::Timer;

/// A number that orders nothing.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, count: u64) -> u64 {
        self.0.fetch_add(count, Relaxed) + count
    }

    /// For one that a single thread at a time writes.
    pub fn raise_to(&self, value: u64) {
        self.set(self.get().max(value));
    }
}

/// The same for an instant. It is never until it is set.
#[derive(Debug)]
pub struct Stamp(Counter);

impl Default for Stamp {
    fn default() -> Self {
        Self(Counter(Instant::NEVER.0.into()))
    }
}

impl Stamp {
    pub fn get(&self) -> Instant {
        Instant(self.0.get())
    }

    pub fn set(&self, at: Instant) {
        self.0.set(at.0);
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    pub tasks: IndexVec<TaskId, TaskCounters>,
    pub progress: Progress,
    pub timer: Timer,
    pub alarms: IndexVec<HandlerId, AlarmCounters>,
    /// The latest alarm's id. It is all that the cores' counters share.
    last_id: Arc<Counter>,
    pub stalls: Counter,
    pub longest_stall: Counter,
    pub dropped_records: Counter,
    pub last_job_end: Counter,
    pub request_since: Stamp,
    pub bucket_full_at: Counter,
    /// Whether an alarm or a request is waiting for the time that a step leaves of its wcet.
    pub is_slack_awaited: AtomicBool,
    /// Set for good when nothing more will begin but reserved alarms, and then when not even those will.
    pub stopped: AtomicBool,
    pub closed: AtomicBool,
}

impl Counters {
    pub fn for_cores(layouts: &[Layout]) -> IndexVec<CoreId, Arc<Self>> {
        let last_id = Arc::default();
        let of_core = |layout: &Layout| Self {
            tasks: layout.tasks().map(|_| TaskCounters::default()).collect(),
            progress: Progress::new(layout),
            alarms: (0..=layout.alarms.len()).map(|_| AlarmCounters::default()).collect(),
            last_id: Arc::clone(&last_id),
            ..Self::default()
        };
        layouts.iter().map(of_core).map(Arc::new).collect()
    }

    pub(super) fn next_id(&self) -> u64 {
        self.last_id.add(1)
    }

    pub fn process(&self, body: BodyId) -> &ProcessCounters {
        match body {
            BodyId::Task(task) => &self.tasks[task].process,
            BodyId::Alarm(handler) => &self.alarms[handler].process,
        }
    }

    /// Whether `handler` needs a process, and has none.
    pub(super) fn is_down(&self, layout: &Layout, handler: HandlerId) -> bool {
        let body = BodyId::Alarm(handler);
        layout.code(body).has_process() && self.process(body).pid.load(Relaxed) == 0
    }

    pub fn has_stopped(&self) -> bool {
        self.stopped.load(Acquire)
    }

    pub fn has_closed(&self) -> bool {
        self.closed.load(Acquire)
    }
}

#[derive(Debug, Default)]
pub struct TaskCounters {
    pub jobs: Counter,
    pub missed_by_overrun: Counter,
    pub missed_otherwise: Counter,
    pub skipped: Counter,
    pub overruns: Counter,
    pub failures: Counter,
    /// Those of them that found no buffer free.
    pub undelivered: Counter,
    /// The first few different codes of those, each with its first job. One thread at a time writes.
    pub codes: [OnceLock<(i32, u64)>; 4],
    pub last_execution: Counter,
    pub max_execution: Counter,
    pub last_blocked: Counter,
    pub max_blocked: Counter,
    pub max_latency: Counter,
    pub page_faults: Counter,
    pub process: ProcessCounters,
}

#[derive(Debug, Default)]
pub struct AlarmCounters {
    pub accepted: Counter,
    pub rejected: Counter,
    pub completed: Counter,
    pub late: Counter,
    pub aborted: Counter,
    pub max_response: Counter,
    /// When its step began, while it is in one.
    pub began: Stamp,
    pub process: ProcessCounters,
    /// The rest are a reserved alarm's. Its guard writes when the last turn began, and then whose that is.
    pub(super) turn_of: AtomicU64,
    pub(super) turn_at: Stamp,
    /// Those of its `Turns`, by which other cores hold back what would be too soon.
    pub next_turn: Counter,
    pub in_order_from: Counter,
    pub device_faults: Counter,
    pub is_device_down: AtomicBool,
}

/// What is known of a `command` body's process.
#[derive(Debug, Default)]
pub struct ProcessCounters {
    /// 0 while there is none that is ready.
    pub pid: AtomicI32,
    pub crashes: Counter,
    /// How many steps it has been given. Its own thread writes it.
    pub steps: Counter,
    /// The page faults that it had taken when it was ready.
    pub early_page_faults: Counter,
    pub cut_off_at: Stamp,
    /// These are a library's too.
    pub shifts: Shifts,
}

/// What a body has asked of the time base. The thread that runs its step writes them.
#[derive(Debug, Default)]
pub struct Shifts {
    pub count: Counter,
    /// How many replaced one that was still pending, and how many were no smaller than the last.
    pub early: Counter,
    pub undiminished: Counter,
    pub last_size: Counter,
}
