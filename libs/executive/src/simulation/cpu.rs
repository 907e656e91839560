//! One simulated SCHED_FIFO core, on which everything takes about as long as it does in the lab.
//!
//! A call to the executive is not preempted by a thread of ours. One that outranks the caller by the
//! end of it has waited for the lock instead, which costs the switches of priority inheritance.

use index_vec::IndexVec;
use rtsched_core::plan::KERNEL_WINDOW;
use rtsched_core::{Instant, Nanos, Share};

use crate::gate::Gate;
use crate::ids::{ReservedId, ThreadId};
use crate::kernel::{Kernel, Priority};

const SWITCH: Nanos = Nanos::micros(7);
/// A timer's interrupt.
const TIMER: Nanos = Nanos::micros(6);
/// The part of an interrupt and the switch after it that the kernel books to the step that it falls in.
const INTERRUPTED: Nanos = Nanos::micros(14);
/// The system call that goes to sleep.
const BLOCK: Nanos = Nanos::micros(5);
const WAKE: Nanos = Nanos::micros(7);
/// Waking a thread on another CPU through an eventfd.
const NOTIFY: Nanos = Nanos::micros(12);
const SET_PRIORITY: Nanos = Nanos::micros(10);
pub const READ_CPU_CLOCK: Nanos = Nanos::micros(4);
/// Switching to a thread that then waits for the lock, and back.
const INHERIT: Nanos = Nanos::micros(24);
const CONTENDED_UNLOCK: Nanos = Nanos::micros(8);
/// How long the ordinary policy runs one thread before the next.
const SLICE: Nanos = Nanos::millis(3);
/// Busy time is summed in spans this long.
const BIN: Nanos = Nanos::millis(1);

/// Load above all our threads, which takes `length` once every `period`.
#[derive(Clone, Copy, Debug)]
pub struct Burst {
    pub next: Instant,
    pub length: Nanos,
    pub period: Nanos,
}

#[derive(Clone, Copy)]
struct Sleep {
    until: Instant,
    /// Whether a wake-up ends it early.
    is_wait: bool,
    /// On PREEMPT_RT an ordinary thread's timer expires in `ktimers`, at priority 1.
    is_soft: bool,
}

#[derive(Clone, Copy)]
struct Thread {
    priority: Priority,
    sleep: Option<Sleep>,
    is_woken: bool,
    /// Whether it has lost the core since it last asked.
    has_switched: bool,
    /// Kernel time that must pass before it gets on, and that is not its step's.
    owed: Nanos,
    /// The CPU time of its step, while it is in one.
    step_time: Option<Nanos>,
    /// What that is to reach before the step does anything else.
    goal: Nanos,
}

#[derive(Default)]
pub struct Cpu {
    pub now: Instant,
    threads: IndexVec<ThreadId, Thread>,
    current: Option<ThreadId>,
    bursts: Vec<Burst>,
    /// Whether an ordinary process wants all the time that it can get.
    has_busy_process: bool,
    /// Whether the server is on another CPU. If not, it is the decider.
    pub has_other_cpu: bool,
    pub gates: IndexVec<ReservedId, Gate>,
    /// How much faster than the CPU's own clocks the time base goes.
    pub drift: Share,
    /// Computing that the call under way has still to be charged for.
    deferred: Nanos,
    supervisor_met_the_lock: bool,
    /// The time that went to real-time threads, ours or not.
    busy: Vec<Nanos>,
    /// Every change of thread, and the priority that it ran at.
    pub switches: Vec<(Instant, Option<(ThreadId, Priority)>)>,
}

impl Cpu {
    pub fn new(threads: usize, bursts: Vec<Burst>, has_busy_process: bool) -> Self {
        let (priority, owed) = (Priority::Ordinary, Nanos::ZERO);
        let thread = Thread {
            priority,
            sleep: None,
            is_woken: false,
            has_switched: false,
            owed,
            step_time: None,
            goal: Nanos::ZERO,
        };
        Self { threads: vec![thread; threads].into(), bursts, has_busy_process, ..Self::default() }
    }

    /// Gives a thread its first priority, and has it wait `until` it is first due.
    pub fn start(&mut self, id: ThreadId, priority: Priority, until: Instant) {
        let thread = &mut self.threads[id];
        (thread.priority, thread.sleep) =
            (priority, Some(Sleep { until, is_wait: true, is_soft: false }));
        thread.step_time = (id == ThreadId::DECIDER).then_some(Nanos::ZERO);
    }

