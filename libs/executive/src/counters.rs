//! Exact counts, which ordinary threads read without the lock.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

use index_vec::{IndexSlice, IndexVec};
use rtsched_core::{Instant, Nanos};

use super::ids::{BodyId, CoreId, HandlerId, ReservedId, TaskId, ThreadId};
use super::layout::Layout;
use super::progress::Progress;

/// How soon a thread looks again for a [quiet](Counters::is_quiet) moment, and how often before it takes any.
pub const RETRY: Nanos = Nanos::micros(150);
pub const MOST_RETRIES: u32 = 1_000;

/// A number that one thread at a time writes: the holder of the executive's lock, or a monitor.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn add(&self, count: u64) {
        self.set(self.get() + count);
    }

    /// For one that several threads write at once. Returns the sum.
    pub fn add_shared(&self, count: u64) -> u64 {
        self.0.fetch_add(count, Relaxed) + count
    }

    #[inline]
    pub fn lower_to(&self, value: u64) {
        self.set(self.get().min(value));
    }

    #[inline]
    pub fn raise_to(&self, value: u64) {
        self.set(self.get().max(value));
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    pub tasks: IndexVec<TaskId, TaskCounters>,
    pub progress: Progress,
    handlers: IndexVec<HandlerId, ProcessCounters>,
    pub reserved: IndexVec<ReservedId, TurnCounters>,
    /// The latest alarm's id. It is all that the cores' counters share.
    last_id: Arc<Counter>,
    /// Whoever raises a reserved alarm writes these two as well, and so do steps on other cores.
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
    /// The same for the decider while it is on top, and otherwise 0.
    pub last_call_on_top: Counter,
    /// When requests will again have their whole burst of real-time priority.
    pub requests_refilled_at: Counter,
    /// When the supervisor will next wake, and the latest that it may put its round off to.
    pub next_round: Counter,
    pub latest_round: Counter,
    /// How often it or a guard has woken and done without the lock.
    pub glances: Counter,
    pub last_glance: Counter,
    /// The last stretch in which the supervisor or a guard kept the other guards from the core.
    top_from: Counter,
    top_until: Counter,
    /// Set for good when nothing more will begin but reserved alarms, and then when not even those will.
    pub stopped: AtomicBool,
    pub closed: AtomicBool,
}

impl Counters {
    pub fn new(layout: &Layout) -> Self {
        Self {
            tasks: layout.tasks().map(|_| TaskCounters::default()).collect(),
            progress: Progress::new(layout),
            handlers: (0..=layout.synthetic().index())
                .map(|_| ProcessCounters::default())
                .collect(),
            reserved: layout.reserved().map(|_| TurnCounters::default()).collect(),
            ..Self::default()
        }
    }

    /// Those of several cores, whose alarms are numbered together.
    pub fn for_cores(layouts: &IndexSlice<CoreId, [Layout]>) -> IndexVec<CoreId, Arc<Self>> {
        let last_id = Arc::default();
        let of_core = |layout| Self { last_id: Arc::clone(&last_id), ..Self::new(layout) };
        layouts.iter().map(of_core).map(Arc::new).collect()
    }

    /// Counts an alarm that is accepted, and returns its id.
    pub(super) fn accept(&self) -> u64 {
        self.accepted.add_shared(1);
        self.last_id.add_shared(1)
    }

    /// Counts one that is rejected, and may be `reserved`.
    pub fn reject(&self, reserved: Option<ReservedId>) {
        self.rejected.add_shared(1);
        reserved.into_iter().for_each(|id| _ = self.reserved[id].rejected.add_shared(1));
    }

    #[inline]
    pub(super) fn note_glances(&self, count: u64, now: Instant, switch: Nanos) {
        self.last_glance.set(now.0);
        self.glances.add(count);
        self.note_top(now..now, switch);
    }

    /// Says that the supervisor or a guard has had the core for this `span`, and a `switch` either side.
    #[inline]
    pub fn note_top(&self, span: Range<Instant>, switch: Nanos) {
        self.top_from.set(self.held_up_since(span.start - switch).0);
        self.top_until.set((span.end + switch * 2).0);
    }

    /// Since when a guard that has got the core `now` may have been waiting for it.
    #[inline]
    pub(super) fn held_up_since(&self, now: Instant) -> Instant {
        if now.0 <= self.top_until.get() { now.min(Instant(self.top_from.get())) } else { now }
    }

    #[inline]
    pub fn process(&self, body: BodyId) -> &ProcessCounters {
        match body {
            BodyId::Task(task) => &self.tasks[task].process,
            BodyId::Alarm(handler) => &self.handlers[handler],
        }
    }

    /// Whether a decider, or a `thread` that was cut off, should take the lock `now` or try again in a moment.
    #[inline]
    pub fn is_quiet(&self, thread: ThreadId, now: Instant) -> bool {
        let is_on_top = thread == ThreadId::DECIDER && now.0 < self.last_call_on_top.get();
        is_on_top || now.0 < self.last_call.get() || self.has_stopped()
    }

    #[inline]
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
    pub missed_by_producer: Counter,
    pub missed_by_wakeup: Counter,
    pub skipped: Counter,
    pub overruns: Counter,
    /// The thread that runs its step writes it.
    pub failures: Counter,
    /// Those of them that found no buffer free.
    pub undelivered: Counter,
    pub codes: Codes,
    pub last_execution: Counter,
    pub max_execution: Counter,
    pub last_blocked: Counter,
    pub max_blocked: Counter,
    pub max_latency: Counter,
    /// Its own thread writes it.
    pub page_faults: Counter,
    pub process: ProcessCounters,
}

/// The first few different codes with which a task's steps have failed, each with its first job.
#[derive(Debug, Default)]
pub struct Codes([(AtomicI32, Counter); 4]);

impl Codes {
    /// A `code` of 0 changes nothing.
    pub fn note(&self, code: i32, job: u64) {
        let is_its_place =
            |(known, _): &&(AtomicI32, Counter)| [0, code].contains(&known.load(Acquire));
        if let Some((known, first)) =
            self.0.iter().find(is_its_place).filter(|it| it.0.load(Acquire) == 0)
        {
            first.set(job);
            known.store(code, Release);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (i32, u64)> {
        self.0
            .iter()
            .map(|(code, job)| (code.load(Acquire), job.get()))
            .take_while(|&(code, _)| code != 0)
    }
}

/// A reserved alarm's.
#[derive(Debug, Default)]
pub struct TurnCounters {
    /// The alarm whose turn began last, and when. Its guard writes the id last.
    pub(super) turn_of: AtomicU64,
    pub(super) turn_at: Counter,
    pub accepted: Counter,
    pub rejected: Counter,
    pub late: Counter,
    pub aborted: Counter,
    pub max_response: Counter,
    pub device_faults: Counter,
    pub is_device_down: AtomicBool,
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
    /// The instant since which its step has been cut off, or else 0.
    pub cut_off_at: Counter,
    /// These are a library's too.
    pub shifts: Shifts,
}

/// What a body has asked of the time base. The thread that runs its step writes them.
#[derive(Debug, Default)]
pub struct Shifts {
    pub count: Counter,
    /// How many took the place of one that had not been carried out, and how many were no smaller than the last.
    pub early: Counter,
    pub undiminished: Counter,
    pub last_size: Counter,
}
