//! The process that does a step while one of our threads waits for it.
//!
//! For that step it shares the thread's priority and its budget. Each thread's guest is behind a lock of its
//! own, so that a priority which the executive has just taken away cannot be given after all.

use nix::unistd::Pid;
use rtsched_core::Nanos;

use crate::sys::{CpuClock, calls};

#[derive(Clone, Copy, Debug)]
pub struct Process {
    pid: Pid,
    clock: CpuClock,
    /// The real-time priority that we last gave it.
    priority: Option<u8>,
}

impl Process {
    pub fn new(pid: Pid, clock: CpuClock) -> Self {
        Self { pid, clock, priority: None }
    }

    /// Fails if it has died, which its step finds out by itself.
    fn give(&mut self, priority: Option<u8>) {
        self.priority = priority;
        let _ = calls::set_priority(self.pid, priority);
    }

    fn change_to(&mut self, priority: Option<u8>) {
        if self.priority != priority {
            self.give(priority);
        }
    }
}

/// What becomes of a process's priority after its step.
#[derive(Clone, Copy)]
pub enum Afterwards {
    /// It has none, so that nothing that it does between steps can take real-time priority unaccounted.
    Ordinary,
    Kept,
    /// It is given again, in case the step has changed it.
    Renewed,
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
    pub fn enter(&mut self, mut process: Process) {
        process.change_to(self.priority);
        self.present = Some((process, process.clock.read()));
    }

    /// Returns the process as it now is.
    pub fn leave(&mut self, afterwards: Afterwards) -> Option<Process> {
        let (mut process, began) = self.present.take()?;
        match afterwards {
            Afterwards::Ordinary => process.change_to(None),
            Afterwards::Renewed if self.priority.is_some() => process.give(self.priority),
            Afterwards::Renewed | Afterwards::Kept => {}
        }
        self.spent = process.clock.read() - began;
        Some(process)
    }

    /// The thread is about to get this `priority`.
    pub fn follow(&mut self, priority: Option<u8>) {
        self.priority = priority;
        self.present.iter_mut().for_each(|(process, _)| process.give(priority));
    }

    /// In the step that the thread is in.
    pub fn cpu_time(&self) -> Nanos {
        self.present.map_or(self.spent, |(process, began)| process.clock.read() - began)
    }

    /// The same, once and for all.
    pub fn take_cpu_time(&mut self) -> Nanos {
        std::mem::take(&mut self.spent)
    }
}