    /// Lets time pass until a thread can go on, and returns it and when it may next be preempted.
    pub fn schedule(&mut self, end: Instant) -> Option<(ThreadId, Instant)> {
        while self.now < end {
            self.take_bursts();
            let (next, horizon) = self.pick();
            let horizon = horizon.min(end);
            if self.current != next {
                self.interrupt();
                self.current = next;
                self.switches.push((self.now, next.map(|id| (id, self.threads[id].priority))));
                self.spend_in_kernel(SWITCH * u64::from(next.is_some()));
                continue;
            }
            match next.map(|thread| (thread, self.threads[thread].owed)) {
                Some((thread, Nanos::ZERO)) => {
                    return Some((thread, horizon.min(self.next_burst())));
                }
                Some((thread, owed)) => {
                    let length = owed.min(horizon.min(self.next_burst()) - self.now);
                    self.threads[thread].owed -= length;
                    self.spend_in_kernel(length);
                }
                None => self.now = horizon.max(self.now),
            }
        }
        None
    }

    /// Has the current thread compute for `length`, without being preempted by one of ours.
    pub fn spend(&mut self, length: Nanos) {
        self.pass(length);
        self.me().step_time.iter_mut().for_each(|time| *time += length);
    }

    /// Has it compute for `length` once it can be preempted, outside any step.
    pub fn owe(&mut self, length: Nanos) {
        self.me().owed += length;
    }

    /// Charges the call under way `length` for computing after it has read the clock.
    pub fn defer(&mut self, length: Nanos) {
        self.deferred = length;
    }

    /// Ends a call to the executive, which took `length` besides what it asked of the kernel.
    pub fn unlock(&mut self, length: Nanos) {
        let deferred = std::mem::take(&mut self.deferred);
        self.spend(length + deferred);
        let has_inherited = self.threads[ThreadId::SUPERVISOR].sleep.is_none();
        let (mine, next) = (self.me().priority, self.pick().0);
        if next == Some(ThreadId::SUPERVISOR) && self.current != next && !has_inherited {
            self.supervisor_met_the_lock = true;
        } else if next.is_some_and(|next| self.threads[next].priority > mine) {
            self.spend_in_kernel(CONTENDED_UNLOCK + INHERIT * u64::from(!has_inherited));
        }
    }

    /// The supervisor has woken during a call. That costs it nothing unless it `needs` the lock.
    pub fn settle_contention(&mut self, needs: bool) {
        let has_waited = std::mem::take(&mut self.supervisor_met_the_lock) && needs;
        self.spend_in_kernel((CONTENDED_UNLOCK + INHERIT) * u64::from(has_waited));
    }

    /// Has the current thread compute toward a step time of `goal`, up to `horizon`.
    pub fn run_to(&mut self, goal: Nanos, horizon: Instant) {
        let most = self.drift.rest().of(horizon - self.now).max(Nanos(1));
        let length = (goal - self.step_time()).min(most);
        self.me().goal = goal;
        self.spend(length);
    }

    pub fn set_step_time(&mut self, time: Option<Nanos>) {
        (self.me().step_time, self.me().goal) = (time, Nanos::ZERO);
    }

    /// The current thread has woken a guard, which waits for the lock of its gate.
    pub fn meet_at_gate(&mut self) {
        self.spend_in_kernel(INHERIT + CONTENDED_UNLOCK);
    }

    pub fn take_switch(&mut self) -> bool {
        std::mem::take(&mut self.me().has_switched)
    }

    pub fn step_time(&mut self) -> Nanos {
        self.me().step_time.unwrap_or_default()
    }

    /// Blocks the current thread until `until`, or if it `is_wait` until it is woken.
    pub fn block(&mut self, until: Instant, is_wait: bool) {
        if until <= self.now || is_wait && std::mem::take(&mut self.me().is_woken) {
            return;
        }
        self.spend_in_kernel(BLOCK);
        let is_soft = self.me().priority == Priority::Ordinary;
        self.me().has_switched = true;
        self.me().sleep = Some(Sleep { until, is_wait, is_soft: is_soft && !is_wait });
    }

    /// The most that real-time threads had of any window of the kernel's.
    pub fn busiest_window(&self) -> Nanos {
        let (width, mut sum) = ((KERNEL_WINDOW.0 / BIN.0) as usize, Nanos::ZERO);
        let slide = |(bin, &time): (usize, &Nanos)| {
            sum = sum + time - bin.checked_sub(width).map_or(Nanos::ZERO, |old| self.busy[old]);
            sum
        };
        self.busy.iter().enumerate().map(slide).max().unwrap_or_default()
    }

    fn me(&mut self) -> &mut Thread {
        &mut self.threads[self.current.expect("a thread is running")]
    }

    /// Expires the timers, and returns who should run and until when at the latest.
    fn pick(&mut self) -> (Option<ThreadId>, Instant) {
        let (now, mut horizon, mut best) = (self.now, Instant::NEVER, None);
        let is_idle =
            self.threads.iter().all(|t| t.sleep.is_some() || t.priority == Priority::Ordinary);
        for (id, thread) in self.threads.iter_mut_enumerated() {
            match thread.sleep {
                Some(sleep) if sleep.until > now => horizon = horizon.min(sleep.until),
                Some(sleep) if sleep.is_soft && !is_idle => {}
                Some(_) => (thread.sleep, thread.owed) = (None, thread.owed + TIMER),
                None => {}
            }
            let rank = (thread.priority, Some(id) == self.current, id);
            best = best.max(thread.sleep.is_none().then_some(rank));
        }
        match best {
            Some((Priority::Ordinary, ..)) => {
                let slice = now.0 / SLICE.0;
                (self.ordinary_turn(slice), horizon.min(Instant::START + SLICE * (slice + 1)))
            }
            _ => (best.map(|(.., id)| id), horizon),
        }
    }

