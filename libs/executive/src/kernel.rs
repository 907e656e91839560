//! All that the executive needs from the machine. Linux is one implementation, and the simulated
//! core of the tests is the other.

use rtsched_core::{Instant, Nanos};

use super::gate::Gate;
use super::ids::{ReservedId, ThreadId};

/// A thread's scheduling policy and priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Ordinary,
    Fifo(u8),
}

pub trait Kernel {
    fn now(&mut self) -> Instant;

    /// Whether `thread` is inside a body's step, or for the decider a request. It costs next to nothing.
    fn is_in_step(&self, thread: ThreadId) -> bool;

    /// The CPU time of that step so far. For the decider, all that it has ever used.
    fn cpu_time(&mut self, thread: ThreadId) -> Nanos;

    fn set_priority(&mut self, thread: ThreadId, priority: Priority);

    /// Ends the wait that `thread` is in, or else its next.
    fn wake(&mut self, thread: ThreadId);

    /// Runs `action` under the lock of a reserved alarm's gate.
    fn with_gate<T>(&mut self, id: ReservedId, action: impl FnOnce(&mut Gate) -> T) -> T;

    /// Tells whoever answers clients that an alarm which one waits for has ended.
    fn notify_server(&mut self);

    /// Says which step should have the core, for a kernel that has no priorities to go by.
    fn prefer(&mut self, _thread: ThreadId) {}
}
