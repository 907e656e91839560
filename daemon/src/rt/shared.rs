//! What any thread may use without an executive's lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use index_vec::IndexVec;
use nix::unistd::Pid;
use rtsched_core::partition::Partition;
use rtsched_core::scheduler::{Level, Scheduler};
use rtsched_core::{Instant, Nanos, Plan};
use rtsched_executive::counters::Counters;
use rtsched_executive::gate::Gate;
use rtsched_executive::ids::{Address, BodyId, CoreId, HandlerId, ThreadId};
use rtsched_executive::kernel::Priority;
use rtsched_executive::layout::Layout;
use rtsched_executive::record::Source;
use rtsched_executive::step::Submission;
use rtsched_protocol::Verdict;

use super::guest::Guest;
use super::relay::Route;
use crate::sys::{Clock, CpuClock, Foreign, Notifier, PiMutex, SafeNotifier, Wakeup, thread};

/// What all the cores have in common.
pub struct Common {
    pub partition: Arc<Partition>,
    /// Ordinary threads wake the server with the first, and the cores with the second.
    pub server_notifier: Notifier,
    pub server_wakeup: SafeNotifier,
    pub writes_notifier: Notifier,
    pub responder_notifier: Notifier,
}

impl Common {
    pub fn new(partition: &Arc<Partition>) -> nix::Result<Self> {
        Ok(Self {
            partition: Arc::clone(partition),
            server_notifier: Notifier::new()?,
            server_wakeup: SafeNotifier::new()?,
            writes_notifier: Notifier::new()?,
            responder_notifier: Notifier::new()?,
        })
    }
}

/// One core's.
pub struct Shared {
    pub common: Arc<Common>,
    pub core: CoreId,
    pub cpu: usize,
    pub layout: Arc<Layout>,
    pub clock: Clock,
    pub counters: Arc<Counters>,
    pub threads: IndexVec<ThreadId, Handle>,
    pub entrances: IndexVec<HandlerId, Entrance>,
    /// The way from this core's steps to each named alarm, in the order of the task file.
    pub routes: Vec<Route>,
    /// Only the server and the responder take this lock, and never a thread of the core.
    pub checkpoints: PiMutex<triple_buffer::Output<Scheduler>>,
    /// The thread that should be running, so that a run without priorities still shows the schedule. There is
    /// none where that could be a user's code, which may sleep or hang.
    pub preferred: Option<AtomicUsize>,
}

impl Shared {
    /// Its CPU, if there are other cores to tell it from.
    pub fn label(&self) -> Option<usize> {
        self.common.partition.label(self.core.index())
    }

    /// How many sets the cores before it have. Clients count the sets of all cores together.
    pub fn first_set(&self) -> usize {
        self.common.partition.first_set(self.core.index())
    }

    /// Its plan as `check` shows it. Under best effort the scheduler's has more sets.
    pub fn shown_plan(&self) -> &Plan {
        &self.common.partition.cores[self.core.index()].plan
    }

    /// The number by which clients know the scheduler's `set`.
    pub fn shown_set(&self, set: usize) -> usize {
        self.first_set() + self.shown_plan().tasks()[self.layout.plan.sets()[set].ranks.start].set
    }

    /// The name of a body that has raised an alarm.
    pub fn raiser(&self, source: Source) -> Option<&str> {
        let Partition { tasks, alarms, .. } = &*self.common.partition;
        match source {
            Source::User(_) | Source::Device => None,
            Source::Body(body) => Some(self.layout.name(body)),
            Source::Remote(place) => Some(match tasks.get(place) {
                Some(task) => &task.name,
                None => &alarms[place - tasks.len()].name,
            }),
        }
    }

    pub fn address(&self, body: BodyId) -> Option<Address> {
        Address::of(&self.common.partition, self.core, body)
    }

