//! A thread as the executive sees it: its priority and its CPU time.

use nix::unistd::Pid;
use rtsched_core::{Instant, Nanos};

use crate::sys::{CpuClock, thread};

/// A thread that was running this recently is taken to have run ever since.
const MOMENT: Nanos = Nanos::micros(10);

/// The process that does a step's work while the seat's thread waits for it.
#[derive(Clone, Copy, Debug)]
pub struct Guest {
    pub pid: Pid,
    pub clock: CpuClock,
}

#[derive(Debug)]
pub struct Seat {
    pub tid: Pid,
    clock: CpuClock,
    /// Its SCHED_FIFO priority; none under best effort.
    priority: Option<u8>,
    demoted: bool,
    guest: Option<Guest>,
    /// The body whose step it is in.
    body: Option<usize>,
    /// The CPU time of that step so far, with the wake-up before it.
    spent: Nanos,
    /// When its own thread last took a lap, if nobody else has since.
    lapped_at: Option<Instant>,
}

impl Seat {
    /// The seat of a thread that starts out at `priority`.
    pub fn new(tid: Pid, clock: CpuClock, priority: Option<u8>) -> Self {
        Self {
            tid,
            clock,
            priority,
            demoted: false,
            guest: None,
            body: None,
            spent: Nanos::ZERO,
            lapped_at: None,
        }
    }

    pub fn body(&self) -> Option<usize> {
        self.body
    }

    pub fn spent(&self) -> Nanos {
        self.spent
    }

    pub fn is_demoted(&self) -> bool {
        self.demoted
    }

    /// Starts a step of `body`. A guest has the seat's priority for this step only, so that nothing
    /// that it does between steps can take real-time priority unaccounted.
    #[inline]
    pub fn enter(&mut self, body: usize, guest: Option<Guest>) {
        (self.body, self.guest, self.spent) = (Some(body), guest, Nanos::ZERO);
        if let Some(guest) = &mut self.guest {
            guest.clock.lap();
            self.set_guest_priority(self.demoted);
        }
    }

    pub fn leave(&mut self) {
        self.set_guest_priority(true);
        (self.body, self.guest) = (None, None);
    }

    /// The CPU time used since this was last asked.
    pub fn lap(&mut self) -> Nanos {
        let guests = self.guest.as_mut().map_or(Nanos::ZERO, |guest| guest.clock.lap());
        let used = self.clock.lap() + guests;
        (self.spent, self.lapped_at) = (self.spent + used, None);
        used
    }

    /// A [`lap`](Self::lap) taken by the seat's own thread, which saves the system call after a
    /// very short step.
    pub fn own_lap(&mut self, now: Instant) -> Nanos {
        let used = match self.lapped_at.map(|then| now - then) {
            Some(since) if since < MOMENT && self.guest.is_none() => {
                self.spent += since;
                self.clock.assume_lap(since)
            }
            _ => self.lap(),
        };
        self.lapped_at = Some(now);
        used
    }

    /// Moves it to the ordinary policy, or back. Even SCHED_FIFO's lowest priority would count
    /// against the kernel's real-time budget.
    pub fn set_demoted(&mut self, demoted: bool) {
        if std::mem::replace(&mut self.demoted, demoted) != demoted && self.priority.is_some() {
            // Start-up proved the right to this priority, and the thread lives as long as we do.
            let _ = thread::set_priority(self.tid, self.priority.filter(|_| !demoted));
            self.set_guest_priority(demoted);
        }
    }

    /// Puts its thread on the priority of `other`.
    pub fn take_priority_of(&mut self, other: &Self) {
        if std::mem::replace(&mut self.priority, other.priority) != other.priority {
            let _ = thread::set_priority(self.tid, self.priority);
        }
    }

    /// Fails if the guest has died, which its step finds out from the socket.
    fn set_guest_priority(&self, demoted: bool) {
        if let (Some(guest), Some(priority)) = (self.guest, self.priority) {
            let _ = thread::set_process_priority(guest.pid, (!demoted).then_some(priority));
        }
    }
}
