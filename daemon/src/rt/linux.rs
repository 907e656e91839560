//! The executive's [`Kernel`], on Linux.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use index_vec::IndexVec;
use nix::unistd::Pid;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::Executive;
use rtsched_executive::counters::ProcessCounters;
use rtsched_executive::gate::Gate;
use rtsched_executive::ids::{Address, CoreId, HandlerId, ThreadId};
use rtsched_executive::kernel::{Kernel, Priority};

use super::shared::Shared;
use crate::sys::{PiMutex, calls};

/// With too little slack for a whole decision, one gets this part of the effort.
const HURRIED: u64 = 8;

/// What one core's threads share.
#[derive(Clone)]
pub struct Runtime {
    pub shared: Arc<Shared>,
    pub executive: Arc<PiMutex<Executive<Linux>>>,
}

impl Runtime {
    /// Has `thread` do an `action` that decides on an alarm, once the executive lets it.
    pub fn decide<T>(
        &self,
        thread: ThreadId,
        mut action: impl FnMut(&mut Executive<Linux>) -> T,
    ) -> T {
        loop {
            if let Some(result) =
                self.executive.with(|it| it.may_decide(thread).then(|| action(it)))
            {
                return result;
            }
            self.shared.threads[thread].wakeup.wait();
            self.shared.begin_request(thread);
        }
    }

    /// Serves no more reserved alarms, once it has stopped, and has each thread end that is in no step.
    pub fn close(&self) {
        self.executive.with(Executive::close);
        self.shared.threads.iter().for_each(|thread| thread.wakeup.wake());
        self.shared.entrances.iter().flat_map(|it| &it.notifier).for_each(|it| it.notify());
    }
}

/// Every core. There is at least one.
#[derive(Clone)]
pub struct Cores(pub Arc<IndexVec<CoreId, Runtime>>);

impl Cores {
    pub fn iter(&self) -> impl Iterator<Item = &Shared> + Clone {
        self.0.iter().map(|runtime| &*runtime.shared)
    }

    /// For what is the same on all: the time, whether they are best effort, and what they have in common.
    pub fn first(&self) -> &Arc<Shared> {
        &self.0.raw[0].shared
    }

    pub fn threads(&self) -> impl Iterator<Item = Pid> {
        self.iter().flat_map(|core| core.threads.iter().map(|thread| thread.tid))
    }

    pub fn process(&self, Address { core, body, .. }: Address) -> &ProcessCounters {
        self.0[core].shared.counters.process(body)
    }

    /// Whether any has stopped. The others then follow.
    pub fn is_stopping(&self) -> bool {
        self.iter().any(|shared| shared.counters.has_stopped())
    }
}

pub struct Linux {
    shared: Arc<Shared>,
    /// The rows that one decision may visit.
    effort: u64,
}

impl Linux {
    pub fn new(shared: &Arc<Shared>, effort: u64) -> Self {
        Self { shared: Arc::clone(shared), effort }
    }
}

impl Kernel for Linux {
    #[inline]
    fn now(&mut self) -> Instant {
        self.shared.clock.now()
    }

    fn step_time(&mut self, thread: ThreadId) -> Option<Nanos> {
        let handle = &self.shared.threads[thread];
        handle.is_in_step().then(|| handle.step_time())
    }

    fn effort(&mut self, is_hurried: bool) -> u64 {
        let effort = if is_hurried { self.effort / HURRIED } else { self.effort };
        #[cfg(test)]
        calls::decide(effort, self.effort);
        effort
    }

    /// A thread that lowers itself can lose the core there and then, so its guest comes first.
    fn set_priority(&mut self, thread: ThreadId, priority: Priority) {
        if !self.shared.layout.plan.is_best_effort() {
            let handle = &self.shared.threads[thread];
            handle.note_priority(fifo(priority));
            // Start-up proved the right to this priority, and the thread lives as long as we do.
            let _ = calls::set_priority(handle.tid, fifo(priority));
        }
    }

    /// The lock is held, and must be. A waker that is preempted inside the kernel swallows every
    /// later wake-up of that thread until it runs again, and only the lock makes sure that it does,
    /// unless the waker outranks that thread.
    fn wake(&mut self, thread: ThreadId) {
        self.shared.threads[thread].wakeup.wake();
    }

    fn with_gate<T>(&mut self, id: HandlerId, action: impl FnOnce(&mut Gate) -> T) -> T {
        self.shared.entrances[id].gate.with(action)
    }

    fn notify_server(&mut self) {
        self.shared.common.server_wakeup.notify();
    }

    fn notify_stop(&mut self) {
        self.shared.common.responder_notifier.notify();
    }

    #[inline]
    fn prefer(&mut self, thread: ThreadId) {
        if let Some(preferred) = &self.shared.preferred
            && preferred.swap(thread.index(), Relaxed) != thread.index()
        {
            self.wake(thread);
        }
    }
}

pub fn fifo(priority: Priority) -> Option<u8> {
    match priority {
        Priority::Fifo(level) => Some(level),
        Priority::Ordinary => None,
    }
}
