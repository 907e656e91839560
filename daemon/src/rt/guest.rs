//! The process that does a step while one of our threads waits for it.
//!
//! For that step it shares the thread's priority and its budget. Each thread's guest is behind a lock of its
//! own, so that a priority which the executive has just taken away cannot be given after all.

use nix::unistd::Pid;
use rtsched_core::Nanos;

use crate::sys::{CpuClock, calls};

#[derive(Clone, Copy, Debug)]
pub struct Process {
    pub pid: Pid,
    pub clock: CpuClock,
}

#[derive(Default)]
pub struct Guest {
    /// The real-time priority that we last gave the thread.
    priority: Option<u8>,
    /// The process that is in a step, and its CPU time when that began.
    present: Option<(Process, Nanos)>,
    /// What the last one has had, until the step has been timed.
    spent: Nanos,
}

impl Guest {
    pub fn enter(&mut self, process: Process) {
        self.present = Some((process, process.clock.read()));
        if self.priority.is_some() {
            self.give(self.priority);
        }
    }

    /// Nothing that it does between steps can then take real-time priority unaccounted.
    pub fn leave(&mut self) {
        if self.priority.is_some() {
            self.give(None);
        }
        (self.spent, self.present) = (self.cpu_time(), None);
    }

    /// The thread is about to get this `priority`.
    pub fn follow(&mut self, priority: Option<u8>) {
        self.priority = priority;
        self.give(priority);
    }

    /// In the step that the thread is in.
    pub fn cpu_time(&self) -> Nanos {
        self.present.map_or(self.spent, |(process, began)| process.clock.read() - began)
    }

    /// The same, once and for all.
    pub fn take_cpu_time(&mut self) -> Nanos {
        std::mem::take(&mut self.spent)
    }

    /// Fails if the process has died, which its step finds out by itself.
    fn give(&self, priority: Option<u8>) {
        self.present.inspect(|(process, _)| _ = calls::set_priority(process.pid, priority));
    }
}