    /// Submits a reserved alarm, which was sent no earlier than `since`, or else is now.
    pub fn reserve(&self, submission: &Submission, since: Option<Instant>) -> Option<Verdict> {
        let Entrance { gate, notifier, .. } = &self.entrances[submission.handler];
        let guard = self.layout.guard_of(submission.handler).expect("it is reserved");
        let wake_guard = || {
            match notifier {
                Some(notifier) => notifier.notify(),
                None => self.threads[guard].wakeup.wake(),
            }
            self.clock.now()
        };
        gate.with(|gate| {
            let now = self.clock.now();
            gate.submit(submission, (since.unwrap_or(now), now), wake_guard)
        })
    }

    /// Says that `thread` has just been given the core, if it is the decider. It must go on to end that
    /// request.
    pub fn begin_request(&self, thread: ThreadId) {
        if thread == ThreadId::DECIDER {
            self.counters
                .request_since
                .set(self.clock.now() - self.layout.plan.machine().quantum());
        }
    }

    /// Makes a `copy` of the core's scheduler as that is `now`.
    pub fn copy_scheduler(&self, copy: &mut Scheduler, now: Instant) {
        self.checkpoints.with(|latest| latest.read().save(copy));
        copy.extrapolate(now);
    }

    /// Whether the decider is above the tasks that can wait for it.
    pub fn decides_on_top(&self) -> bool {
        let top = self.layout.priority(ThreadId::DECIDER, Level::Top);
        self.layout.plan.is_best_effort()
            || Priority::Fifo(self.threads[ThreadId::DECIDER].priority()) == top
    }
}

/// The way to a handler.
pub struct Entrance {
    pub gate: PiMutex<Gate>,
    /// The descriptor that a reserved alarm's library named.
    pub device: Option<Foreign>,
    /// What wakes a guard that waits for that too, or for other cores.
    pub notifier: Option<Arc<Notifier>>,
}

/// One thread on the real-time core.
pub struct Handle {
    pub tid: Pid,
    pub clock: CpuClock,
    pub wakeup: Wakeup,
    /// Its CPU clock when its step began. Between steps, later than any reading.
    step_began: AtomicU64,
    /// The real-time priority that we last gave it, or 0.
    priority: AtomicU8,
    pub guest: PiMutex<Guest>,
}

impl Handle {
    pub fn new(tid: Pid, clock: CpuClock) -> Self {
        let (wakeup, step_began) = (Wakeup::default(), u64::MAX.into());
        let (priority, guest) = (0.into(), PiMutex::new(Guest::default()));
        Self { tid, clock, wakeup, step_began, priority, guest }
    }

    /// It is about to get this `priority`, and so does its guest.
    pub fn note_priority(&self, priority: Option<u8>) {
        self.guest.with(|guest| guest.follow(priority));
        self.priority.store(priority.unwrap_or(0), Relaxed);
    }

    pub fn priority(&self) -> u8 {
        self.priority.load(Relaxed)
    }

    /// Without the executive's lock, this may be a change of our own that is under way.
    pub fn has_foreign_priority(&self) -> bool {
        thread::foreign_policy(self.tid).is_some()
            || thread::priority(self.tid).unwrap_or(0) != self.priority()
    }

    pub fn begin_step(&self, cpu_time: Nanos) {
        self.step_began.store(cpu_time.0, Relaxed);
    }

    /// Call as soon as it has returned, so that it is not cut off in our own work. Returns when it began.
    pub fn end_step(&self) -> Nanos {
        let began = self.step_began();
        self.begin_step(Nanos::MAX);
        began
    }

    pub fn step_began(&self) -> Nanos {
        Nanos(self.step_began.load(Relaxed))
    }

    pub fn is_in_step(&self) -> bool {
        self.step_began.load(Relaxed) != u64::MAX
    }

    /// The CPU time of the step that it is in.
    pub fn step_time(&self) -> Nanos {
        self.clock.read() - self.step_began() + self.guest.with(|guest| guest.cpu_time())
    }
}
