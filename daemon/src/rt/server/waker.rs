//! The thread that wakes a core's deciders for the server, when they are below the tasks.
//!
//! A decider holds a lock of the kernel's as it goes to sleep, and on PREEMPT_RT it can be preempted
//! there. Whoever wakes it then waits for that lock, and has too little priority to lend. That can last
//! as long as a job or an alarm, and if it were the server, no reserved alarm would be read from the
//! socket meanwhile.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Release};

use super::duty;
use crate::rt::decider::Bell;
use crate::rt::shared::Shared;
use crate::sys::Wakeup;

/// It is above the server, which may spin for the verdict. No decider that is below the tasks has more.
pub const PRIORITY: u8 = duty::PRIORITY + 1;

pub struct Waker {
    shared: Arc<Shared>,
    /// Each decider's bell, and whether that is to be rung.
    errands: [(Bell, AtomicBool); 2],
    /// It has no thread if the server has no real-time priority.
    wakeup: Option<Wakeup>,
}

impl Waker {
    pub fn new(shared: &Arc<Shared>, bells: [Bell; 2], has_thread: bool) -> Self {
        let errands = bells.map(|bell| (bell, AtomicBool::new(false)));
        Self { shared: Arc::clone(shared), errands, wakeup: has_thread.then(Wakeup::default) }
    }

    /// Sees to it that the `decider` with this index wakes.
    pub(super) fn call(&self, decider: usize) {
        let (bell, is_due) = &self.errands[decider];
        match &self.wakeup {
            Some(wakeup) if self.shared.threads[bell.thread].priority() <= PRIORITY => {
                is_due.store(true, Release);
                wakeup.wake();
            }
            _ => bell.ring(&self.shared),
        }
    }

    /// It runs until the process ends.
    pub fn run(&self) {
        while let Some(wakeup) = &self.wakeup {
            wakeup.wait();
            let due = self.errands.iter().filter(|(_, is_due)| is_due.swap(false, AcqRel));
            due.for_each(|(bell, _)| bell.ring(&self.shared));
        }
    }
}