    /// The ordinary thread whose slice this is; none if it is the busy process's.
    fn ordinary_turn(&self, slice: u64) -> Option<ThreadId> {
        let runnable = || self.threads.indices().filter(|&id| self.threads[id].sleep.is_none());
        runnable().nth(slice as usize % (runnable().count() + usize::from(self.has_busy_process)))
    }

    /// The caller has made itself ordinary, and the busy process takes the core from it. It has the
    /// lock, so a real-time thread that wakes gives it back.
    fn lose_the_core(&mut self) {
        let real_time = self.threads.iter().filter(|thread| thread.priority != Priority::Ordinary);
        let wakes = real_time.map(|thread| thread.sleep.map_or(self.now, |sleep| sleep.until));
        let until = wakes.fold(self.now + SLICE, Instant::min);
        let caller = self.current.take();
        self.now = self.now.max(until);
        self.take_bursts();
        self.current = caller;
    }

    /// A body that works by its CPU clock, as the lab's do, has that much less to do.
    fn interrupt(&mut self) {
        self.current.into_iter().for_each(|id| self.threads[id].has_switched = true);
        if let Some(Thread { step_time: Some(time), goal, .. }) =
            self.current.map(|id| &mut self.threads[id])
        {
            *time += INTERRUPTED.min(*goal - *time);
        }
    }

    /// The decider is charged for all its time. A step is charged in `interrupt`.
    fn spend_in_kernel(&mut self, length: Nanos) {
        if self.current == Some(ThreadId::DECIDER) { self.spend(length) } else { self.pass(length) }
    }

    fn pass(&mut self, length: Nanos) {
        let mut length = self.drift.rest().stretch(length);
        while !length.is_zero() {
            self.take_bursts();
            let part = length.min(self.next_burst() - self.now);
            if self.me().priority != Priority::Ordinary {
                self.book(self.now, part);
            }
            (self.now, length) = (self.now + part, length - part);
        }
    }

    fn take_bursts(&mut self) {
        while let Some(burst) = self.bursts.iter_mut().find(|burst| burst.next <= self.now) {
            let (start, length) = (burst.next, burst.length);
            // One that came while the core was idle may be over.
            let start = if self.current.is_some() { self.now } else { start };
            burst.next = burst.next + burst.period;
            self.book(start, length);
            self.interrupt();
            self.now = self.now.max(start + length);
        }
    }

    fn book(&mut self, start: Instant, length: Nanos) {
        let (mut at, end) = (start.0, start.0 + length.0);
        self.busy.resize(self.busy.len().max((end / BIN.0) as usize + 1), Nanos::ZERO);
        while at < end {
            let part = end.min((at / BIN.0 + 1) * BIN.0) - at;
            self.busy[(at / BIN.0) as usize] += Nanos(part);
            at += part;
        }
    }

    fn next_burst(&self) -> Instant {
        self.bursts.iter().map(|burst| burst.next).fold(Instant::NEVER, Instant::min)
    }
}

impl Kernel for Cpu {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn is_in_step(&self, thread: ThreadId) -> bool {
        let Thread { step_time, sleep, .. } = self.threads[thread];
        step_time.is_some() && (thread != ThreadId::DECIDER || sleep.is_none())
    }

    fn cpu_time(&mut self, thread: ThreadId) -> Nanos {
        self.spend(READ_CPU_CLOCK);
        self.threads[thread].step_time.unwrap_or_default()
    }

    fn set_priority(&mut self, thread: ThreadId, priority: Priority) {
        self.spend(SET_PRIORITY);
        self.threads[thread].priority = priority;
        if self.current == Some(thread) && priority == Priority::Ordinary && self.has_busy_process {
            self.lose_the_core();
        }
    }

    fn with_gate<T>(&mut self, id: ReservedId, action: impl FnOnce(&mut Gate) -> T) -> T {
        action(&mut self.gates[id])
    }

    fn notify_server(&mut self) {
        if !self.has_other_cpu {
            return self.wake(ThreadId::DECIDER);
        }
        let deferred = std::mem::take(&mut self.deferred);
        self.spend(deferred + NOTIFY);
    }

    fn wake(&mut self, thread: ThreadId) {
        let deferred = std::mem::take(&mut self.deferred);
        self.spend(deferred);
        if self.threads[thread].sleep.take_if(|sleep| sleep.is_wait).is_none() {
            self.threads[thread].is_woken = true;
            return;
        }
        self.spend(WAKE);
        self.spend_in_kernel(INHERIT * u64::from(thread == ThreadId::SUPERVISOR));
    }
}
